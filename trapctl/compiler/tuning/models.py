"""The models on which a layer is tuned: modes that follow it exactly, or a lab's ions and codes."""

from collections.abc import Sequence
from functools import partial

from trapctl.compiler.planning.plan import LayerPlan
from trapctl.compiler.render import Renderer
from trapctl.compiler.tuning.directly import Model, fitted_directly
from trapctl.compiler.tuning.rounds import TunedLayer, tolerance, tune
from trapctl.gaussian.maps import AffineMap
from trapctl.margins import Margin
from trapctl.model.ideal import following
from trapctl.model.trims import trimmed_map
from trapctl.recipes.context import TrapModel
from trapctl.setup.trim import GateTrim

_UNROUNDED_TOLERANCES = 3
"""Tuning on unrounded codes stops at so many times the tolerance, since rounding leaves as much."""
_ROUNDED_TOLERANCES = 30
"""Rounded codes are tuned again only beyond so many times the tolerance, since each new rounding
brings new errors."""
_ASTRAY = 3e-3
"""In rad. Rounds that stall above this residual have been led astray by the reduced model."""


def tuned_ideally(plan: LayerPlan, trap: TrapModel) -> TunedLayer | Margin:
    """Tune `plan` on computing modes that follow it exactly, and couple as they do in `trap`."""
    return tune(plan, partial(_ideal_map, trap=trap), tolerance(len(plan.frames)), True)


def tuned_on_codes(plan: LayerPlan, trap: TrapModel, renderer: Renderer) -> TunedLayer | Margin:
    """Tune `plan` on the ions of a lab's `trap`, under the codes that `renderer` makes of it.

    Each model is slower than the one before, and starts from its result: ideal modes if the holds
    need them, then ramps on a DAC with no steps, and last the very codes that will be played.
    """
    unrounded: Model = partial(_played_map, trap=trap, renderer=renderer, rounded=False)
    rounded: Model = partial(_played_map, trap=trap, renderer=renderer, rounded=True)
    # The paper has no recipe for a merge or a split, so those are tuned under either method.
    if not plan.method.is_tuned and plan.start.groups == plan.end.groups:
        achieved = rounded(plan) if plan.margin.is_kept else plan.margin
        return achieved if isinstance(achieved, Margin) else TunedLayer(plan, achieved, 0.0)

    if _neighbours_shift_a_hold(plan):
        if isinstance(tuned := tuned_ideally(plan, trap), Margin):
            return tuned
        plan = tuned.plan
    goal = tolerance(len(plan.frames))
    if isinstance(tuned := tune(plan, unrounded, _UNROUNDED_TOLERANCES * goal, False), Margin):
        return tuned
    plan = tuned.plan
    for place, recipe in enumerate(plan.recipes):
        if recipe.may_mislead and tuned.residual > _ASTRAY:
            plan = fitted_directly(plan, place, unrounded)
    return tune(plan, rounded, _ROUNDED_TOLERANCES * goal, False)


def _neighbours_shift_a_hold(plan: LayerPlan) -> bool:
    """Whether a hold's frequencies should be tuned among all modes, before its codes are chosen."""
    free = any(recipe.parameters(True) != recipe.parameters(False) for recipe in plan.recipes)
    return free and len(plan.frames) > 2 and not plan.motion.transports


def _ideal_map(plan: LayerPlan, trap: TrapModel) -> AffineMap:
    hamiltonian = following([plan.motion], trap.coupling, trap.masses[0])
    return trimmed_map(hamiltonian, plan.motion, _gate_trims(plan, trap))


def _played_map(
    plan: LayerPlan, trap: TrapModel, renderer: Renderer, rounded: bool
) -> AffineMap | Margin:
    played = renderer.played(plan.motion, rounded)
    if isinstance(played, Margin):
        return played
    kicks = renderer.apparatus.transport_trims
    return trimmed_map(played, plan.motion, _gate_trims(plan, trap), kicks)


def _gate_trims(plan: LayerPlan, trap: TrapModel) -> list[tuple[Sequence[int], GateTrim]]:
    """The modes and the trim of each gate of `plan` that the lab of `trap` has measured."""
    trims: list[tuple[Sequence[int], GateTrim]] = []
    for recipe in plan.recipes:
        modes, meeting = recipe.gate.modes, recipe.meeting
        if meeting and (trim := trap.gate_trim(plan.start, modes, meeting)):
            trims.append((modes, trim))
    return trims
