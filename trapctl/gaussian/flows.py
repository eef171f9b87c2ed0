"""Solutions of Ẍ = −(ω² + c) X + a, as maps of (X, Ẋ/OMEGA_UNIT), in the shapes of `Interval`."""

import numpy as np

from trapctl.arrays import Complexes, Floats
from trapctl.gaussian.maps import AffineMap
from trapctl.units import ANGULAR_MHZ

OMEGA_UNIT = ANGULAR_MHZ
"""Velocities are divided by this, which keeps all entries of a flow near one."""
_BATCH_ENTRIES = 2**21


def steady_flow(
    durations: Floats, omega_squared: Floats, acceleration: Floats, coupling: Floats
) -> AffineMap:
    """One slice of any length, through its normal modes."""
    eigenvalues, modes = np.linalg.eigh(np.diag(omega_squared[0, 0]) + coupling[0])
    flows = oscillator_flows(durations[0, 0], eigenvalues, acceleration[0, 0] @ modes)
    blocks = [[modes * flows[:, row, column] @ modes.T for column in (0, 1)] for row in (0, 1)]
    return AffineMap(np.block(blocks), (modes @ flows[:, :2, 2]).T.ravel())


def changing_flow(
    durations: Floats, omega_squared: Floats, acceleration: Floats, coupling: Floats
) -> AffineMap:
    """Short slices: each ion's own motion exactly, and the weak coupling once for each group."""
    size = 2 * coupling.shape[-1]
    total = np.eye(size + 1)
    batch = max(1, _BATCH_ENTRIES // (size * max(size, 5 * durations.shape[1])))
    for first in range(0, len(durations), batch):
        part = slice(first, first + batch)
        paths = running_flows(durations[part], omega_squared[part], acceleration[part])
        for flow in _group_flows(durations[part], paths, coupling[part]):
            total = flow @ total
    return AffineMap(total[:size, :size], total[:size, size])


def oscillator_flows(duration: Floats | float, omega_squared: Floats, push: Floats) -> Floats:
    """Homogeneous maps (..., 3, 3) of lone oscillators with constant ω² > 0 and acceleration."""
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


def running_flows(durations: Floats, omega_squared: Floats, acceleration: Floats) -> Floats:
    """Each ion's uncoupled map (G, S + 1, N, 3, 3) from the start of its group to every edge."""
    steps = oscillator_flows(durations[..., None], omega_squared, acceleration)
    groups, slices, ions = omega_squared.shape
    paths = np.empty((groups, slices + 1, ions, 3, 3))
    paths[:, 0] = np.eye(3)
    for index in range(slices):
        np.matmul(steps[:, index], paths[:, index], out=paths[:, index + 1])
    return paths


def _group_flows(durations: Floats, paths: Floats, coupling: Floats) -> Floats:
    """Homogeneous maps (G, 2N + 1, 2N + 1), from first-order Magnus in the interaction picture."""
    groups, ions = coupling.shape[:2]
    weights = (np.pad(durations, ((0, 0), (1, 0))) + np.pad(durations, ((0, 0), (0, 1)))) / 2
    # X_j(t) = from_x X_j(0) + from_v V_j(0) + driven, and H = Σ c_jk X_j(t) X_k(t) / 2.
    from_x, from_v, driven = np.moveaxis(paths[..., 0, :], -1, 0)
    linear = np.concatenate([from_x, from_v], axis=-1)
    weighted = linear * (weights[..., None] / OMEGA_UNIT)
    gradient = np.empty((groups, 2 * ions, 2 * ions + 1))
    gradient[..., :-1] = weighted.mT @ linear * np.tile(coupling, (2, 2))
    gradient[..., -1] = (weighted * np.tile(driven @ coupling, 2)).sum(axis=1)

    generator = np.zeros((groups, 2 * ions + 1, 2 * ions + 1))
    generator[:, :ions], generator[:, ions:-1] = gradient[:, ions:], -gradient[:, :ions]
    # The generator is of order κ × the group's length, below 2e-3: three terms are exact.
    identity = np.eye(2 * ions + 1)
    coupled = identity + generator @ (identity + generator @ (identity + generator / 3) / 2)

    x, v, one = coupled[:, :ions], coupled[:, ions:-1], coupled[:, -1:]
    own = paths[:, -1, ..., None]
    rows = [own[:, :, i, 0] * x + own[:, :, i, 1] * v + own[:, :, i, 2] * one for i in (0, 1)]
    return np.concatenate([*rows, one], axis=1)


def mode_functions(durations: Floats, omega_squared: Floats, omega: Floats) -> Complexes:
    """The lone modes' motion u and u̇ (2, G·S + 1, N) at every edge, from u = 1 and u̇ = −iω.

    In Lewis and Riesenfeld's terms, u = b·e^(iΘ).
    """
    paths = running_flows(durations, omega_squared, np.zeros_like(omega_squared))[..., :2, :2]
    starts = np.empty((len(paths) + 1, len(omega), 2, 1), complex)
    starts[0, :, 0, 0], starts[0, :, 1, 0] = 1, -1j * omega / OMEGA_UNIT
    for group, path in enumerate(paths):
        starts[group + 1] = path[-1] @ starts[group]
    within = np.einsum("gsnij,gnj->igsn", paths[:, :-1], starts[:-1, ..., 0])
    motion = np.append(within.reshape(2, -1, len(omega)), starts[-1].transpose(1, 2, 0), axis=1)
    return np.asarray(motion * np.array([1, OMEGA_UNIT])[:, None, None])
