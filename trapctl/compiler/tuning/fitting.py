"""Fitting one gate's parameters and closing phases by least squares, on the reduced model.

The full model is too slow to differentiate. Instead, one run of it gives the defect D of the gate's
quick estimate E:

    achieved = R D R⁻¹ E B,

where R is all that follows the gate's main action, and B has the phases that two modes gain beyond
the estimate before they mix. D and B change slowly with the parameters, so they are held fixed
while those are fitted to make this product meet the aim.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy.optimize import least_squares

from trapctl.arrays import Bools, Floats
from trapctl.compiler.planning.plan import LayerPlan
from trapctl.gaussian.maps import AffineMap
from trapctl.model.moments import rotation_angles
from trapctl.recipes.recipe import Parameter, Recipe

_DAMPING = 1e-3
"""A parameter that changes the gate by less than this, in rad for each unit of its scale, is left
alone. Its fit would otherwise chase the part of the error that no parameter can mend."""
_GOOD_FIT = 1e-3
"""A first fit with a smaller residual is on the right branch, and no other guess is tried."""
_MOST_GUESSES = 8
"""A fit starts from at most so many guesses, the best first, since each costs a whole descent."""
_DIFFERENCE_STEP = 1e-6
"""The step for derivatives, in units of a parameter's scale. Rounding leaves them five digits."""
_CLEAR_MIXING = 0.1
"""The least value of sin²(2θ)/2 at which a gate shows which phases come before it."""
_SAME_JACOBIAN = 0.01
"""Within this many such units, the derivatives are taken to stay the same."""


@dataclass(frozen=True, eq=False)
class GateFit:
    """One gate of `plan`, with trial values in its `recipe` and trial `closing` phases."""

    plan: LayerPlan
    recipe: Recipe
    closing: Floats
    """The closing phases of the gate's own modes."""
    defect: AffineMap
    """D, by which the full model differs from the recipe's estimate."""
    inverse_aim: AffineMap
    earlier: AffineMap
    """B, the phases by which the full model differs from the estimate before two modes mix."""

    @classmethod
    def of(cls, plan: LayerPlan, recipe: Recipe, achieved: AffineMap | None = None) -> "GateFit":
        """A gate as `plan` has it, with the defect that explains the layer's map `achieved`."""
        modes = list(recipe.gate.modes)
        none, inverse_aim = AffineMap.identity(len(modes)), plan.aim_of(recipe).inverse()
        fit = cls(plan, recipe, plan.closing[modes], none, inverse_aim, none)
        if achieved is None:
            return fit
        estimate, after = fit._estimate_and_after
        own = achieved.block(modes)
        earlier = _phases_before(own, estimate) if recipe.meeting else none
        defect = after.inverse() @ own @ (estimate @ earlier).inverse() @ after
        return replace(fit, defect=defect, earlier=earlier)

    @cached_property
    def error(self) -> AffineMap:
        """The expected map times the inverse of the aim: the identity for a perfect gate."""
        estimate, after = self._estimate_and_after
        return after @ self.defect @ after.inverse() @ estimate @ self.earlier @ self.inverse_aim

    @cached_property
    def residuals(self) -> Floats:
        """The entries of the error's distance from the identity that the parameters can change.

        Squeezing or a kick that the gate is not meant to have is left out, and so is the phase of a
        mode that nothing can set.
        """
        error = self.error
        counted = self._closable | np.isin(self.recipe.gate.modes, self.recipe.self_closing_modes)
        if not counted.all():
            error = AffineMap.rotation(-rotation_angles(error) * ~counted) @ error
        mixing, squeezing, kicks = error.ladder()
        _, meant_squeezing, meant_kicks = self.inverse_aim.ladder()
        parts = [mixing - np.eye(len(mixing))]
        if np.abs(meant_squeezing).max() > 1e-9:
            parts.append(squeezing)
        if np.abs(meant_kicks).max() > 1e-9:
            parts.append(kicks)
        return np.concatenate(parts, axis=None).view(float)

    @property
    def norm(self) -> float:
        """The length of the residuals, in rad."""
        return float(np.linalg.norm(self.residuals))

    def closed(self) -> "GateFit":
        """This gate, with the closing phases that undo the rotations of its error."""
        phases = self.plan.wrapped(
            self.closing - rotation_angles(self.error), self.recipe.gate.modes
        )
        recipe = self.recipe
        if recipe.self_closing_modes:
            aim = self.inverse_aim.inverse()
            recipe = recipe.aimed(self.error @ aim, aim)
        return replace(self, recipe=recipe, closing=phases)

    def fitted(self, parameters: list[Parameter]) -> "GateFit":
        """This gate, with `parameters` and the closing phases set by least squares."""
        best = self._least_squares(parameters)
        kept = [
            one
            for one in parameters
            if one.value_in(self.recipe) or abs(one.value_in(best.recipe)) >= one.dead_band
        ]
        return best if kept == parameters else self.fitted(kept)

    @cached_property
    def _estimate_and_after(self) -> tuple[AffineMap, AffineMap]:
        """The maps E and R."""
        layer = self.plan.layer_of(self.recipe, self.closing)
        return self.recipe.estimate(layer), self.recipe.after_action(layer)

    @property
    def _closable(self) -> Bools:
        return self.plan.closable[list(self.recipe.gate.modes)]

    def _least_squares(self, parameters: list[Parameter]) -> "GateFit":
        closable, modes, count = self._closable, self.recipe.gate.modes, len(parameters)
        unknowns = parameters + [Parameter("phase", 1.0, regularisation=0.0)] * int(closable.sum())
        scale, low, high, regularisation = np.array(
            [(one.scale, one.low, one.high, one.regularisation) for one in unknowns]
        ).T
        start = [*(one.value_in(self.recipe) for one in parameters), *self.closing[closable]]
        origin = np.clip(start, low, high)
        # A microsecond more of a hold turns the phases by radians. The closing phases follow each
        # parameter, or the valley of the solution would be a thousand times longer than wide.
        phase_slopes = np.reshape(
            [self._phase_slopes(one) for one in parameters], (count, len(modes))
        )

        # SciPy sizes its first trust region by ‖x₀‖, so the scaled unknowns x start at 1.
        def trial(x: Floats) -> "GateFit":
            values = (origin + (x - 1) * scale).tolist()
            recipe = self.recipe
            for parameter, value in zip(parameters, values, strict=False):
                recipe = parameter.set_in(recipe, value)
            closing = -(x[:count] - 1) @ phase_slopes
            closing[closable] += values[count:]
            closing = self.plan.wrapped(closing, modes, smoothly=True)
            return replace(self, recipe=recipe, closing=closing)

        cost = _Differenced(
            lambda x: np.append(trial(x).residuals, _DAMPING * regularisation * (x - 1))
        )
        found = least_squares(
            cost.values,
            np.ones(len(origin)),
            cost.jacobian,
            bounds=(1 + (low - origin) / scale, 1 + (high - origin) / scale),
            method="dogbox",
            ftol=1e-2,
            xtol=1e-7,
            gtol=1e-7,
            max_nfev=30,
        )
        return trial(found.x)

    def _phase_slopes(self, parameter: Parameter) -> Floats:
        """The phases that the gate's modes gain as `parameter` grows by its scale."""
        value = parameter.value_in(self.recipe) + _DIFFERENCE_STEP * parameter.scale
        changed = replace(self, recipe=parameter.set_in(self.recipe, value))
        return rotation_angles(changed.error @ self.error.inverse()) / _DIFFERENCE_STEP


def _phases_before(achieved: AffineMap, estimate: AffineMap) -> AffineMap:
    """The rotation B that makes `achieved` most like `estimate` B, apart from phases after it.

    Counted as part of the defect, such a phase would be right for one mixing angle only, and a fit
    could then run to another. A gate that mixes little, or nearly swaps, does not show it.
    """
    real, expected = achieved.ladder()[0], estimate.ladder()[0]
    overlap = np.vdot(expected[:, 0] * expected[:, 1].conj(), real[:, 0] * real[:, 1].conj())
    phase = -np.angle(overlap) if abs(overlap) > _CLEAR_MIXING else 0.0
    return AffineMap.rotation(np.array([phase, -phase]) / 2)


def fit_from_guesses(plan: LayerPlan, recipe: Recipe) -> GateFit:
    """Fit one `recipe` of `plan` on its own estimate, from the best of its guesses."""
    blank, parameters = GateFit.of(plan, recipe), recipe.parameters(holds_are_free=True)
    guesses = [replace(blank, recipe=guess).closed() for guess in recipe.guesses()]
    fits = []
    for guess in sorted(guesses, key=lambda guess: guess.norm)[:_MOST_GUESSES]:
        fit = guess.fitted(parameters)
        # A folded phase that has ended beyond ±π jumps by a turn, which changes the hopping.
        if recipe.folds_phases and np.abs(fit.closed().closing - fit.closing).max() > np.pi:
            fit = fit.closed().fitted(parameters)
        fits.append(fit)
        if fit.norm < _GOOD_FIT:
            break
    return min(fits, key=lambda fit: fit.norm)


class _Differenced:
    """A `function` and its Jacobian, which is found again only after a step of some length."""

    def __init__(self, function: Callable[[Floats], Floats]) -> None:
        self._function = cache(lambda *point: function(np.array(point)))
        self._last: tuple[Floats, Floats] | None = None

    def values(self, point: Floats) -> Floats:
        return self._function(*point.tolist())

    def jacobian(self, point: Floats) -> Floats:
        if self._last is None or np.abs(point - self._last[0]).max() > _SAME_JACOBIAN:
            beside = np.array(
                [self.values(x) for x in point + _DIFFERENCE_STEP * np.eye(len(point))]
            )
            self._last = point.copy(), (beside - self.values(point)).T / _DIFFERENCE_STEP
        return self._last[1]
