"""The step `frequency`, which is one Lewis-Riesenfeld ramp to a new memory frequency."""

from typing import Literal

from trapctl.gaussian.maps import AffineMap
from trapctl.recipes.context import LayerContext
from trapctl.recipes.recipe import FollowProfile, Recipe
from trapctl.recipes.step import Frequency, RampedStep, RoutedGate
from trapctl.units import ANGULAR_MHZ


class Retune(RampedStep):
    """Carry the ions, and their states, to a new memory frequency for good."""

    gate: Literal["frequency"] = "frequency"
    frequency_mhz: Frequency
    """The new memory frequency, at which the ions' frame turns after the step."""

    @property
    def named_omega(self) -> float:
        return self.frequency_mhz * ANGULAR_MHZ

    def _recipe(self, gate: RoutedGate, context: LayerContext) -> Recipe:
        start, timing = context.start, context.timing
        omega, goal = start.omega[gate.modes[0]], self.named_omega
        context.trap.check_way(start, start.with_omega(gate.modes, [goal]))
        duration = gate.asked_time or timing.default_ramp(omega, goal)
        ramp = context.method.shape(duration, self.sigma).ramp(omega, goal)
        return FollowProfile(gate, timing.opening, AffineMap.identity(1), ramp)
