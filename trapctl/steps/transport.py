"""The base of the steps that carry wells through the RF's channels."""

from collections.abc import Iterator, Sequence
from typing import Annotated

from pydantic import BeforeValidator, Field

from trapctl.files.spec import Positive, listed
from trapctl.ramps.motion import Path
from trapctl.recipes.context import LayerContext
from trapctl.recipes.recipe import Recipe
from trapctl.recipes.step import MAX_RAMP_US, IonStep, Place, RoutedGate, Routing
from trapctl.recipes.transport import Arrival, transport_recipes
from trapctl.recipes.ways import Ways
from trapctl.schedule.wells import Well, wells_of

Places = Annotated[tuple[Place, ...], Field(min_length=1), BeforeValidator(listed)]


class TransportStep(IonStep):
    """A step that takes its ions to other wells."""

    duration_us: Positive | None = Field(None, le=MAX_RAMP_US)
    """How long the ions travel. By default as briefly as the hardware allows."""

    time_key = "duration_us"

    @property
    def travels(self) -> bool:
        return True

    def _new_wells(self, wells: Sequence[Well]) -> list[Well]:
        """The wells that hold the step's ions afterwards, given all `wells` before the step."""
        raise NotImplementedError

    def _arrival(self, gate: RoutedGate, context: LayerContext) -> Arrival:
        """Describe the wells in which `gate` ends.

        They come with their frequencies, and with places that are easier to reach, from which a
        refusal looks for the nearest that work.
        """
        raise NotImplementedError

    def _gates(self, routing: Routing) -> Iterator[RoutedGate]:
        wells = tuple(self._new_wells(routing.wells))
        modes = tuple(mode for well in wells for mode in well.modes)
        yield RoutedGate(routing.number, self, modes, wells=wells)

    @staticmethod
    def _recipes(gates: Sequence[RoutedGate], context: LayerContext) -> Iterator[Recipe]:
        """Plan a layer's transports together, since their wells may make room for each other."""
        arrivals = []
        for gate in gates:
            assert isinstance(gate.step, TransportStep)
            arrivals.append(gate.step._arrival(gate, context))
        return transport_recipes(arrivals, context)


class PathStep(TransportStep):
    """A transport that keeps each well whole, and at its frequency."""

    def _paths(self, wells: Sequence[Well], ways: Ways) -> dict[Well, Path]:
        """The path of each of the present `wells` that holds the step's ions."""
        raise NotImplementedError

    def _arrival(self, gate: RoutedGate, context: LayerContext) -> Arrival:
        omega = [context.start.omega[well.modes[0]] for well in gate.wells]
        return Arrival(gate, omega, wells_of(self.ions, context.start.wells))

    def _gates(self, routing: Routing) -> Iterator[RoutedGate]:
        paths = self._paths(routing.wells, routing.ways)
        wells = tuple(well.at(path.end) for well, path in paths.items())
        modes = tuple(mode for well in wells for mode in well.modes)
        yield RoutedGate(routing.number, self, modes, wells=wells, paths=tuple(paths.values()))
