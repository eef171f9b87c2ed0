"""A run as seen along the trap's axis: where the ions are, and what each of their modes holds."""

from dataclasses import dataclass
from math import ceil

import numpy as np
from scipy.optimize import linear_sum_assignment

from trapctl.arrays import Floats
from trapctl.errors import InputError
from trapctl.evaluation.run import Run
from trapctl.gaussian.hamiltonian import ModeBasis
from trapctl.gaussian.interval import Interval
from trapctl.gaussian.maps import AffineMap
from trapctl.gaussian.oscillators import OMEGA_UNIT
from trapctl.model.apparatus import Apparatus
from trapctl.model.moments import Spread
from trapctl_sim.observables.history import cut
from trapctl_sim.observables.populations import mean_phonons

_STEP = 2
"""A rate of change is taken from this many slices before to as many after: one step either way."""
_TRAVELLING = 1e-6
"""An ion that moves this many metres is travelling. No oscillation about a well is so large."""
_EDGE = 12
"""Within this many slices of either end of an interval, the spline of the classical path is tied to
the equilibrium, and the oscillation passes from the path to X."""


@dataclass(frozen=True, eq=False)
class Trajectory:
    """A run at T times. The 3N modes stand in the order of `Report.modes`, in which they end."""

    times: Floats
    """The times (T,), from the start of the run."""
    positions: Floats
    """The ions' positions (T, N, 3)."""
    volts: Floats
    """The voltages (T, C) on the electrodes, behind the filters."""
    omega: Floats
    """The angular frequencies (T, 3N) of the normal modes of all ions together."""
    phonons: Floats
    """The mean phonon numbers (T, 3N) in the moving wells. An ion that is being pushed has many."""


def trajectory_of(run: Run, times: Floats) -> Trajectory:
    """Follow the ions of a `run` of played codes, without noise, at the rising `times` (T,)."""
    if run.played is None:
        raise InputError("an ideal run has no electrodes and no path. Leave out --ideal.")
    lab, hamiltonian = run.played.apparatus, run.hamiltonian
    times = np.array([_clear_of_an_end(run, time) for time in times.tolist()])
    moments = [_moment(run, time) for time in times.tolist()]
    bases = [run.final_modes]
    for interval, group in reversed(moments):
        bases.append(_modes_like(bases[-1], interval, group))
    bases = bases[:0:-1]

    before, spread = run.initial_modes, Spread.of(run.all_states)
    so_far, phonons = AffineMap.identity(len(before.omega)), []
    for part, basis, moment in zip(cut(hamiltonian, times), bases, moments, strict=True):
        so_far, before = part.propagator(before, basis) @ so_far, basis
        swing = basis.projected(_swing(lab, *moment)) / basis.lengths(hamiltonian.mass)
        phonons.append(mean_phonons(AffineMap(so_far.matrix, so_far.shift + swing), spread))
    positions, volts = zip(*(_played(*moment) for moment in moments), strict=True)
    omega = np.array([basis.omega for basis in bases])
    return Trajectory(times, np.array(positions), np.array(volts), omega, np.array(phonons))


def axial_potential(lab: Apparatus, trajectory: Trajectory, z: Floats) -> Floats:
    """The static potential (T, Z) at `z` (Z,), on the line of the `trajectory` in `lab`."""
    farthest = trajectory.positions[:, np.ptp(trajectory.positions[..., 2], axis=0).argmax()]
    line = farthest[np.argsort(farthest[:, 2])]
    x, y = (np.interp(z, line[:, 2], across) for across in line.T[:2])
    per_volt = lab.expand(np.column_stack([x, y, z])).dc[:, 0]
    return np.asarray(trajectory.volts @ per_volt.T)


def _clear_of_an_end(run: Run, time: float) -> float:
    """`time`, or the end of its interval if the path is being tied to the equilibrium then."""
    edges = run.hamiltonian.edges
    index = int(np.searchsorted(edges[1:-1], time))
    interval, end = run.hamiltonian.intervals[index], float(edges[index + 1])
    slices = _edge_groups(interval) * interval.durations.shape[1] + 1
    tied = not interval.is_steady and end - time < slices * interval.durations[0, 0]
    return end if tied else time


def _edge_groups(interval: Interval) -> int:
    """How many groups of slices at either end of `interval` have no usable classical path."""
    slices: int = interval.durations.shape[1]
    return ceil(_EDGE / slices) + (slices > 1)


def _moment(run: Run, time: float) -> tuple[Interval, int]:
    """The interval and the group in it that hold `time`."""
    edges = run.hamiltonian.edges
    index = int(np.searchsorted(edges[1:-1], time))
    interval = run.hamiltonian.intervals[index]
    return interval, int(
        np.searchsorted(interval.durations.sum(axis=1).cumsum()[:-1], time - edges[index])
    )


def _played(interval: Interval, groups: int | list[int]) -> tuple[Floats, Floats]:
    """The ions' positions and the electrodes' voltages in some `groups` of `interval`."""
    assert interval.positions is not None
    assert interval.volts is not None
    return interval.positions[groups], interval.volts[groups]


def _modes_like(known: ModeBasis, interval: Interval, group: int) -> ModeBasis:
    """The normal modes in one `group`, each in the place of the `known` one most like it."""
    squares, vectors = np.linalg.eigh(interval.mean_stiffness(group))
    order = linear_sum_assignment(-np.square(known.vectors.T @ vectors))[1]
    return ModeBasis(np.sqrt(np.abs(squares[order])), vectors[:, order])


def _swing(lab: Apparatus, interval: Interval, group: int) -> Floats:
    """(6N,): X and Ẋ/OMEGA_UNIT of the classical path, as seen from the moving equilibrium.

    The path is known on average over each group of slices. That resolves the axial motion of ions
    that travel. Ions that stay in place count as at rest, unless it is known slice by slice.
    """
    groups, slices = interval.durations.shape
    assert interval.positions is not None
    stays = slices > 1 and np.ptp(interval.positions, axis=0).max(initial=0) < _TRAVELLING
    step, edge = ceil(_STEP / slices), _edge_groups(interval)
    if stays or not edge <= group < groups - edge:
        return np.zeros(2 * interval.size)
    positions, volts = _played(interval, [group - step, group, group + step])
    crystal = lab.on_path(volts, positions)
    away = np.linalg.solve(crystal.hessian, crystal.gradient.reshape(3, -1, 1))
    x = np.linalg.solve(crystal.secular.amplitude, away.reshape(3, -1, 3, 1))[..., 0]
    earlier, now, later = (x * crystal.trap.mass_weights[:, None]).reshape(3, -1)
    return np.append(now, (later - earlier) / (2 * step * interval.durations[0].sum() * OMEGA_UNIT))
