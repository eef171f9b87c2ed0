"""The gates, the frequencies and the places of a program, as far as a calibration cares."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from math import ceil
from typing import NamedTuple

import numpy as np

from trapctl import Program
from trapctl.arrays import Floats
from trapctl.compiler.pipeline import planned_layers
from trapctl.compiler.scheduling import ideal_schedule
from trapctl.model.apparatus import Apparatus
from trapctl.model.journeys import legs_of
from trapctl.program.steps import Beamsplitter
from trapctl.schedule.layers import Layer, Operation
from trapctl.schedule.wells import Configuration
from trapctl.setup.trim import LONG_HOLD
from trapctl.units import ANGULAR_HZ, ANGULAR_KHZ, ANGULAR_MHZ
from trapctl_calibration.places import Place, Station, place_of, restarted, stations_on

SPLIT = 15 * ANGULAR_KHZ
"""Moved this far to either side of their gate frequency, two ions can be measured apart."""
_SPLIT_IN_KAPPAS = 8
"""Close ions are moved by this many hopping rates."""
_SAME_HOLD = 50 * ANGULAR_HZ
_STATIONS_A_GATE = 16


class Rest(NamedTuple):
    """The wells at `place`, with the frequencies `omega` (W,)."""

    place: Place
    omega: tuple[float, ...]

    @classmethod
    def of(cls, configuration: Configuration) -> "Rest":
        z = np.array([well.z for well in configuration.wells])
        return cls(place_of(z), configuration.well_omega)


@dataclass(frozen=True)
class Gate:
    """Two lone ions that come from `idle`, and meet at `gate_omega` with the wells at `place`."""

    ions: tuple[int, int]
    wells: tuple[int, int]
    gate_omega: float
    idle: Rest
    place: Place
    kappa: float
    """About their hopping rate there."""
    ramp_us: float | None
    distance_um: float | None

    def split(self, sign: int) -> Floats:
        """The frequencies (W,) of the hold, with the two ions moved apart one way or the other."""
        omega, by = np.array(self.idle.omega), max(SPLIT, _SPLIT_IN_KAPPAS * self.kappa)
        omega[list(self.wells)] = self.gate_omega + sign * by * np.array([1, -1])
        return omega

    def reversed(self) -> "Gate":
        """The same with its ions in the other order."""
        return replace(
            self, ions=(self.ions[1], self.ions[0]), wells=(self.wells[1], self.wells[0])
        )

    def alone(self, program: Program) -> Program:
        """A bare 50:50 beamsplitter: one ramp, one hold and one ramp back."""
        step = Beamsplitter(
            ions=self.ions,
            gate_frequency_mhz=self.gate_omega / ANGULAR_MHZ,
            ramp_us=self.ramp_us,
            distance_um=self.distance_um,
        )
        bare = {"method": "tuned", "phases": "tracked", "c3po": False, "steps": (step,)}
        memory = [omega / ANGULAR_MHZ for omega in self.idle.omega]
        return restarted(program, self.idle.place, memory).model_copy(update=bare)


@dataclass(frozen=True)
class Visits:
    """Where a program takes its ions, apart from where they start."""

    gates: tuple[Gate, ...]
    """Each pair of ions once for each frequency and place at which it meets."""
    memories: tuple[Rest, ...]
    """After each lasting change of a frequency."""
    rests: tuple[Rest, ...]
    """After each lasting change of a frequency or a place."""
    holds: tuple[Rest, ...]
    """Wherever the ions idle or rest for long, or meet for one gate alone."""
    stations: tuple[Station, ...]
    routes: int
    """The number of distinct moves, merges, splits, and ways to and from a close gate."""

    @property
    def travel(self) -> int:
        """How many gates' worth of shots the stations and the routes need."""
        readings = sum(len(station.moved) for station in self.stations)
        return max(ceil(self.routes / 2), ceil(readings / _STATIONS_A_GATE))

    def at(self, home: Place) -> "Visits":
        """Those that leave all wells at `home`."""
        gates = tuple(gate for gate in self.gates if gate.place == gate.idle.place == home)
        memories, rests, holds = (
            tuple(rest for rest in every if rest.place == home)
            for every in (self.memories, self.rests, self.holds)
        )
        return Visits(gates, memories, rests, holds, (), 0)


def visits_of(program: Program, nominal: Apparatus) -> Visits:
    """Those of `program` in the lab `nominal`. Only the wells that it starts with can rest."""
    every = planned_layers(program, nominal) if program.travels else ideal_schedule(program).layers
    groups = nominal.start.groups
    layers = [layer for layer in every if layer.start.groups == layer.end.groups == groups]
    gates: dict[object, Gate] = {}
    for layer in layers:
        for operation in layer.operations:
            if gate := _gate(program, layer, operation):
                key = frozenset(gate.ions), round(gate.gate_omega / ANGULAR_KHZ), gate.place
                gates.setdefault(key, gate)
    ends = [nominal.start, *(layer.end for layer in every if layer.end.groups == groups)]
    rests = list(dict.fromkeys(map(Rest.of, ends)))
    memories = [rest for before, rest in pairwise(rests) if rest.omega != before.omega]
    meetings = (Rest(gate.place, tuple(gate.split(0).tolist())) for gate in gates.values())
    holds = distinct([*rests, *meetings, *(rest for one in layers for rest in _long_rests(one))])
    routes = {leg.route for layer in every for leg in legs_of(layer)}
    stations = stations_on(every, nominal) if program.travels else ()
    return Visits(
        tuple(gates.values()), tuple(memories), tuple(rests[1:]), holds, stations, len(routes)
    )


def distinct(rests: Iterable[Rest]) -> tuple[Rest, ...]:
    """Those of `rests` that differ from all before them by more than tuning would."""
    kept: list[Rest] = []
    for rest in rests:
        here = (other.omega for other in kept if other.place == rest.place)
        if all(np.abs(np.subtract(rest.omega, omega)).max() > _SAME_HOLD for omega in here):
            kept.append(rest)
    return tuple(kept)


def _gate(program: Program, layer: Layer, operation: Operation) -> Gate | None:
    """An `operation` of `layer`, if it is a beamsplitter or a swap between lone ions."""
    wells = [layer.start.mode_wells[mode] for mode in operation.modes]
    step = program.steps[operation.step - 1]
    if len(wells) != 2 or any(len(well.ions) > 1 for well in wells):
        return None
    if not hasattr(step, "distance_um") or (time := meeting_time(layer, operation.modes)) is None:
        return None
    modes, times = list(operation.modes), np.array([time])
    omega = np.sqrt(layer.omega_squared(times)[0, modes]).mean()
    x, z = layer.start.places.T.copy()
    z[modes] = layer.z(times)[0, modes]
    first, second = layer.ions_of(operation)
    distance = np.hypot(np.ptp(x[modes]), np.ptp(z[modes]))
    return Gate(
        (first, second),
        (layer.start.wells.index(wells[0]), layer.start.wells.index(wells[1])),
        round(omega / ANGULAR_KHZ) * ANGULAR_KHZ,
        Rest.of(layer.start),
        place_of(z[[well.modes[0] for well in layer.start.wells]]),
        program.isotopes[first].coulomb_strength / (omega * distance**3),
        getattr(step, "ramp_us", None),
        step.distance_um,
    )


def _long_rests(layer: Layer) -> Iterator[Rest]:
    """Wherever nothing changes for long."""
    firsts, tracks = [well.modes[0] for well in layer.start.wells], layer.tracks
    for start, end in _spans(layer, range(len(layer.omega))):
        middle = np.array([(start + end) / 2])
        if end - start > LONG_HOLD and not any(t.start < middle < t.end for t in tracks):
            omega = np.sqrt(layer.omega_squared(middle)[0, firsts])
            yield Rest(place_of(layer.z(middle)[0, firsts]), tuple(omega.tolist()))


def meeting_time(layer: Layer, modes: Sequence[int]) -> float | None:
    """The middle of the longest span in which two `modes` are resonant, to the kilohertz."""
    for start, end in sorted(_spans(layer, modes), key=lambda span: span[0] - span[1]):
        omega = np.sqrt(layer.omega_squared(np.array([(start + end) / 2]))[0, list(modes)])
        if np.ptp(omega) < ANGULAR_KHZ:
            return (start + end) / 2
    return None


def _spans(layer: Layer, modes: Sequence[int]) -> Iterable[tuple[float, float]]:
    """The `layer`, cut wherever a track of one of `modes` starts or ends."""
    edges = (time for t in layer.tracks if t.mode in modes for time in (t.start, t.end))
    return pairwise(sorted({0.0, layer.duration, *edges}))
