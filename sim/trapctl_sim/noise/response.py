"""How the ions answer small changes of the voltages and of the RF amplitude, along a run."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.constants import hbar

from trapctl.arrays import Complexes, Floats, Ints
from trapctl.gaussian.hamiltonian import Interval
from trapctl.model.playback import Burst, Playback
from trapctl.trap.crystal import Crystal, find_crystal
from trapctl.trap.local import LocalTrap
from trapctl_sim.noise.timeline import Cell, Timeline
from trapctl_sim.run import Drive

_RF_STEP = 1e-5
_BATCH = 32


@dataclass(frozen=True, eq=False)
class Response:
    """The trap in those `cells` of a timeline that have the same voltages."""

    cells: Ints
    volts: Floats
    """(C,)."""
    tuning: Floats
    """(N, C): ∂ω/∂V, with the ion's move into another curvature."""
    push: Floats
    """(N, C): a voltage drives each mode as dα/dt = i · push · V."""
    rf_tuning: Floats
    """(N,): ∂ω/∂ln(RF amplitude)."""


@dataclass(frozen=True, eq=False)
class Lateness:
    """What it does to the ions in some `cells` if a channel is late, per second: (N, C)."""

    cells: Ints
    angles: Floats
    kicks: Complexes


def responses(timeline: Timeline, drive: Drive) -> list[Response]:
    """One for each set of voltages in the run."""
    places: dict[bytes, list[int]] = {}
    for index, cell in enumerate(timeline.cells):
        places.setdefault(np.asarray(cell.volts).tobytes(), []).append(index)
    trap = drive.playback.trap
    return [_response(trap, np.frombuffer(volts), cells) for volts, cells in places.items()]


def _response(trap: LocalTrap, volts: Floats, cells: list[int]) -> Response:
    wells = find_crystal(trap, volts)
    stronger = find_crystal(replace(trap, rf=trap.rf * (1 + _RF_STEP)), volts)
    by_rf = (np.sqrt(stronger.omega_squared) - np.sqrt(wells.omega_squared)) / _RF_STEP
    return Response(np.array(cells), volts, *per_volt(wells), by_rf)


def per_volt(wells: Crystal) -> tuple[Floats, Floats]:
    """`tuning` and `push` (..., N, C)."""
    omega = np.sqrt(wells.omega_squared)[..., None]
    omega_squared, force = wells.response(wells.mode)
    return omega_squared / (2 * omega), force * np.sqrt(
        wells.trap.species.mass / (2 * hbar * omega)
    )


def lateness(timeline: Timeline, drive: Drive) -> Iterator[Lateness]:
    """A channel that is late by τ errs by −τ dV/dt. Each cell in which voltages change has one."""
    places: dict[Cell, list[int]] = {}
    for index, cell in enumerate(timeline.cells):
        places.setdefault(cell, []).append(index)
    parts = drive.playback.parts(drive.codes.idle, drive.codes.segments)
    for interval, part in dict(zip(timeline.run.hamiltonian.intervals, parts, strict=True)).items():
        if isinstance(part, Burst):
            cells = timeline.cells_of[interval]
            effects = _late_burst(interval, part, len(cells), drive.playback)
            for cell, angles, kicks in zip(cells, *effects, strict=True):
                yield Lateness(np.array(places[cell]), angles, kicks)


def _late_burst(
    interval: Interval, burst: Burst, cells: int, playback: Playback
) -> tuple[Floats, Complexes]:
    """−∫ tuning dV and −i ∫ push e^(iθ) dV as (cells, N, C), with θ from each cell's middle."""
    durations, volts = playback.sliced(burst)
    before = playback.apparatus.wiring.levels(burst.before)
    steps = np.diff(np.vstack([before, *volts]), axis=0).reshape(volts.shape)
    starts = durations.cumsum().reshape(durations.shape) - durations
    turns = np.vstack(list(np.sqrt(interval.omega_squared) * durations[..., None]))
    phases = turns.cumsum(axis=0) - turns

    length = interval.duration / cells
    owners = np.minimum(starts[:, 0] // length, cells - 1).astype(int)
    middles = [np.interp((owners + 0.5) * length, starts.ravel(), own) for own in phases.T]
    waves = np.exp(1j * (phases.reshape(*durations.shape, -1) - np.transpose(middles)[:, None]))
    angles = np.zeros((cells, phases.shape[1], len(before)))
    kicks = angles.astype(complex)
    for part in (slice(first, first + _BATCH) for first in range(0, len(volts), _BATCH)):
        tuning, push = per_volt(find_crystal(playback.trap, volts[part].mean(axis=1)))
        np.add.at(angles, owners[part], -tuning * steps[part].sum(axis=1, keepdims=True))
        np.add.at(kicks, owners[part], -1j * push * (waves[part].mT @ steps[part]))
    return angles, kicks
