"""How the ions answer small changes of the voltages and of the RF amplitude, along a run."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.constants import hbar

from trapctl.arrays import Complexes, Floats, Ints
from trapctl.dynamics.hamiltonian import Stretch
from trapctl.dynamics.playback import Burst
from trapctl.trap.local import LocalTrap
from trapctl.trap.wells import find_wells
from trapctl_sim.noise.timeline import Cell, Timeline
from trapctl_sim.run import Drive

_RF_STEP = 1e-5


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
    wells = find_wells(trap, volts)
    stronger = find_wells(replace(trap, rf=trap.rf * (1 + _RF_STEP)), volts)
    omega = np.sqrt(wells.omega_squared)
    omega_squared, force = wells.response(wells.mode)
    push = force * np.sqrt(trap.species.mass / (2 * hbar * omega[:, None]))
    by_rf = (np.sqrt(stronger.omega_squared) - omega) / _RF_STEP
    return Response(np.array(cells), volts, omega_squared / (2 * omega[:, None]), push, by_rf)


def lateness(timeline: Timeline, drive: Drive, found: list[Response]) -> Iterator[Lateness]:
    """A channel that is late by τ errs by −τ dV/dt. Each cell in which voltages change has one."""
    response_in = {timeline.cells[index]: one for one in found for index in one.cells}
    places: dict[Cell, list[int]] = {}
    for index, cell in enumerate(timeline.cells):
        places.setdefault(cell, []).append(index)
    parts = drive.playback.parts(drive.codes.idle, drive.codes.segments)
    for stretch, part in dict(zip(timeline.run.hamiltonian.stretches, parts, strict=True)).items():
        if isinstance(part, Burst):
            for cell, change, ripple in _changes(stretch, part, timeline.cells_of[stretch], drive):
                tuning, push = response_in[cell].tuning, response_in[cell].push
                yield Lateness(np.array(places[cell]), -tuning * change, -1j * push * ripple)


def _changes(
    stretch: Stretch, burst: Burst, cells: list[Cell], drive: Drive
) -> Iterator[tuple[Cell, Floats, Complexes]]:
    """For each cell ∫dV (C,), and ∫e^(iθ) dV (N, C) with each ion's phase θ from its middle."""
    durations, volts = drive.playback.sliced(burst)
    before = drive.playback.apparatus.wiring.volts(burst.before)
    steps = np.diff(volts.reshape(durations.size, -1), axis=0, prepend=before[None])
    starts = durations.cumsum() - durations.ravel()
    turns = (np.sqrt(stretch.omega_squared) * durations[..., None]).reshape(durations.size, -1)
    phases = turns.cumsum(axis=0) - turns
    owners = np.minimum(starts // cells[0].duration, len(cells) - 1)
    for number, cell in enumerate(cells):
        middle = [np.interp((number + 0.5) * cell.duration, starts, own) for own in phases.T]
        inside = owners == number
        yield (
            cell,
            steps[inside].sum(axis=0),
            np.exp(1j * (phases[inside] - middle)).T @ steps[inside],
        )
