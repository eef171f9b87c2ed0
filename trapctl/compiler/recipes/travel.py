"""Recipes for wells that move, merge or split, and for wells that are left alone."""

from dataclasses import dataclass, replace
from math import tau
from typing import Self

import numpy as np
from scipy.linalg import polar

from trapctl.arrays import Floats
from trapctl.compiler.recipes.places import farthest_held
from trapctl.compiler.recipes.recipe import Recipe, Trap
from trapctl.compiler.routing import Gate
from trapctl.compiler.timing import Timing
from trapctl.errors import InputError, UnreachableError
from trapctl.gaussian.maps import AffineMap
from trapctl.program.program import Program
from trapctl.program.steps import Merge, Move, Split, Wait
from trapctl.ramps.motion import Transport
from trapctl.ramps.profiles import SmoothRamp
from trapctl.schedule.layers import Layer, Track
from trapctl.schedule.regrouping import wells_of
from trapctl.schedule.wells import Configuration, Well, starting_configuration
from trapctl.units import ANGULAR_MHZ, UM, US

_REGROUPING_PERIODS = 16
"""By default a merge or a split lasts at least so many periods of the softest mode."""
_WIDE_APART = 60 * UM
"""If a split is too narrow, a wider one is sought from this distance down."""
_DRAFT_TIME = 100 * US
"""Any time serves to find out how long a journey should take."""


@dataclass(frozen=True)
class Journey(Recipe):
    """Wells travel along the RF null. Their closing phase gates are played on the way."""

    paths: tuple[Track, ...]

    @property
    def end(self) -> float:
        return max((track.end for track in self.paths), default=self.start)

    @property
    def ready(self) -> float:
        return self.start

    def tracks(self, finish: float) -> list[Track]:
        return list(self.paths)


@dataclass(frozen=True)
class Regrouping(Journey):
    """A merge or a split. The modes turn into the new wells' modes as they will.

    That mixing is then recorded as the gate. What is judged is all that goes beyond a passive map.
    """

    @property
    def takes_phases(self) -> bool:
        return False

    def played(self, gate: AffineMap) -> Self:
        return replace(self, wanted=AffineMap.from_ladder(polar(gate.ladder()[0])[0]))


@dataclass(frozen=True)
class FreeWait(Recipe):
    """Nothing is played, and the gate is whatever the coupled modes then do by themselves."""

    @property
    def takes_phases(self) -> bool:
        return False


def journey(
    gate: Gate, configuration: Configuration, trap: Trap, timing: Timing, program: Program
) -> Journey:
    """The recipe of a move, merge or split `gate` of `program`, from `configuration`.

    It keeps to `timing` in `trap`.
    """
    assert isinstance(gate.step, Move | Merge | Split)
    leaving = wells_of(gate.step.ions, configuration.wells)
    arrival = configuration.with_wells(gate.wells)
    firsts = [well.modes[0] for well in gate.wells]
    arrival = arrival.with_omega(firsts, _new_omegas(gate, configuration, trap, program))
    _check_arrival(gate, leaving, arrival, trap)
    arrival = trap.completed(arrival)
    if isinstance(gate.step, Move):
        ends = {new.modes[0]: (old.z, new.z) for old, new in zip(leaving, gate.wells, strict=True)}
        kind, ramped, least = Journey, gate.modes[:0], 0.0
    else:
        places = np.array([trap.ion_places(configuration), trap.ion_places(arrival)])
        pieces = max(leaving, list(gate.wells), key=len)
        ends = {
            piece.modes[0]: tuple(places[:, piece.ions].mean(axis=1).tolist()) for piece in pieces
        }
        softest = min(trap.softest(configuration), trap.softest(arrival))
        kind, ramped, least = Regrouping, gate.modes, _REGROUPING_PERIODS * tau / softest

    def tracks(start: float, time: float) -> tuple[Track, ...]:
        before, after = configuration.omega, arrival.omega
        paths = [Track(m, start, Transport(*z, time)) for m, z in ends.items() if z[0] != z[1]]
        return (*paths, *(Track(m, start, SmoothRamp(before[m], after[m], time)) for m in ramped))

    time = gate.ramp or max(least, timing.journey, timing.ramp)
    if not gate.ramp and (draft := tracks(0.0, _DRAFT_TIME)):
        time = max(
            time, trap.journey_time(Layer.between(configuration, arrival, _DRAFT_TIME, draft))
        )
    return kind(
        gate, timing.opening, AffineMap.identity(len(gate.modes)), tracks(timing.opening, time)
    )


def free_wait(gate: Gate, configuration: Configuration, trap: Trap, frames: Floats) -> FreeWait:
    """The recipe of a free wait `gate` in `configuration` and `trap`, begun in `frames` (M,)."""
    assert isinstance(gate.step, Wait)
    omega, time = np.array(configuration.omega), trap.timing.rounded(gate.step.duration_us * US)
    squares, modes = np.linalg.eigh(np.diag(omega**2) + trap.coupling(configuration))
    unitary = modes * np.exp(-1j * np.sqrt(squares) * time) @ modes.T
    rotating = np.exp(1j * (frames + omega * time))[:, None] * unitary * np.exp(-1j * frames)
    return FreeWait(gate, 0.0, AffineMap.from_ladder(rotating))


def _new_omegas(
    gate: Gate, configuration: Configuration, trap: Trap, program: Program
) -> list[float]:
    """The memory frequency of each well that `gate` leaves."""
    step = gate.step
    if not isinstance(step, Merge | Split):
        return [configuration.omega[well.modes[0]] for well in gate.wells]
    if isinstance(step, Split) and step.frequency_mhz:
        given = dict(zip(step.ions, step.frequency_mhz, strict=True))
        return [float(np.mean([given[i] for i in well.ions])) * ANGULAR_MHZ for well in gate.wells]
    if isinstance(step, Merge) and step.frequency_mhz:
        return [step.frequency_mhz * ANGULAR_MHZ]
    source = configuration if isinstance(step, Merge) else starting_configuration(program)
    return [_inherited(well, source, trap, program) for well in gate.wells]


def _inherited(well: Well, source: Configuration, trap: Trap, program: Program) -> float:
    """The mean ω that the ions of `well` have in `source`.

    Of mixed species the heaviest count, since a potential that holds those holds the lighter too.
    """
    masses = {ion: program.isotopes[ion].mass for ion in well.ions}
    heaviest = [ion for ion, mass in masses.items() if mass == max(masses.values())]
    homes = wells_of(heaviest, source.wells)
    return float(
        np.mean([trap.carried_omega(w, source.omega[w.modes[0]], well.ions) for w in homes])
    )


def _check_arrival(gate: Gate, leaving: list[Well], arrival: Configuration, trap: Trap) -> None:
    """Refuse unless `trap` holds `arrival`, to which `gate` takes the wells `leaving`."""
    try:
        trap.check_way(arrival, arrival)
    except (InputError, UnreachableError) as error:
        asked = np.array([well.z for well in gate.wells])
        if isinstance(gate.step, Split):
            easy = asked.mean() + (asked - asked.mean()) * _WIDE_APART / np.diff(asked).min()
        elif isinstance(gate.step, Merge):
            easy = np.array([np.mean([well.z for well in leaving])])
        else:
            easy = np.array([well.z for well in leaving])
        wells = [replace(well, z=z) for well, z in zip(gate.wells, easy.tolist(), strict=True)]
        held, advice = farthest_held(trap, arrival.with_wells(wells), arrival), ""
        if held:
            advice = f" The wells can be held as far as z = {_places(gate, held)} µm."
        raise UnreachableError(f"at z = {_places(gate, arrival)} µm, {error}{advice}") from None


def _places(gate: Gate, configuration: Configuration) -> str:
    """Where the wells of `gate` are in `configuration`, in µm."""
    wells = (configuration.mode_wells[well.modes[0]] for well in gate.wells)
    return " and ".join(f"{well.z / UM:zg}" for well in wells)
