"""Fitting a gate's parameters on the full model itself, where the reduced one leads astray.

A coarse chip cannot keep two ions resonant all along a merge. They are detuned by some kilohertz
just where they begin to hop, and a parameter then acts quite otherwise than the reduced model says.
Here every derivative takes a play of its own, so this is only for gates that need it.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares

from trapctl.arrays import Floats
from trapctl.compiler.planning.plan import LayerPlan
from trapctl.compiler.tuning.fitting import GateFit
from trapctl.gaussian.maps import AffineMap
from trapctl.margins import Margin

Model = Callable[[LayerPlan], AffineMap | Margin]
"""Gives a plan's lab-frame map, with the computing modes first and any others after them. If the
plan is too fast to be played, it gives the margin that is broken."""

_DIFFERENCE_STEP = 0.03
"""In units of a parameter's scale. It is far above the scatter between two plays."""
_MOST_STEPS = 10
"""The fit usually ends after five steps."""
_LEAST_STEP = 1e-3
"""The fit ends when it moves by less than this, in units of the parameters' scales."""


def fitted_directly(plan: LayerPlan, place: int, model: Model) -> LayerPlan:
    """The playable `plan`, with the parameters of its recipe at `place` fitted on `model`."""
    recipe = plan.recipes[place]
    parameters, modes = recipe.parameters(holds_are_free=False), list(recipe.gate.modes)
    scale, low, high = np.array([(one.scale, one.low, one.high) for one in parameters]).T
    origin = np.clip([one.value_in(recipe) for one in parameters], low, high)
    tried: list[tuple[float, LayerPlan]] = []

    # SciPy sizes its steps by ‖x‖, so the scaled unknowns x start at 1.
    def residuals(x: Floats) -> Floats:
        changed = recipe
        for parameter, value in zip(parameters, (origin + (x - 1) * scale).tolist(), strict=True):
            changed = parameter.set_in(changed, value)
        trial = replace(plan, recipes=(*plan.recipes[:place], changed, *plan.recipes[place + 1 :]))
        achieved = model(trial) if trial.margin.is_kept else trial.margin
        if isinstance(achieved, Margin):
            return np.ones_like(GateFit.of(plan, recipe).residuals)
        fit = GateFit.of(trial, changed, achieved)
        if not changed.self_closing_modes:
            fit = fit.closed()
        closing = trial.closing.copy()
        closing[modes] = fit.closing
        tried.append((fit.norm, replace(trial, closing=closing)))
        return fit.residuals

    least_squares(
        residuals,
        np.ones(len(origin)),
        bounds=(1 + (low - origin) / scale, 1 + (high - origin) / scale),
        method="dogbox",
        diff_step=np.full(len(origin), _DIFFERENCE_STEP),
        ftol=0.05,
        xtol=_LEAST_STEP,
        max_nfev=_MOST_STEPS,
    )
    return min(tried, key=lambda one: one[0], default=(0.0, plan))[1]
