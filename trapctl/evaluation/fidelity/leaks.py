"""The infidelity that a leak into other modes causes, once those are traced out."""

from collections.abc import Sequence
from math import pi

import numpy as np

from trapctl.arrays import Floats
from trapctl.evaluation.fidelity.mode_state import ModeState
from trapctl.gaussian.channel import GaussianChannel
from trapctl.gaussian.maps import AffineMap
from trapctl.model.moments import Spread
from trapctl.program.states import State

SLIGHT_LEAK = 1e-4
"""Below this infidelity, the first order of a leak is right to four digits."""
_MOST_WAVENUMBERS = 200
"""The finest grid, along one axis, on which a state is integrated. It takes about 0.1 s."""


def leak_infidelity(channel: GaussianChannel, states: Sequence[State]) -> float:
    """The infidelity that the leak of `channel` causes in the product of `states`.

    Each mode's own leak counts exactly. What joins two modes is of second order, and is left out.
    """
    damping, noise = channel.own_leaks()
    costs = Spread.of(states).leak_costs(damping, noise).clip(0)
    for mode in np.flatnonzero(costs > SLIGHT_LEAK).tolist():
        found = _of_one_mode(states[mode], damping[mode], noise[mode])
        costs[mode] = -np.expm1(-costs[mode]) if found is None else found
    return float(-np.expm1(np.log1p(-costs.clip(0, 1 - 1e-15)).sum()))


def _of_one_mode(state: State, damping: Floats, noise: Floats) -> float | None:
    """1 − ∫ χ*(k) χ(Xᵀk) exp(−kᵀYk/2) d²k/2π, or None if the state needs too fine a grid."""
    own = ModeState.after(AffineMap.identity(1), [state], Spread.of([state]), 0)
    step = pi / (own.radius + float(np.linalg.norm(own.centre - damping @ own.centre)))
    count = int(2 * own.radius / step) + 1
    if count > _MOST_WAVENUMBERS:
        return None
    half = (np.arange(count) + 0.5) * step  # χ(−k) = χ(k)*, so half the plane is enough.
    k = np.stack(np.meshgrid(half, np.append(-half, half)), axis=-1)
    products = own.characteristic(k).conj() * own.characteristic(k @ damping)
    overlap = np.sum(products.real * np.exp(-np.vecdot(k @ noise, k) / 2)) * step**2 / pi
    return float(1 - overlap)
