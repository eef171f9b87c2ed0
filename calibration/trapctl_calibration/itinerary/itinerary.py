"""The gates, the frequencies and the places of a program that a calibration has to measure."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from math import acos, ceil, pi, tau
from typing import Any, NamedTuple

import numpy as np

from trapctl import Program
from trapctl.arrays import Floats
from trapctl.model.apparatus import Apparatus
from trapctl.model.trims import transports_in
from trapctl.program import Beamsplitter
from trapctl.schedule.layers import Layer, Operation
from trapctl.schedule.wells import Configuration
from trapctl.setup.trim import LONG_HOLD, GateTrim
from trapctl.units import ANGULAR_HZ, ANGULAR_KHZ, ANGULAR_MHZ
from trapctl_calibration.compiling import SlowTransports
from trapctl_calibration.itinerary.placements import Placement, placement_of, starting_at
from trapctl_calibration.itinerary.waypoints import Waypoint, waypoints_on

_SPLITTING = 15 * ANGULAR_KHZ
"""Tuned this far to either side of their gate frequency, two ions can be measured apart."""
_SPLITTING_IN_KAPPAS = 8
"""Close ions are tuned apart by this many hopping rates each, which mixes their modes by 0.1 %."""
_SAME_HOLD = 50 * ANGULAR_HZ
"""Holds whose frequencies are this close differ only by tuning, and can share a row of codes."""
_BRIEF_ANGLE = 0.2 * tau
"""A gate is brief if its ions could turn by this angle 2θ in a ramp and the filters' settling time.
Its shortest hold would then leave no room for a fringe of holds a quarter turn apart."""
_READINGS_A_GATE = 16
"""Locating an ion at so many waypoints takes as many shots as trimming one gate."""


class WellSetting(NamedTuple):
    """The wells at rest in a placement, with the frequencies `omega` (W,)."""

    placement: Placement
    omega: tuple[float, ...]

    @classmethod
    def of(cls, configuration: Configuration) -> "WellSetting":
        """The setting of the wells of `configuration`."""
        placement = placement_of(well.pose for well in configuration.wells)
        return cls(placement, configuration.well_omega)


@dataclass(frozen=True)
class GateToTrim:
    """A beamsplitter or a swap between two lone ions."""

    ions: tuple[int, int]
    wells: tuple[int, int]
    gate_omega: float
    """The frequency at which the ions meet, rounded to a kilohertz."""
    idle: WellSetting
    """The setting of all wells before the gate."""
    placement: Placement
    """Where all wells are during the hold."""
    kappa: float
    """The size of the hopping rate in the hold, as the compiler planned it, in rad/s."""
    is_brief: bool
    """Whether it has no hold to speak of, so that it has to be measured from end to end."""
    thetas: tuple[float, ...]
    """The least and the greatest mixing angle with which the program plays it, or its only one."""
    keys: dict[str, Any]
    """The keys of the program's step that say how the gate is played."""

    @property
    def travels(self) -> bool:
        """Whether the wells come closer for the gate."""
        return self.placement != self.idle.placement

    def untrimmed(self, home: Placement) -> GateTrim:
        """The gate's trim before anything is measured, in a lab whose wells start at `home`."""
        first, second = (self.placement[well].z for well in self.wells)
        is_at_home = self.placement == self.idle.placement == home
        return GateTrim(self.ions, self.gate_omega, z=None if is_at_home else (first, second))

    def split(self, sign: int) -> Floats:
        """The frequencies (W,) of the hold, with the two ions tuned apart.

        The first ion is the higher for a `sign` of 1, and the lower for −1. For 0 they are equal.
        """
        omega = np.array(self.idle.omega)
        splitting = max(_SPLITTING, _SPLITTING_IN_KAPPAS * self.kappa)
        omega[list(self.wells)] = self.gate_omega + sign * splitting * np.array([1, -1])
        return omega

    def reversed(self) -> "GateToTrim":
        """This gate with its ions in the other order."""
        return replace(
            self, ions=(self.ions[1], self.ions[0]), wells=(self.wells[1], self.wells[0])
        )

    def alone(self, program: Program, theta: float) -> Program:
        """The ions of `program` with this gate alone, as a beamsplitter of the angle `theta`."""
        frequency_mhz = self.gate_omega / ANGULAR_MHZ
        step = Beamsplitter(
            ions=self.ions, theta_pi=theta / pi, gate_frequency_mhz=frequency_mhz, **self.keys
        )
        alone = {"method": "tuned", "c3po": False, "steps": (step,)}
        memory_mhz = [omega / ANGULAR_MHZ for omega in self.idle.omega]
        return starting_at(program, self.idle.placement, memory_mhz).model_copy(update=alone)


@dataclass(frozen=True)
class Itinerary:
    """What a program asks of the trap, beyond holding its ions where they start."""

    gates: tuple[GateToTrim, ...]
    """Each pair of ions, once for each frequency and placement at which it meets."""
    idle_settings: tuple[WellSetting, ...]
    """The settings in which the ions idle after each lasting change of a frequency or a place."""
    retunings: tuple[WellSetting, ...]
    """The idle settings that follow a change of frequency."""
    holds: tuple[WellSetting, ...]
    """Every setting that is held for long: the start, the idle settings, and those inside gates."""
    waypoints: tuple[Waypoint, ...]
    transports: int
    """The number of distinct moves, merges and splits, and of ways to and from a close gate."""

    @property
    def held_gates(self) -> list[GateToTrim]:
        """The gates that do their work in a steady hold."""
        return [gate for gate in self.gates if not gate.is_brief]

    @property
    def brief_gates(self) -> list[GateToTrim]:
        """The gates that have to be measured from end to end."""
        return [gate for gate in self.gates if gate.is_brief]

    @property
    def travel_effort(self) -> int:
        """How many gates' worth of shots the waypoints and the transports need."""
        readings = sum(len(waypoint.moved) for waypoint in self.waypoints)
        return max(ceil(self.transports / 2), ceil(readings / _READINGS_A_GATE))

    def without_travel(self, home: Placement) -> "Itinerary":
        """The part of this itinerary that leaves all wells at `home`."""
        gates = tuple(gate for gate in self.gates if gate.placement == gate.idle.placement == home)
        idle_settings, retunings, holds = (
            tuple(setting for setting in settings if setting.placement == home)
            for settings in (self.idle_settings, self.retunings, self.holds)
        )
        return Itinerary(gates, idle_settings, retunings, holds, waypoints=(), transports=0)


def itinerary_of(program: Program, nominal: Apparatus) -> Itinerary:
    """List what `program` asks of the error-free lab `nominal`.

    Gates and settings count only while the ions are grouped into the wells that they start in.
    """
    transports, groups = SlowTransports(nominal), nominal.start.groups
    every_layer = transports.layers(program)
    layers = [layer for layer in every_layer if layer.start.groups == layer.end.groups == groups]
    gates: dict[object, GateToTrim] = {}
    for layer in layers:
        for operation in layer.operations:
            if gate := _gate_to_trim(program, layer, operation, transports.settling_time):
                key = frozenset(gate.ions), gate.gate_omega, gate.placement
                first = gates.setdefault(key, gate)
                thetas = sorted({*first.thetas, *gate.thetas})
                gates[key] = replace(first, thetas=tuple(dict.fromkeys([thetas[0], thetas[-1]])))

    ends = [nominal.start, *(layer.end for layer in every_layer if layer.end.groups == groups)]
    idle = list(dict.fromkeys(map(WellSetting.of, ends)))
    retunings = [after for before, after in pairwise(idle) if after.omega != before.omega]
    held = [gate for gate in gates.values() if not gate.is_brief]
    meetings = [WellSetting(gate.placement, tuple(gate.split(0).tolist())) for gate in held]
    brief = {gate.placement for gate in gates.values() if gate.is_brief and gate.travels}
    long_holds = [
        one for layer in layers for one in _long_holds(layer) if one.placement not in brief
    ]
    routes = {transport.route for layer in every_layer for transport in transports_in(layer)}
    return Itinerary(
        gates=tuple(gates.values()),
        idle_settings=tuple(idle[1:]),
        retunings=tuple(retunings),
        holds=distinct([*idle, *meetings, *long_holds]),
        waypoints=waypoints_on(every_layer, transports) if program.travels else (),
        transports=len(routes),
    )


def distinct(settings: Iterable[WellSetting]) -> tuple[WellSetting, ...]:
    """Keep those `settings` that differ from all before them by more than tuning would."""
    kept: list[WellSetting] = []
    for setting in settings:
        here = (other.omega for other in kept if other.placement == setting.placement)
        if all(np.abs(np.subtract(setting.omega, omega)).max() > _SAME_HOLD for omega in here):
            kept.append(setting)
    return tuple(kept)


def _gate_to_trim(
    program: Program, layer: Layer, operation: Operation, settling_time: float
) -> GateToTrim | None:
    """Describe an `operation` of `layer`, if it passes phonons between two lone ions.

    A gate is tried in a program of its own, which cannot start with a well that has turned. Gates
    that come after a turn are therefore left to the model.
    """
    meeting = operation.meeting
    wells = [layer.start.mode_wells[mode] for mode in operation.modes]
    if meeting is None or any(len(well.ions) > 1 for well in wells):
        return None
    if any(well.heading for well in layer.start.wells):
        return None
    first, second = (layer.start.wells.index(well) for well in wells)
    poses = [well.pose for well in layer.start.wells]
    poses[first], poses[second] = meeting.poses
    step = program.steps[operation.step - 1]
    return GateToTrim(
        ions=(wells[0].ions[0], wells[1].ions[0]),
        wells=(first, second),
        gate_omega=round(meeting.omega / ANGULAR_KHZ) * ANGULAR_KHZ,
        idle=WellSetting.of(layer.start),
        placement=placement_of(poses),
        kappa=abs(meeting.kappa),
        is_brief=abs(meeting.kappa) * (meeting.ramp + settling_time) > _BRIEF_ANGLE,
        thetas=(round(acos(min(abs(operation.map.ladder()[0][0, 0]), 1.0)) / pi, 6) * pi,),
        keys=step.model_dump(include={"ramp_us", "sigma", "distance_um", "compact", "settle_us"}),
    )


def _long_holds(layer: Layer) -> Iterator[WellSetting]:
    """The settings in `layer` during which nothing changes for long."""
    first_modes = [well.modes[0] for well in layer.start.wells]
    edges = {time for track in layer.tracks for time in (track.start, track.end)}
    for start, end in pairwise(sorted({0.0, layer.duration, *edges})):
        middle = np.array([(start + end) / 2])
        if end - start > LONG_HOLD and not any(t.start < middle < t.end for t in layer.tracks):
            omega = np.sqrt(layer.omega_squared(middle)[0, first_modes])
            placement = placement_of(layer.poses(middle)[0, first_modes])
            yield WellSetting(placement, tuple(omega.tolist()))
