"""Turning a draft's knobs until a model of the ions does what the gates ask."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from trapctl.compiler.planning.plan import Draft
from trapctl.compiler.recipes.exchange import Exchange
from trapctl.gaussian.hamiltonian import Hamiltonian, Interval
from trapctl.gaussian.maps import AffineMap
from trapctl.schedule.layers import Layer
from trapctl.setup.trim import SAME_GATE, GateTrim, find_trim

Model = Callable[[Layer], Hamiltonian]

_MAX_ROUNDS = 20
_PATIENCE = 3
"""Rounds in a row that may fail to halve the miss."""


@dataclass(frozen=True, eq=False)
class Outcome:
    """A draft, and what it does in a model."""

    draft: Draft
    achieved: AffineMap
    miss: float
    """The worst error that the knobs could still remove, in rad."""


def tune(
    draft: Draft, model: Model, tolerance: float, trims: Sequence[GateTrim], retune: bool = True
) -> Outcome:
    """The best draft found. It stops at a miss below `tolerance`, or when it gains no more."""
    outcomes: list[Outcome] = []
    draft = replace(draft, parts=tuple(part.afresh() for part in draft.parts))
    for _ in range(_MAX_ROUNDS):
        achieved = play(draft, model, trims)
        better, miss = draft.corrected(achieved, retune)
        outcomes.append(Outcome(draft, achieved, miss))
        earlier = min((outcome.miss for outcome in outcomes[:-_PATIENCE]), default=np.inf)
        if miss < tolerance or min(outcome.miss for outcome in outcomes) > earlier / 2:
            break
        draft = better
    return min(outcomes, key=lambda outcome: outcome.miss)


def play(draft: Draft, model: Model, trims: Sequence[GateTrim] = ()) -> AffineMap:
    """The lab-frame map of a draft in a model, with what the lab has measured beyond it."""
    hamiltonian = model(draft.layer)
    before, after = np.zeros((2, len(draft.omega)))
    for part in draft.parts:
        if isinstance(part, Exchange) and (trim := find_trim(trims, part.gate.ions, part.met[0])):
            intervals = tuple(_trimmed(interval, trim) for interval in hamiltonian.intervals)
            hamiltonian = replace(hamiltonian, intervals=intervals)
            before[trim.ions[0]], after[list(trim.ions)] = trim.phase_before, trim.phases_after
    achieved = hamiltonian.propagator(draft.omega, np.array(draft.omega_end))
    achieved = AffineMap.rotation(after) @ achieved @ AffineMap.rotation(before)
    return achieved if draft.paper else _mixing(draft, 1).inverse() @ achieved @ _mixing(draft, 0)


def _mixing(draft: Draft, side: int) -> AffineMap:
    """From the modes that hold the states before (0) or after (1) the layer to the ions' own."""
    mixing = np.eye(len(draft.omega), dtype=complex)
    for part in draft.parts:
        if isinstance(part, Exchange):
            mixing[np.ix_(part.gate.ions, part.gate.ions)] = part.mode_mixing(side)
    return AffineMap.from_ladder(mixing)


def _trimmed(interval: Interval, trim: GateTrim) -> Interval:
    ions = list(trim.ions)
    omega = np.sqrt(np.abs(interval.omega_squared[0, 0, ions]))
    if not interval.is_steady or np.abs(omega - trim.gate_omega).max() > SAME_GATE:
        return interval
    squares, coupling = interval.omega_squared.copy(), interval.coupling.copy()
    squares[0, 0, ions] = np.square(omega + trim.offsets)
    coupling[0, ions, ions[::-1]] *= trim.hopping_ratio
    return replace(interval, omega_squared=squares, coupling=coupling)
