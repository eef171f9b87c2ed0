"""The infidelity that an error map causes: exact where that is affordable, else estimated."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import exp

import numpy as np
from scipy.sparse.csgraph import connected_components

from trapctl.evaluation.fidelity.exact import WORK_LIMIT, Overlap, exact_overlap, exact_overlaps
from trapctl.gaussian.channel import nearest_symplectic
from trapctl.gaussian.maps import AffineMap
from trapctl.model.moments import Spread, generator
from trapctl.program.states import State

_DROPPED = 1e-6
"""Terms may be dropped from an exact sum up to this fraction of the infidelity."""
_TRUSTED = 1e-4
"""A sum whose uncertainty passes this fraction of the infidelity is not called exact."""
_FLOOR = 1e-14
"""An infidelity is one minus a number near one, so double precision cannot resolve less."""
_STRONG_COUPLING = 0.1
"""Modes that exchange more than this share of their amplitude are solved together. Below it, the
second order of their exchange is good to its square, 1 %."""


@dataclass(frozen=True)
class Infidelity:
    """1 − |⟨target|final⟩|²."""

    value: float
    exact: bool
    """False if `value` is the `estimate`, because the exact sum would cost too much."""
    work: float = 0.0
    """What the exact sum cost, in the units of `WORK_LIMIT`."""


def infidelity(error: AffineMap, states: Sequence[State]) -> Infidelity:
    """The infidelity of a product state under `error`, the map of U_target† U."""
    error = _polished(error)
    return _exact(error, states, WORK_LIMIT) or Infidelity(estimate(error, states), exact=False)


def infidelities(errors: Sequence[AffineMap], states: Sequence[State]) -> list[Infidelity] | None:
    """The exact `infidelity` under each of many `errors`, if one sum can give them all."""
    overlaps = exact_overlaps([_polished(error) for error in errors], states, WORK_LIMIT)
    found = [_if_trusted(overlap) for overlap in overlaps or ()]
    trusted = [one for one in found if one is not None]
    return trusted if len(trusted) == len(errors) else None


def estimate(error: AffineMap, states: Sequence[State]) -> float:
    """The infidelity with each mode's own error exact, and what joins two modes to second order.

    Modes that the error mixes strongly are solved together, if that is affordable. So the estimate
    holds for any phase error and for a few gates that fail outright, and it never passes one.
    """
    modes = error.modes
    blocks = np.square(error.matrix).reshape(2, modes, 2, modes).sum(axis=(0, 2))
    count, labels = connected_components(blocks > 2 * _STRONG_COUPLING**2, directed=False)
    spread = Spread.of(states)
    # About the means, the terms that join modes are uncorrelated with each mode's own.
    centring = AffineMap(np.eye(2 * modes), spread.mean)
    centred = centring.inverse() @ error @ centring
    joins = spread.pair_variances(generator(centred))
    fidelity = 1.0
    for members in (np.flatnonzero(labels == label).tolist() for label in range(count)):
        part = centring.block(members)
        own = part @ nearest_symplectic(centred.block(members)) @ part.inverse()
        chosen = [states[member] for member in members]
        found = _exact(own, chosen, WORK_LIMIT / 10)
        fidelity *= 1 - found.value if found else exp(-Spread.of(chosen).variance(generator(own)))
        joins[np.ix_(members, members)] = 0
    return 1 - fidelity * exp(-max(0.0, joins.sum() / 2))


def _exact(error: AffineMap, states: Sequence[State], limit: float) -> Infidelity | None:
    """The exact infidelity, or None if it costs more work than `limit` or is too uncertain."""
    guess = min(1.0, Spread.of(states).variance(generator(error)))
    # The second try is for a guess that was far too high, as for a cat state turned by π.
    for _ in range(2):
        overlap = exact_overlap(error, states, _DROPPED * guess + _FLOOR, limit)
        if overlap is None:
            break
        if found := _if_trusted(overlap):
            return found
        guess = max(0.0, 1 - overlap.modulus**2)
    return None


def _if_trusted(overlap: Overlap) -> Infidelity | None:
    """The infidelity that an `overlap` stands for, unless that is too uncertain to be exact."""
    value = float(max(0.0, 1 - overlap.modulus**2))
    is_sure = 2 * overlap.uncertainty <= _TRUSTED * value + 100 * _FLOOR
    return Infidelity(value, exact=True, work=overlap.work) if is_sure else None


def _polished(error: AffineMap) -> AffineMap:
    """`error`, made symplectic again. Rounding over a long run would otherwise read as error."""
    defect = error.inverse().matrix @ error.matrix - np.eye(2 * error.modes)
    return AffineMap(error.matrix - error.matrix @ defect / 2, error.shift)
