"""The models on which a plan is tuned: ideal modes, or the ions of a lab under its codes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from trapctl.arrays import Floats
from trapctl.compiler.planning.plan import LayerPlan
from trapctl.compiler.recipes.exchange import Exchange
from trapctl.compiler.recipes.recipe import Trap
from trapctl.compiler.timing import Timing
from trapctl.errors import InputError
from trapctl.gaussian.hamiltonian import Hamiltonian
from trapctl.gaussian.maps import AffineMap
from trapctl.model.calibration import with_trim
from trapctl.model.ideal import following, ideal_coupling
from trapctl.model.journeys import with_leftover
from trapctl.model.modes import mode_map
from trapctl.program.program import Program
from trapctl.schedule.layers import Layer
from trapctl.schedule.wells import Configuration, Well
from trapctl.setup.trim import JourneyTrim


@dataclass(frozen=True)
class IdealTrap:
    """Perfect control of the computing modes of `program`: no electrodes, DAC or micromotion."""

    program: Program
    timing: Timing = field(default_factory=Timing)

    def coupling(self, configuration: Configuration) -> Floats:
        return ideal_coupling(self.program, configuration)

    def ion_places(self, configuration: Configuration) -> Floats:
        raise InputError(
            "a merge or a split depends on the shape of the trap's wells, so it cannot be played "
            "with perfect control. Use `trapctl compile`, or `trapctl dry-run` without --ideal."
        )

    def softest(self, configuration: Configuration) -> float:
        return min(configuration.omega)

    def holds(self, configuration: Configuration) -> bool:
        return True

    def carried_omega(self, well: Well, omega: float, ions: Sequence[int]) -> float:
        return omega

    def journey_time(self, block: Layer) -> float:
        farthest = np.abs(block.end.places - block.start.places).max()
        return self.timing.default_journey(float(farthest), self.softest(block.start))

    def completed(self, configuration: Configuration) -> Configuration:
        return configuration

    def check_way(self, start: Configuration, end: Configuration) -> None:
        """Every frequency is within reach."""


def ideal_map(plan: LayerPlan, trap: Trap, mass: float) -> AffineMap:
    """The map of `plan` if modes of this `mass` follow it exactly, coupled as in `trap`."""
    return played_map(plan, lambda layer: following([layer], trap.coupling, mass))


def played_map(
    plan: LayerPlan, play: Callable[[Layer], Hamiltonian], journeys: Sequence[JourneyTrim] = ()
) -> AffineMap:
    """The lab-frame map of `plan` under `play`, with its gates' trims and those of `journeys`."""
    hamiltonian = play(plan.layer)
    trimmed = [(r.gate.modes, r.trim) for r in plan.recipes if isinstance(r, Exchange) and r.trim]
    for modes, trim in trimmed:
        hamiltonian = with_trim(hamiltonian, modes, trim)
    achieved = mode_map(hamiltonian, plan.start, plan.end)
    achieved = with_leftover(achieved, hamiltonian, plan.layer, journeys)
    if not trimmed:
        return achieved
    before, after = np.zeros((2, achieved.modes))
    for modes, trim in trimmed:
        before[list(modes)], after[list(modes)] = trim.phases_before, trim.phases_after
    return AffineMap.rotation(after) @ achieved @ AffineMap.rotation(before)
