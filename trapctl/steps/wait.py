"""The step `wait`, in which the states are either kept or left to exchange by themselves."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Literal

from pydantic import Field

from trapctl.arrays import Floats
from trapctl.files.spec import Positive
from trapctl.gaussian.maps import AffineMap
from trapctl.recipes.context import LayerContext
from trapctl.recipes.recipe import Recipe
from trapctl.recipes.step import RoutedGate, Routing, Step
from trapctl.schedule.layers import Layer
from trapctl.schedule.reduced import coupled_map
from trapctl.units import US

MAX_WAIT_US = 1e8
"""After a longer wait, double precision no longer has a mode's phase to a microradian."""


class Wait(Step):
    """Do nothing for a while."""

    gate: Literal["wait"] = "wait"
    duration_us: Positive = Field(le=MAX_WAIT_US)
    """The exact length of the wait."""
    free: bool = False
    """Whether the ions are left wholly alone. No C3PO is then played, so resonant wells exchange
    their phonons."""

    def _gates(self, routing: Routing) -> Iterator[RoutedGate]:
        modes = sorted(mode for well in routing.wells for mode in well.modes) if self.free else ()
        yield RoutedGate(routing.number, self, tuple(modes))

    def _recipe(self, gate: RoutedGate, context: LayerContext) -> Recipe:
        duration = self.duration_us * US
        if self.free:
            return _FreeEvolution(gate, 0.0, None, duration, context.trap.coupling(context.start))
        return _Pause(gate, context.timing.opening, None, duration)


@dataclass(frozen=True)
class _Pause(Recipe):
    """A layer that lasts `duration`, in which echo pulses and phase gates keep the states."""

    duration: float

    @property
    def least_duration(self) -> float:
        return self.duration


@dataclass(frozen=True)
class _FreeEvolution(_Pause):
    """A wait with constant voltages. Its gate is what the modes do under their `coupling` c_jk."""

    coupling: Floats = field(compare=False)

    @property
    def takes_phases(self) -> bool:
        return False

    def estimate(self, layer: Layer) -> AffineMap:
        return coupled_map(layer, self.coupling)
