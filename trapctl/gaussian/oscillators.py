"""Lone oscillators Ẍ = −ω²X + a, as homogeneous maps of (X, Ẋ/OMEGA_UNIT, 1).

Time runs in G groups of S slices of constant ω² and a, for N oscillators.
"""

import numpy as np

from trapctl.arrays import Complexes, Floats
from trapctl.units import ANGULAR_MHZ

OMEGA_UNIT = ANGULAR_MHZ
"""Velocities are divided by this, which keeps all entries of a flow near one."""


def oscillator_flows(duration: Floats | float, omega_squared: Floats, push: Floats) -> Floats:
    """Maps (..., 3, 3) over `duration`, at constant `omega_squared` > 0 and acceleration `push`."""
    # A slice of the fastest ramp that confines may undershoot zero by its truncation error.
    omega_squared = np.maximum(omega_squared, 1.0)
    omega = np.sqrt(omega_squared)
    cos, sin, rest = np.cos(omega * duration), np.sin(omega * duration), push / omega_squared
    ratio = omega / OMEGA_UNIT
    flows = np.zeros((*cos.shape, 3, 3))
    flows[..., 0, 0], flows[..., 0, 1], flows[..., 0, 2] = cos, sin / ratio, rest * (1 - cos)
    flows[..., 1, 0], flows[..., 1, 1], flows[..., 1, 2] = -sin * ratio, cos, rest * sin * ratio
    flows[..., 2, 2] = 1
    return flows


def accumulated(steps: Floats) -> Floats:
    """From the maps `steps` (G, S, ...) of slices, those (G, S + 1, ...) within each group."""
    groups, slices, *shape = steps.shape
    paths = np.empty((groups, slices + 1, *shape))
    paths[:, 0] = np.eye(shape[-1])
    for index in range(slices):
        np.matmul(steps[:, index], paths[:, index], out=paths[:, index + 1])
    return paths


def running_flows(durations: Floats, omega_squared: Floats, acceleration: Floats) -> Floats:
    """Maps (G, S + 1, N, 3, 3) from the start of each group to every edge of its slices.

    `durations` is (G, S), and `omega_squared` and `acceleration` are (G, S, N).
    """
    return accumulated(oscillator_flows(durations[..., None], omega_squared, acceleration))


def mode_functions(durations: Floats, omega_squared: Floats, omega: Floats) -> Complexes:
    """The motion u and u̇ (2, G·S + 1, N) at every edge, from u = 1 and u̇ = −i·`omega`.

    In Lewis and Riesenfeld's terms, u = b·e^(iΘ). The other shapes are those of `running_flows`.
    """
    paths = running_flows(durations, omega_squared, np.zeros_like(omega_squared))[..., :2, :2]
    starts = np.empty((len(paths) + 1, len(omega), 2, 1), complex)
    starts[0, :, 0, 0], starts[0, :, 1, 0] = 1, -1j * omega / OMEGA_UNIT
    for group, path in enumerate(paths):
        starts[group + 1] = path[-1] @ starts[group]
    within = np.einsum("gsnij,gnj->igsn", paths[:, :-1], starts[:-1, ..., 0])
    motion = np.append(within.reshape(2, -1, len(omega)), starts[-1].transpose(1, 2, 0), axis=1)
    return np.asarray(motion * np.array([1, OMEGA_UNIT])[:, None, None])
