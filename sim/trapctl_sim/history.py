"""A run as time goes by."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from trapctl.arrays import Floats
from trapctl.dynamics.hamiltonian import Hamiltonian, Stretch
from trapctl.dynamics.maps import AffineMap
from trapctl.waveform.schedule import Schedule


def cut(hamiltonian: Hamiltonian, times: Floats) -> Iterator[Hamiltonian]:
    """The parts that end at each of the rising `times`, and there count X from the well's bottom.

    Voltages move a well by a few nanometres, which would otherwise read as phonons.
    """
    rest = hamiltonian.rest_start
    for start, end in pairwise([0.0, *times.tolist()]):
        part = hamiltonian.between(start, end)
        bottom = _bottom(part.stretches[-1]) if part.stretches else rest
        yield replace(part, rest_start=rest, rest_end=bottom)
        rest = bottom


def maps_until(hamiltonian: Hamiltonian, omega: Floats, times: Floats) -> Iterator[AffineMap]:
    """The lab-frame map from the start to each of the rising `times`, in the bases at `omega`."""
    so_far = AffineMap.identity(len(omega))
    for part in cut(hamiltonian, times):
        so_far = part.propagator(omega, omega) @ so_far
        yield so_far


def scale_factors(unitary: AffineMap) -> Floats:
    """The Lewis-Riesenfeld b (N,): the width of each ground-state packet over that at the start."""
    return np.asarray(np.linalg.norm(unitary.matrix[: unitary.modes], axis=1))


def frequencies(
    hamiltonian: Hamiltonian, schedule: Schedule, until: float
) -> tuple[Floats, Floats, Floats]:
    """Times (T,), and ω (T, N) as played and as scheduled, each averaged over half a period."""
    rows = []
    for start, stretch in zip(
        hamiltonian.edges, hamiltonian.between(0, until).stretches, strict=False
    ):
        durations = stretch.durations
        middles = start + durations.cumsum().reshape(durations.shape) - durations / 2
        asked = schedule.omega_squared(middles.ravel()).reshape(stretch.omega_squared.shape)
        values = np.concatenate([middles[..., None], stretch.omega_squared, asked], axis=-1)
        means = np.einsum("gs,gsk->gk", durations / durations.sum(axis=1, keepdims=True), values)
        if stretch.is_steady:
            means = np.repeat(means, 2, axis=0)
            means[:, 0] = start, start + stretch.duration
        rows.append(means)
    table = np.concatenate(rows)
    played, scheduled = np.split(np.sqrt(np.maximum(table[:, 1:], 0)), 2, axis=1)
    return table[:, 0], played, scheduled


def _bottom(stretch: Stretch) -> Floats:
    """The equilibrium (N,) in the last slice."""
    last = np.flatnonzero(stretch.durations[-1])[-1]
    stiffness = np.diag(stretch.omega_squared[-1, last]) + stretch.coupling[-1]
    return np.linalg.solve(stiffness, stretch.acceleration[-1, last])
