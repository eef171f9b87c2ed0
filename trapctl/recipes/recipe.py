"""A recipe says how one gate is played: its tracks, its target, and the parameters to tune.

All times count from the start of the gate's layer. After the gate, each mode gets a closing phase
gate, which the layer's plan adds.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from trapctl.gaussian.maps import AffineMap
from trapctl.margins import Margin
from trapctl.ramps.profiles import Profile
from trapctl.recipes.shapes import Shape
from trapctl.recipes.step import RoutedGate
from trapctl.schedule.layers import Layer, Meeting, Track
from trapctl.schedule.reduced import uncoupled_map

_INSTANT = 1e-15
"""In seconds. A track that starts just as the main action ends belongs to what follows it."""


@dataclass(frozen=True)
class Parameter:
    """A field of a recipe that the tuner may set, between `low` and `high`."""

    name: str
    scale: float
    """A change by this much changes the gate by about a radian."""
    low: float = -np.inf
    high: float = np.inf
    regularisation: float = 1.0
    """Where several parameters would mend an error, those with less of this are changed."""
    dead_band: float = 0.0
    """A parameter that is at zero stays there, unless its best value is at least this large."""
    index: int | None = None
    """The parameter's place in its field, if that is a tuple."""

    def value_in(self, recipe: "Recipe") -> float:
        """The value that the parameter has in `recipe`."""
        held = getattr(recipe, self.name)
        return float(held if self.index is None else held[self.index])

    def set_in(self, recipe: "Recipe", value: float) -> "Recipe":
        """A copy of `recipe` in which the parameter has this `value`."""
        held: Any = value
        if self.index is not None:
            old = getattr(recipe, self.name)
            held = (*old[: self.index], value, *old[self.index + 1 :])
        return replace(recipe, **{self.name: held})


@dataclass(frozen=True)
class Recipe:
    """How a gate is played. This base has no tracks, and leaves all to the closing phase gates."""

    gate: RoutedGate
    start: float
    """The time at which the gate may begin."""
    wanted: AffineMap | None
    """The gate in the rotating frame, or None if it is whatever its `estimate` says."""

    @property
    def end(self) -> float:
        """The time by which the gate is over, whatever values its parameters take."""
        return self.start

    @property
    def action_end(self) -> float:
        """The time at which the main action is over. The estimate errs mostly before that."""
        return self.end

    @property
    def closing_start(self) -> float:
        """The earliest time at which the closing phase gates of its modes may begin."""
        return self.end

    @property
    def return_time(self) -> float:
        """The time that its modes take to reach their memory frequencies after those gates."""
        return 0.0

    @property
    def least_duration(self) -> float:
        """The time that the gate's layer must last, beyond what its tracks need."""
        return 0.0

    @property
    def may_mislead(self) -> bool:
        """Whether a real chip can make the parameters act quite otherwise than the `estimate`."""
        return False

    @property
    def takes_phases(self) -> bool:
        """Whether phase gates may be played on its modes."""
        return True

    @property
    def folds_phases(self) -> bool:
        """Whether the closing phases go into its modes' last ramps, and not into pulses."""
        return False

    @property
    def self_closing_modes(self) -> tuple[int, ...]:
        """The modes that get no closing phase gate, since the parameters set their phases too."""
        return ()

    @property
    def tracked_modes(self) -> tuple[int, ...]:
        """The modes whose phases nothing can set, and which are left for the lab to absorb."""
        return ()

    @property
    def asked_phase(self) -> float:
        """The φ of a rotation exp(−iφn) that the gate leaves to its closing phase gate."""
        return 0.0

    @property
    def meeting(self) -> Meeting | None:
        """How two wells meet, if the gate brings them into resonance."""
        return None

    @property
    def margin(self) -> Margin:
        """How far the values of the parameters stay from what its ramps can do."""
        return Margin()

    @property
    def nominal(self) -> Self:
        """The recipe whose tracks say what the ions really undergo, despite a lab's offsets."""
        return self

    def tracks(self, finish: float) -> list[Track]:
        """What the gate's wells do, all of which is over by the time `finish`."""
        return []

    def parameters(self, holds_are_free: bool) -> list[Parameter]:
        """What the tuner may set. The frequencies of holds count only if `holds_are_free`."""
        return []

    def guesses(self) -> Iterator[Self]:
        """Copies of the recipe with values of the parameters from which a fit may start."""
        yield self

    def estimate(self, layer: Layer) -> AffineMap:
        """The lab-frame map of `layer` in the reduced model. It has this gate's modes alone."""
        return uncoupled_map(layer)

    def after_action(self, layer: Layer) -> AffineMap:
        """The part of the `estimate` of `layer` that follows the gate's main action."""
        return uncoupled_map(layer, self.action_end - _INSTANT)

    def aimed(self, expected: AffineMap, aim: AffineMap) -> Self:
        """The recipe with any parameters that follow at once from its `expected` map and `aim`."""
        return self

    def aim(self, target: AffineMap) -> AffineMap:
        """The map at which tuning aims, for a gate whose lab-frame map is to be `target`."""
        return target

    def closing_shape(self, usual: Shape) -> Shape | None:
        """The shape of a closing phase gate that must be played, given the `usual` one."""
        return None

    def beside_echoes(self) -> Self:
        """The recipe as it must be if echo pulses are played on its modes."""
        return self

    def tightened(self) -> Self:
        """The recipe with little time to spare, now that its parameters are nearly right."""
        return self


@dataclass(frozen=True)
class FollowProfile(Recipe):
    """One mode follows one profile of its frequency."""

    profile: Profile

    @property
    def end(self) -> float:
        return self.start + self.profile.duration

    def tracks(self, finish: float) -> list[Track]:
        return [Track(self.gate.modes[0], self.start, self.profile)]
