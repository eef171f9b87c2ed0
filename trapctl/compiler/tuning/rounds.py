"""Tuning a whole layer. Each round plays its plan once on a model, and then corrects every gate.

A round gains several digits, since the corrections are fitted on a reduced model that knows by how
much the full one differs from it.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from trapctl.compiler.planning.plan import LayerPlan
from trapctl.compiler.tuning.directly import Model
from trapctl.compiler.tuning.fitting import GateFit, fit_from_guesses
from trapctl.gaussian.accuracy import Accuracy
from trapctl.gaussian.maps import AffineMap
from trapctl.margins import Margin
from trapctl.schedule.layers import Layer

_TOLERANCE_PER_MODE = 2.5e-6
"""In rad. Two GKP states with Δ = 0.3 lose 1e-9 to the residual that this allows."""
_MAX_ROUNDS = 20
"""Tuning ends by itself after a few rounds. This bound only ends one that creeps."""
_STALLED_ROUNDS = 2
"""Tuning ends after so many rounds in a row that fail to halve the residual."""
_SETTLED_SHARE = 0.8
"""A gate is left alone below this share of the tolerance. It still drifts as the others change."""


@dataclass(frozen=True, eq=False)
class TunedLayer:
    """A plan, and what it does in a model."""

    plan: LayerPlan
    achieved: AffineMap
    """The lab-frame map, with the computing modes first and any others after them."""
    residual: float
    """The worst error that the parameters could still remove, in rad."""

    @cached_property
    def computing(self) -> AffineMap:
        """The part of `achieved` that stays among the computing modes."""
        return self.achieved.block(range(len(self.plan.frames)))

    @property
    def layer(self) -> Layer:
        """The finished layer, with the phases that it leaves for the lab to absorb.

        Those always include the phases of a crystal's further modes, which no gate can reach.
        """
        plan = self.plan
        tracked = np.full(len(plan.frames), plan.method.tracks_phases)
        tracked[[mode for well in plan.end.wells for mode in well.modes[1:]]] = True
        tracked[[mode for recipe in plan.recipes for mode in recipe.tracked_modes]] = True
        phases = np.where(tracked, plan.leftover_phases(self.computing), 0.0)
        return replace(plan.layer, tracked=tuple(phases.tolist()))


def tolerance(modes: int) -> float:
    """The residual, in rad, at which tuning stops. Like crosstalk, it grows with the `modes`."""
    return _TOLERANCE_PER_MODE * modes * Accuracy.for_chain(modes).tolerance_factor


def first_fit(plan: LayerPlan) -> LayerPlan:
    """Give `plan` the parameters and the closing phases that are right in the reduced model."""
    recipes, closing = list(plan.recipes), np.zeros_like(plan.closing)
    fitted = np.zeros(len(closing), bool)
    for place, recipe in enumerate(plan.recipes):
        if recipe.parameters(holds_are_free=True):
            modes, best = list(recipe.gate.modes), fit_from_guesses(plan, recipe)
            recipes[place], closing[modes], fitted[modes] = best.recipe, best.closing, True
    plan = replace(plan, recipes=tuple(recipes), closing=closing).tightened()
    if fitted.all():
        return plan
    closed = plan.wrapped(closing - plan.leftover_phases(plan.estimate), range(len(closing)))
    return replace(plan, closing=np.where(fitted, closing, closed))


def tune(plan: LayerPlan, model: Model, goal: float, holds_are_free: bool) -> TunedLayer | Margin:
    """Make `plan` as good as it can be in `model`, or give the margin that it breaks on the way.

    Tuning stops at a residual below `goal`, or when it gains no more. The frequencies of holds
    change only if `holds_are_free`, since on a DAC each change means a new row of codes.
    """
    rounds: list[TunedLayer] = []
    for _ in range(_MAX_ROUNDS):
        achieved = model(plan) if plan.margin.is_kept else plan.margin
        if isinstance(achieved, Margin):
            return achieved
        played = TunedLayer(plan, achieved, np.inf)
        plan, residual = _corrected(plan, played.computing, holds_are_free, goal)
        rounds.append(replace(played, residual=residual))
        earlier = min((one.residual for one in rounds[:-_STALLED_ROUNDS]), default=np.inf)
        if residual < goal or min(one.residual for one in rounds) > earlier / 2:
            break
    return min(rounds, key=lambda one: one.residual)


def _corrected(
    plan: LayerPlan, achieved: AffineMap, holds_are_free: bool, goal: float
) -> tuple[LayerPlan, float]:
    """The next plan, given that this one has the map `achieved`, and this one's residual."""
    leftover = plan.leftover_phases(achieved) * plan.closable
    closing = plan.wrapped(plan.closing - leftover, range(len(leftover)))
    recipes, residuals = list(plan.recipes), np.abs(leftover)
    for place, recipe in enumerate(plan.recipes):
        if not (parameters := recipe.parameters(holds_are_free)):
            continue
        modes, now = list(recipe.gate.modes), GateFit.of(plan, recipe, achieved)
        if (error := np.abs(now.residuals).max()) < _SETTLED_SHARE * goal:
            closing[modes], residuals[modes] = now.closing, error
            continue
        # The closing phases are tried alone first, since ramps that stay need no second play.
        better = now.closed()
        if np.abs(better.residuals).max() >= _SETTLED_SHARE * goal:
            better = better.fitted(parameters)
        recipes[place], closing[modes] = better.recipe, better.closing
        residuals[modes] = np.abs(now.residuals - better.residuals).max()
    return replace(plan, recipes=tuple(recipes), closing=closing), float(residuals.max())
