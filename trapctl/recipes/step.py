"""The base of a program's steps, and the gates into which a step is routed.

A step is a table of keys that a user writes. Routing turns it into gates, each on one well or on
two neighbours. Each gate then gets a recipe, which says what its wells do.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Annotated, ClassVar

from pydantic import BeforeValidator, Field, field_validator

from trapctl.errors import InputError, located
from trapctl.files.spec import Count, Positive, Real, Spec, listed
from trapctl.ramps.motion import Path
from trapctl.recipes.context import DEFAULT_SIGMA, LayerContext
from trapctl.recipes.ways import Ways
from trapctl.schedule.wells import Well, wells_of
from trapctl.units import US

if TYPE_CHECKING:
    from trapctl.recipes.recipe import Recipe

MAX_RAMP_US = 1e4
"""The longest ramp or transport. It is half a million samples at 50 MS/s."""
Frequency = Annotated[Positive, Field(le=1e3)]
"""In MHz."""
Place = Annotated[Real, Field(ge=-1e5, le=1e5)]
"""In µm."""


@dataclass(frozen=True)
class Routing:
    """What a step is told when it is turned into gates."""

    number: int
    """The step's place in the program, counted from 1."""
    wells: tuple[Well, ...]
    """The wells as the steps before have left them."""
    is_tuned: bool
    """Whether the program's method is "tuned"."""
    ways: Ways
    """The zones of the chip, and the paths between its places."""

    def separate_wells(self, ions: tuple[int, ...]) -> list[Well]:
        """The well of each of `ions`. Two ions that share a well are refused."""
        wells = wells_of(ions, self.wells)
        for well in wells:
            together = [ion for ion in ions if ion in well.ions]
            if len(together) > 1:
                raise InputError(
                    f"ions {together[0]} and {together[1]} share a well, and this gate acts "
                    "between wells. Split them first."
                )
        return wells


@dataclass(frozen=True)
class RoutedGate:
    """A step that needs no more routing. Gates that differ only in their `number` are equal."""

    number: int = field(compare=False)
    """The place in the program of the step that the gate comes from, counted from 1."""
    step: "Step"
    modes: tuple[int, ...]
    """The computing modes on which the gate acts."""
    unitary: tuple[tuple[complex, ...], ...] | None = None
    """What a tuned gate between two wells does to their operators (a, b)."""
    wells: tuple[Well, ...] = ()
    """The wells that a move, a rotation, a merge or a split leaves."""
    paths: tuple[Path, ...] = ()
    """The path of each of those wells, if they stay whole. Its duration is yet to be chosen."""
    normal_modes: tuple[bool, bool] = (False, False)
    """Whether a gate between two wells finds the states, and whether it leaves them, in the normal
    modes of the idle pair rather than in each ion's own mode."""
    off_beat: bool = False
    """Whether the gate may choose the length of its layer, though later layers then start at other
    phases of the beats between idle ions."""

    @property
    def mixes(self) -> bool:
        """Whether any phonons pass between two wells."""
        return self.unitary is not None and abs(self.unitary[0][1]) > 1e-9

    @property
    def asked_time(self) -> float | None:
        """The time of a ramp or a transport, in seconds, if the user has set it."""
        key = self.step.time_key
        asked: float | None = getattr(self.step, key) if key else None
        return asked and asked * US

    def slowed(self, time: float) -> "RoutedGate":
        """This gate, with any time that the user has set raised to at least `time`."""
        if self.asked_time is None or self.asked_time >= time:
            return self
        return self.with_keys({str(self.step.time_key): time / US})

    def with_keys(self, keys: Mapping[str, object]) -> "RoutedGate":
        """This gate, with other values for some `keys` of its step."""
        return replace(self, step=self.step.model_copy(update=keys))


class Step(Spec):
    """One `[[step]]` table. A kind of step adds its keys, and says how it is routed and played."""

    gate: str
    with_previous: bool = False
    """Whether the step starts together with the step before it."""

    time_key: ClassVar[str | None] = None
    """The key with which the user sets how fast the step is played."""
    strength_key: ClassVar[str | None] = None
    """The key that the voltages of a resonant drive are proportional to."""
    frame_harmonic: ClassVar[int] = 0
    """The n for which the waveform depends on exp(inφ), where φ is the phase of the first mode's
    rotating frame. A layer that recurs is reused only where those agree."""
    too_fast_advice: ClassVar[str] = ""
    """What to tell the user if no longer time makes the step playable."""

    @property
    def busy_ions(self) -> tuple[int, ...]:
        """The ions that can take no other step at the same time."""
        return ()

    @property
    def travels(self) -> bool:
        """Whether the step takes ions to another place, if only for a while."""
        return False

    @property
    def is_compact(self) -> bool:
        """Whether the step sets its phases within its own ramps."""
        return False

    @property
    def named_omega(self) -> float | None:
        """The frequency to which the step takes its modes, if the user has named one."""
        return None

    def _gates(self, routing: Routing) -> Iterator[RoutedGate]:
        """Turn the step into gates, in order of time."""
        raise NotImplementedError

    def _recipe(self, gate: RoutedGate, context: LayerContext) -> "Recipe":
        """Say how one of the step's gates is played."""
        raise NotImplementedError

    @staticmethod
    def _recipes(gates: Sequence[RoutedGate], context: LayerContext) -> Iterator["Recipe"]:
        """Say how `gates` are played side by side. Steps that must agree override this."""
        for gate in gates:
            with located(f"step {gate.number}"):
                yield gate.step._recipe(gate, context)


def gates_of(step: Step, routing: Routing) -> list[RoutedGate]:
    """Turn `step` into gates on one well or on two neighbours, in order of time."""
    return list(step._gates(routing))


def recipes_for(gates: Sequence[RoutedGate], context: LayerContext) -> tuple["Recipe", ...]:
    """The recipe of each of the `gates` of one layer.

    Gates whose steps share one `Step._recipes`, as moves, merges and splits do, go to it together.
    """
    recipes: dict[int, Recipe] = {}
    for write in dict.fromkeys(gate.step._recipes for gate in gates):
        places = [place for place, gate in enumerate(gates) if gate.step._recipes is write]
        recipes |= zip(places, write([gates[place] for place in places], context), strict=True)
    return tuple(recipes[place] for place in range(len(gates)))


class IonStep(Step):
    """A step on some ions. Unless it routes itself otherwise, it acts on the well of each."""

    ions: Annotated[tuple[Count, ...], Field(min_length=1), BeforeValidator(listed)]
    """The numbers of the ions on which the step acts, counted from 0."""
    settle_us: Positive | None = Field(None, le=MAX_RAMP_US)
    """The longest wait for the filters after the step. By default they settle fully."""

    @field_validator("ions")
    @classmethod
    def _are_distinct(cls, ions: tuple[int, ...]) -> tuple[int, ...]:
        if len(set(ions)) < len(ions):
            raise ValueError("an ion is listed twice")
        return ions

    @property
    def busy_ions(self) -> tuple[int, ...]:
        return self.ions

    def _gates(self, routing: Routing) -> Iterator[RoutedGate]:
        for well in wells_of(self.ions, routing.wells):
            alone = self.model_copy(update={"ions": well.ions[:1]})
            yield RoutedGate(routing.number, alone, well.modes[:1])


class RampedStep(IonStep):
    """A step that is played by ramping the frequencies of wells."""

    ramp_us: Positive | None = Field(None, le=MAX_RAMP_US)
    """The length of one ramp. By default it suits the change of frequency and the hardware."""
    sigma: Positive = Field(DEFAULT_SIGMA, le=100)
    """The steepness of the erf profile, which only `method = "paper"` plays."""

    time_key = "ramp_us"
