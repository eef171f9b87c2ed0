"""Where ions that share no gate meet in frequency, and what each meeting is expected to cost."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import ceil, pi
from typing import Literal

import numpy as np

from trapctl.arrays import Floats
from trapctl.gates.spectrum import RESONANT
from trapctl.units import NS
from trapctl.waveform.schedule import Layer, Schedule

_SAMPLING = 20 * NS
_NEGLIGIBLE = 1e-9


@dataclass(frozen=True)
class Crosstalk:
    """One meeting of two ions. Its `chance` is that of one phonon's hopping between them."""

    kind: Literal["crossing", "resonance"]
    ions: tuple[int, int]
    layer: int
    time: float
    """When they cross, or when their resonance begins, from the start of the schedule."""
    omega: float
    chance: float
    """For a resonance, with the layer's C3PO phase gates."""
    bare_chance: float
    """The same without them."""


def find_crosstalk(schedule: Schedule, coupling: Floats) -> list[Crosstalk]:
    """The crossings and resonant pairs of every layer, for couplings c_jk (N, N)."""
    known: dict[object, list[Crosstalk]] = {}
    found: list[Crosstalk] = []
    for index, (layer, start) in enumerate(zip(schedule.layers, schedule.edges, strict=False)):
        key = layer.duration, layer.omega, layer.moves
        if key not in known:
            known[key] = [m for m in _meetings(layer, coupling) if m.bare_chance > _NEGLIGIBLE]
        found += (replace(m, layer=index, time=m.time + float(start)) for m in known[key])
    return found


def _meetings(layer: Layer, coupling: Floats) -> Iterator[Crosstalk]:
    spans = [np.linspace(a, b, ceil((b - a) / _SAMPLING) + 1) for a, b, _ in layer.busy_spans()]
    times = np.unique(np.concatenate([[0.0, layer.duration], *spans]))
    omega = np.sqrt(layer.omega_squared((times[1:] + times[:-1]) / 2))
    lowest, highest = omega.min(axis=0), omega.max(axis=0)
    meet = (lowest[:, None] < highest + RESONANT) & (lowest < highest[:, None] + RESONANT)
    partners = {frozenset(operation.ions) for operation in layer.operations}
    for pair in np.argwhere(np.triu(meet, 1)).tolist():
        if frozenset(pair) not in partners:
            yield from _between((pair[0], pair[1]), times, omega[:, pair], abs(coupling[*pair]))


def _between(
    ions: tuple[int, int], times: Floats, omega: Floats, coupling: float
) -> Iterator[Crosstalk]:
    """For two ions at `omega` (T, 2) between T + 1 `times`, to first order in their coupling."""
    widths, gap, mean = np.diff(times), omega[:, 0] - omega[:, 1], omega.mean(axis=1)
    rate, resonant = coupling / mean / 2, np.abs(gap) < RESONANT
    if widths[resonant].sum() > times[-1] / 4:
        phases = np.cumsum(gap * widths) - gap * widths / 2
        hops = rate * widths * np.sinc(gap * widths / (2 * pi)) * np.exp(1j * phases)
        bare = rate * widths * np.sinc(gap * widths[resonant].sum() / (2 * pi))
        longest = int(np.argmax(widths * resonant))
        chances = (
            float(np.sin(min(abs(a), pi / 2)) ** 2) for a in (hops.sum(), bare[resonant].sum())
        )
        yield Crosstalk(
            "resonance", ions, 0, float(times[resonant.argmax()]), float(mean[longest]), *chances
        )
        return
    # A true crossing goes from well on one side to well on the other.
    apart = np.flatnonzero(~resonant)
    for before, after in zip(apart[:-1], apart[1:], strict=True):
        if gap[before] * gap[after] < 0:
            lasting = (times[after] + times[after + 1] - times[before] - times[before + 1]) / 2
            sweep = abs(gap[after] - gap[before]) / lasting
            # Landau and Zener's formula.
            chance = float(-np.expm1(-2 * pi * rate[after] ** 2 / sweep))
            yield Crosstalk(
                "crossing", ions, 0, float(times[after]), float(mean[after]), chance, chance
            )
