"""Voltages that cancel the Kerr term of each computing mode, for `cancel_kerr = true`.

They come from the directions that change no field and no curvature at any site, so they can be
added to any solution. K is linear in the fourth derivatives that they make, but quadratic in the
third, and both matter equally: nulling xxxx alone leaves several times the term that it removes.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import daqp
import numpy as np
from scipy.linalg import null_space
from scipy.spatial.distance import cdist

from trapctl.arrays import Bools, Floats
from trapctl.compiler.voltages.solver import VoltageSolver
from trapctl.schedule.layers import Layer
from trapctl.schedule.wells import Configuration
from trapctl.trap import jets
from trapctl.trap.anharmonic import find_anharmonicity
from trapctl.trap.crystal import Crystal, crystal_at
from trapctl.trap.local import LocalTrap
from trapctl.units import ANGULAR_HZ, ANGULAR_KHZ, ANGULAR_MHZ

_HEADROOM_SHARE = 0.8
"""The rest is left for pre-distortion and rounding."""
_MAX_HOLDS = 64
"""The sets of frequencies that are held longest are solved, and the others are blended."""
_MAX_ITERATIONS = 60
_CANCELLED = 1e-4 * ANGULAR_HZ
_WORTH_A_WARNING = 5e-3 * ANGULAR_HZ
_LEAST_GAIN = 1e-3


@dataclass(frozen=True, eq=False)
class KerrBias:
    """The voltages (H, C) to add while the ions hold at each row of frequencies `omega` (H, W)."""

    omega: Floats
    volts: Floats
    warnings: tuple[str, ...]

    def __call__(self, omega_squared: Floats) -> Floats:
        """The bias (T, C) at any ω² (T, W): a mean of the holds' own, smooth, and flat at each."""
        weights = 1 / (cdist(np.sqrt(omega_squared), self.omega, "sqeuclidean") + ANGULAR_HZ**2)
        return np.asarray(weights @ self.volts / weights.sum(axis=1, keepdims=True))


def kerr_bias(solver: VoltageSolver, layers: Sequence[Layer]) -> KerrBias:
    """The bias on top of the voltages of `solver`, for the holds of `layers` in its wells."""
    trap, wiring = solver.trap, solver.apparatus.wiring
    omega, ions = _holds(layers, solver.idle), [well.ions[0] for well in solver.idle.wells]
    free = _free_directions(trap, wiring.static)
    low, high = np.sort(wiring.volts(wiring.code_range), axis=0)
    biases: list[Floats] = []
    before, after = np.zeros((2, *omega.shape))
    for hold, volts in enumerate(solver.solve(omega**2)):
        crystal = crystal_at(trap, trap.potential(volts), np.zeros(trap.sites.shape))
        room = _HEADROOM_SHARE * (
            np.array([np.minimum(low, volts), np.maximum(high, volts)]) - volts
        )
        # Starting from the longest hold's bias keeps the swing between holds small.
        start = _shrunk(biases[0], room) if biases else np.zeros_like(volts)
        bias, after[hold] = _cancel(crystal, free, room, start)
        before[hold] = find_anharmonicity(crystal).kerr
        if np.linalg.norm(after[hold]) > np.linalg.norm(before[hold]):
            bias, after[hold] = _cancel(crystal, free, room, 0 * start)
        biases.append(bias)
    return KerrBias(omega, np.array(biases), _warnings(omega, before, after, ions))


def _holds(layers: Sequence[Layer], idle: Configuration) -> Floats:
    """The frequencies (H, W) at which the wells of `idle` stay for a while, longest stay first."""
    stays: Counter[tuple[float, ...]] = Counter()
    for layer, repeats in Counter(layers).items():
        edges = [0.0, *(t for span in layer.busy_spans() for t in span[:2]), layer.duration]
        for start, end in np.reshape(edges, (-1, 2)):
            held = layer.configuration(start)
            if held.wells == idle.wells:
                stays[tuple(np.round(np.divide(held.well_omega, ANGULAR_KHZ)))] += repeats * (
                    end - start
                )
    rows = [np.multiply(row, ANGULAR_KHZ) for row, _ in stays.most_common(_MAX_HOLDS)]
    return np.array(rows or [idle.well_omega])


def _free_directions(trap: LocalTrap, static: Bools) -> Floats:
    """Orthonormal voltages (C, F) that change no field, curvature or static channel."""
    blocks = [trap.dc[:, jets.size(order - 1) : jets.size(order)] for order in (1, 2)]
    rows = np.vstack([b.reshape(-1, len(static)) / (np.abs(b).max() or 1.0) for b in blocks])
    moving = null_space(rows[:, ~static], rcond=1e-9)
    return np.asarray(np.eye(len(static))[:, ~static] @ moving)


def _shrunk(bias: Floats, room: Floats) -> Floats:
    """`bias`, scaled down until it lies within `room` (2, C)."""
    outside = (bias < room[0]) | (bias > room[1])
    allowed = np.where(bias > 0, room[1], room[0])
    return bias * float((allowed[outside] / bias[outside]).min(initial=1.0))


def _cancel(crystal: Crystal, free: Floats, room: Floats, bias: Floats) -> tuple[Floats, Floats]:
    """The bias within `room` that leaves the least Σ K², and those K, by Levenberg-Marquardt."""
    trap, ratio = crystal.trap, crystal.trap.charge_to_mass[:, None]

    def kerr_and_slopes(volts: Floats) -> tuple[Floats, Floats]:
        added = ratio * (trap.dc @ volts)
        found = find_anharmonicity(replace(crystal, dc=crystal.dc + added))
        return found.kerr, ratio * (found.slopes[:, None] @ trap.dc)[:, 0] @ free

    kerr, slopes = kerr_and_slopes(bias)
    # The first steps are of about a volt.
    damping = float(kerr @ kerr) / len(kerr)
    for _ in range(_MAX_ITERATIONS):
        if np.abs(kerr).max() < _CANCELLED or not slopes.any():
            break
        hessian = slopes.T @ slopes / damping + np.eye(free.shape[1])
        step = daqp.solve(hessian, kerr @ slopes / damping, free, *(room - bias)[::-1].copy())[0]
        size = np.linalg.norm(kerr)
        if not np.linalg.norm(kerr + slopes @ step) < (1 - _LEAST_GAIN) * size:
            break
        tried = kerr_and_slopes(bias + free @ step)
        if np.linalg.norm(tried[0]) < size:
            bias, (kerr, slopes), damping = bias + free @ step, tried, damping / 3
        else:
            damping *= 4
    return bias, kerr


def _warnings(omega: Floats, before: Floats, after: Floats, ions: list[int]) -> tuple[str, ...]:
    left = np.abs(after) > _WORTH_A_WARNING
    if not left.any():
        return ()
    hold = int(left.any(axis=1).argmax())
    ion = int(np.abs(after[hold]).argmax())
    return (
        f"The Kerr term cannot be cancelled everywhere. Ion {ions[ion]} keeps "
        f"{after[hold, ion] / ANGULAR_HZ:.3f} Hz × n² at {omega[hold, ion] / ANGULAR_MHZ:.3f} MHz, "
        f"against {before[hold, ion] / ANGULAR_HZ:.3f} Hz without cancellation. "
        "Wider voltage limits, more channels or other frequencies would allow more.",
    )
