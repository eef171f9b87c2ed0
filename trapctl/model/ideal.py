"""The Hamiltonian of ions that follow a schedule exactly, with no trap and no DAC."""

from collections.abc import Iterator, Sequence
from math import ceil

import numpy as np

from trapctl.arrays import Floats
from trapctl.gaussian.hamiltonian import Hamiltonian, Interval
from trapctl.gaussian.slices import STEP_ANGLE, group_size, grouped, sliced
from trapctl.program.program import Program
from trapctl.ramps.invariant import fastest_omega, knots
from trapctl.schedule.layers import Layer, Move, Schedule
from trapctl.trap.coulomb import dipole_coupling


def ideal_hamiltonian(schedule: Schedule, program: Program) -> Hamiltonian:
    """Each ion follows its ω(t), at the place and along the direction that `program` gives."""
    return following(schedule.layers, ideal_coupling(program), program.isotope.mass)


def ideal_coupling(program: Program) -> Floats:
    """c_jk (N, N) for ions at one height, without micromotion."""
    strength = program.isotope.coulomb_strength
    return dipole_coupling(program.positions, strength, program.axes[:, :1])


def following(layers: Sequence[Layer], coupling: Floats, mass: float) -> Hamiltonian:
    """The Hamiltonian of `layers` under a constant coupling (N, N)."""
    known: dict[object, tuple[Interval, ...]] = {}
    intervals: list[Interval] = []
    for layer in layers:
        key = layer.duration, layer.omega, layer.moves
        if key not in known:
            known[key] = tuple(_intervals(layer, coupling))
        intervals += known[key]
    rest = np.zeros(len(coupling))
    return Hamiltonian(mass, tuple(intervals), rest, rest)


def _intervals(layer: Layer, coupling: Floats) -> Iterator[Interval]:
    now = 0.0
    for start, end, moves in layer.busy_spans():
        if start > now:
            yield _steady(layer, now, start, coupling)
        yield _changing(layer, start, end, moves, coupling)
        now = end
    if layer.duration > now:
        yield _steady(layer, now, layer.duration, coupling)


def _steady(layer: Layer, start: float, end: float, coupling: Floats) -> Interval:
    return Interval.steady(end - start, layer.omega_squared(np.array([start]))[0], coupling)


def _changing(
    layer: Layer, start: float, end: float, moves: Sequence[Move], coupling: Floats
) -> Interval:
    fastest = max(*layer.omega, *(fastest_omega(move.profile) for move in moves))
    step = STEP_ANGLE / 2 / fastest
    grid = np.linspace(start, end, ceil((end - start) / step) + 1)
    edges = np.unique(np.concatenate([grid, *(m.start + knots(m.profile, step) for m in moves)]))
    durations, values = grouped(*sliced(layer.omega_squared, edges), group_size(step, fastest))
    couplings = np.broadcast_to(coupling, (len(durations), *coupling.shape))
    return Interval(durations, values, np.zeros_like(values), couplings)
