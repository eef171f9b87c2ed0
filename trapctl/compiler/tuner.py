"""Turning a plan's knobs until a model of the ions does what the gates ask.

A full model is too slow to differentiate. So each round plays the plan once, and finds the defect D
of every recipe's own quick estimate: achieved = R D R⁻¹ · estimate, where R is all that follows the
recipe's main action. D is held fixed while least squares sets the knobs so that this product meets
the aim. D is small and changes slowly with the knobs, so each round gains several digits.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy.optimize import least_squares

from trapctl.arrays import Bools, Floats
from trapctl.compiler.planning.plan import LayerPlan
from trapctl.compiler.recipes.estimates import lone_map
from trapctl.compiler.recipes.recipe import Knob, Recipe
from trapctl.gaussian.maps import AffineMap
from trapctl.model.moments import rotation_angles

Model = Callable[[LayerPlan], AffineMap]
"""Gives a plan's lab-frame map. The computing modes come first, and any others after them."""

_MAX_ROUNDS = 20
_PATIENCE = 2
"""Rounds in a row that may fail to halve the miss."""
_MARGIN = 0.8
"""A gate is left alone below this share of the tolerance, since it drifts as the others change."""
_DAMPING = 1e-3
"""A knob with less lever than this, in radians per unit of its scale, is left alone."""
_GOOD_START = 1e-3
_STARTS = 8
_INSTANT = 1e-15
_STEP = 1e-6
"""For derivatives, in units of a knob's scale. Phases of 1e5 rad are good to about 1e-11."""
_SAME_SLOPES = 0.01
"""Within this many such units, they are taken to stay the same."""


@dataclass(frozen=True, eq=False)
class Outcome:
    """A plan, and what it does in a model."""

    plan: LayerPlan
    achieved: AffineMap
    """As a `Model` gives it."""
    miss: float
    """The worst error that the knobs could still remove, in rad."""

    @cached_property
    def computing(self) -> AffineMap:
        """The part of `achieved` that stays among the computing modes."""
        return self.achieved.block(range(len(self.plan.frames)))


def first_fit(plan: LayerPlan) -> LayerPlan:
    """`plan` with the knobs that are right by the recipes' own estimates."""
    recipes, closing = list(plan.recipes), np.zeros_like(plan.closing)
    fitted = np.zeros(len(closing), bool)
    for place, recipe in enumerate(plan.recipes):
        if recipe.knobs(True):
            modes = list(recipe.gate.modes)
            best = _from_the_best_guess(plan, recipe)
            recipes[place], closing[modes], fitted[modes] = best.recipe, best.closing, True
    plan = replace(plan, recipes=tuple(recipes), closing=closing).trimmed()
    if fitted.all():
        return plan
    closed = plan.wrapped(closing - plan.leftover_phases(plan.estimate), list(range(len(closing))))
    return replace(plan, closing=np.where(fitted, closing, closed))


def tune(plan: LayerPlan, model: Model, tolerance: float, holds_are_free: bool) -> Outcome:
    """The best that `plan` can be made in `model`.

    It stops at a miss below `tolerance`, or when it gains no more. The frequencies of holds change
    only if `holds_are_free`.
    """
    outcomes: list[Outcome] = []
    for _ in range(_MAX_ROUNDS):
        outcome = Outcome(plan, model(plan), np.inf)
        plan, miss = _corrected(plan, outcome.computing, holds_are_free, tolerance)
        outcomes.append(replace(outcome, miss=miss))
        earlier = min((outcome.miss for outcome in outcomes[:-_PATIENCE]), default=np.inf)
        if miss < tolerance or min(outcome.miss for outcome in outcomes) > earlier / 2:
            break
    return min(outcomes, key=lambda outcome: outcome.miss)


@dataclass(frozen=True, eq=False)
class _Setting:
    """A recipe's knobs and its modes' closing phases, in a model whose defect is known."""

    plan: LayerPlan
    recipe: Recipe
    closing: Floats
    defect: AffineMap
    undo: AffineMap
    """The inverse of the aim."""

    @cached_property
    def maps(self) -> tuple[AffineMap, AffineMap]:
        """The estimate, and R."""
        layer = self.plan.layer_of(self.recipe, self.closing)
        after = lone_map(layer.omega, layer.tracks, self.recipe.acted - _INSTANT, layer.duration)
        return self.recipe.estimate(layer), after

    @cached_property
    def error(self) -> AffineMap:
        estimate, after = self.maps
        return after @ self.defect @ after.inverse() @ estimate @ self.undo

    def knowing(self, achieved: AffineMap) -> "_Setting":
        """The same with the defect that makes the estimate `achieved`."""
        estimate, after = self.maps
        return replace(self, defect=after.inverse() @ achieved @ estimate.inverse() @ after)

    @cached_property
    def residuals(self) -> Floats:
        """The error's distance from the identity, in those of its parts that the gate has.

        Squeezing or a kick that it is not meant to have is beyond its knobs, and so is a phase on
        which no phase gate may act.
        """
        error = self.error
        if not self._closable.all():
            error = AffineMap.rotation(-rotation_angles(error) * ~self._closable) @ error
        (u, *others), (_, *meant) = error.ladder(), self.undo.ladder()
        counted = [
            part for part, own in zip(others, meant, strict=True) if np.abs(own).max() > 1e-9
        ]
        return np.concatenate([u - np.eye(len(u)), *counted], axis=None).view(float)

    @property
    def size(self) -> float:
        return float(np.linalg.norm(self.residuals))

    def closed(self) -> "_Setting":
        """The same with closing phases that undo the error's rotations."""
        phases = self.closing - rotation_angles(self.error)
        return replace(self, closing=self.plan.wrapped(phases, list(self.recipe.gate.modes)))

    def fitted(self, knobs: list[Knob]) -> "_Setting":
        """The same with `knobs` and the closing phases set by least squares."""
        best = self._descended(knobs)
        kept = [
            knob
            for knob in knobs
            if getattr(self.recipe, knob.name) or abs(getattr(best.recipe, knob.name)) >= knob.least
        ]
        return best if kept == knobs else self.fitted(kept)

    def _descended(self, knobs: list[Knob]) -> "_Setting":
        closable, modes = self._closable, list(self.recipe.gate.modes)
        phases = [Knob("", 1.0, reluctance=0.0)] * int(closable.sum())
        scale, low, high, reluctance = np.array(
            [(knob.scale, knob.low, knob.high, knob.reluctance) for knob in knobs + phases]
        ).T
        start = np.append([getattr(self.recipe, k.name) for k in knobs], self.closing[closable])
        start = np.clip(start, low, high)
        # A microsecond more of a hold turns the phases by radians. The closing phases go along with
        # each knob, or the valley of the solution would be a thousand times longer than wide.
        along = np.array([self._turning(knob) for knob in knobs]).reshape(len(knobs), len(modes))

        def turned(steps: Floats) -> _Setting:
            values = (start + (steps - 1) * scale).tolist()
            closing = -(steps[: len(knobs)] - 1) @ along
            closing[closable] += values[len(knobs) :]
            named = {knob.name: value for knob, value in zip(knobs, values, strict=False)}
            recipe = replace(self.recipe, **named)
            closing = self.plan.wrapped(closing, modes, smoothly=True)
            return replace(self, recipe=recipe, closing=closing)

        def residuals(steps: Floats) -> Floats:
            return np.append(turned(steps).residuals, _DAMPING * reluctance * (steps - 1))

        # The steps count from one, since the first trust region goes by that.
        cost = _Differenced(residuals)
        found = least_squares(
            cost.values,
            np.ones(len(start)),
            cost.slopes,
            bounds=(1 + (low - start) / scale, 1 + (high - start) / scale),
            method="dogbox",
            ftol=1e-2,
            xtol=1e-7,
            gtol=1e-7,
            max_nfev=30,
        )
        return turned(found.x)

    def _turning(self, knob: Knob) -> Floats:
        """The phases that the modes gain as `knob` is turned up by its scale."""
        value = getattr(self.recipe, knob.name) + _STEP * knob.scale
        turned = replace(self, recipe=replace(self.recipe, **{knob.name: value}))
        return rotation_angles(turned.error @ self.error.inverse()) / _STEP

    @property
    def _closable(self) -> Bools:
        return self.plan.closable[list(self.recipe.gate.modes)]


class _Differenced:
    """A `function` and its Jacobian, which is found again only after a step of some length."""

    def __init__(self, function: Callable[[Floats], Floats]) -> None:
        self._function = cache(lambda *point: function(np.array(point)))
        self._last: tuple[Floats, Floats] | None = None

    def values(self, point: Floats) -> Floats:
        return self._function(*point.tolist())

    def slopes(self, point: Floats) -> Floats:
        if self._last is None or np.abs(point - self._last[0]).max() > _SAME_SLOPES:
            beside = np.array([self.values(one) for one in point + _STEP * np.eye(len(point))])
            self._last = point.copy(), (beside - self.values(point)).T / _STEP
        return self._last[1]


def _from_the_best_guess(plan: LayerPlan, recipe: Recipe) -> _Setting:
    count, undo = len(recipe.gate.modes), plan.aim_of(recipe).inverse()
    starts = [
        _Setting(plan, guess, np.zeros(count), AffineMap.identity(count), undo).closed()
        for guess in recipe.guesses()
    ]
    fits: list[_Setting] = []
    for start in sorted(starts, key=lambda start: start.size)[:_STARTS]:
        fit = start.fitted(recipe.knobs(True))
        if recipe.folds_phases and np.abs(fit.closed().closing - fit.closing).max() > np.pi:
            fit = fit.closed().fitted(recipe.knobs(True))
        fits.append(fit)
        if fits[-1].size < _GOOD_START:
            break
    return min(fits, key=lambda fit: fit.size)


def _corrected(
    plan: LayerPlan, achieved: AffineMap, holds_are_free: bool, tolerance: float
) -> tuple[LayerPlan, float]:
    """The next plan, given that this one does `achieved`, and this one's miss."""
    misses = np.abs(leftover := plan.leftover_phases(achieved) * plan.closable)
    closing = plan.wrapped(plan.closing - leftover, list(range(len(leftover))))
    recipes = list(plan.recipes)
    for place, recipe in enumerate(plan.recipes):
        if knobs := recipe.knobs(holds_are_free):
            modes = list(recipe.gate.modes)
            none, undo = AffineMap.identity(len(modes)), plan.aim_of(recipe).inverse()
            now = _Setting(plan, recipe, plan.closing[modes], none, undo)
            now = now.knowing(achieved.block(modes))
            if (error := np.abs(now.residuals).max()) < _MARGIN * tolerance:
                closing[modes], misses[modes] = now.closing, error
                continue
            better = now.closed()
            # Ramps that stay as they are need not be played again.
            if np.abs(better.residuals).max() >= _MARGIN * tolerance:
                better = better.fitted(knobs)
            recipes[place], closing[modes] = better.recipe, better.closing
            misses[modes] = np.abs(now.residuals - better.residuals).max()
    return replace(plan, recipes=tuple(recipes), closing=closing), float(misses.max())
