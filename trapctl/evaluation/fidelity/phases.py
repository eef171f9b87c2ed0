"""The infidelity that is left after the best rotation of each mode at the end of a run."""

from collections.abc import Callable, Sequence
from math import pi

import numpy as np
from scipy.optimize import minimize

from trapctl.arrays import Floats
from trapctl.evaluation.fidelity.exact import WORK_LIMIT
from trapctl.evaluation.fidelity.overlap import Infidelity, infidelity
from trapctl.gaussian.maps import AffineMap
from trapctl.model.moments import Spread, generator, homogeneous, rotation_angles
from trapctl.program.states import State

_SMALL = 5e-3
"""Below this the best angles of the expansion are those of the exact infidelity."""
_SCAN = np.linspace(-pi, pi, 24, endpoint=False)
_SEARCHED_MODES = 4
"""The angles of more modes than this are not searched: each takes 24 exact sums to scan."""
_UNFELT = 1e-5
"""A rotation is left alone if the state's Var n is below this, as that of a Fock state is."""


def after_phases(actual: AffineMap, target: AffineMap, states: Sequence[State]) -> Infidelity:
    """The least infidelity of exp(−i Σ φ_j n_j) U against the target."""
    turned = AffineMap.rotation(best_angles(actual, target, states)) @ actual
    return infidelity(target.inverse() @ turned, states)


def best_angles(actual: AffineMap, target: AffineMap, states: Sequence[State]) -> Floats:
    """The angles φ (N,) for which exp(−i Σ φ_j n_j) U is nearest the target, on these `states`."""
    undo, spread = target.inverse(), Spread.of(states)

    def error(angles: Floats) -> AffineMap:
        return undo @ AffineMap.rotation(angles) @ actual

    angles = _best_of_expansion(error, -rotation_angles(actual @ undo), target, spread)
    if len(states) > _SEARCHED_MODES or spread.variance(generator(error(angles))) < _SMALL:
        return angles
    found = infidelity(error(angles), states)
    if not found.exact or found.work > WORK_LIMIT / 100:
        return angles
    return _search(lambda trial: infidelity(error(trial), states).value, angles)


def _best_of_expansion(
    error: Callable[[Floats], AffineMap], angles: Floats, target: AffineMap, spread: Spread
) -> Floats:
    """Gauss-Newton steps on the variance, from angles that undo each mode's own rotation."""
    modes, rows = target.modes, homogeneous(target)[:-1]

    def with_each_number(gradient: Floats) -> Floats:
        return np.asarray(np.vecdot(rows @ gradient, rows).reshape(2, modes).sum(axis=0))

    inverse = np.linalg.inv(spread.number_covariances(rows) + _UNFELT * np.eye(modes))
    for _ in range(3):
        now = generator(error(angles))
        trial = angles - inverse @ with_each_number(spread.gradient(now))
        if spread.variance(generator(error(trial))) >= spread.variance(now):
            break
        angles = trial
    return angles


def _search(cost: Callable[[Floats], float], angles: Floats) -> Floats:
    """The angles of least `cost`, which may have many minima: scan each circle, then descend."""
    for direction in np.eye(len(angles)):
        angles = min((angles + turn * direction for turn in _SCAN), key=cost)
    return np.asarray(minimize(cost, angles, options={"maxiter": 15, "eps": 1e-6}).x)
