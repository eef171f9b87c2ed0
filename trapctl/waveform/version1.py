"""Version 1 of the record, frozen. It knows lone ions of one species that stay where they are.

A controller of that release refuses any other key, so every waveform that fits is written this way.
"""

from dataclasses import dataclass
from typing import Annotated

from pydantic import Field

from trapctl.files.spec import Spec
from trapctl.program.program import Program
from trapctl.ramps.profiles import Profile
from trapctl.schedule import layers
from trapctl.schedule.wells import starting_configuration

_PROGRAM_KEYS = {"version", "species", "method", "phases", "c3po", "cancel_kerr", "ion", "step"}
_ION_KEYS = {"z_um", "x_um", "frequency_mhz", "direction", "state"}
_RAMPED = {"gate", "with_previous", "ions", "ramp_us", "sigma"}
_STEP_KEYS = {
    "beamsplitter": {*_RAMPED, "gate_frequency_mhz", "theta_pi"},
    "swap": {*_RAMPED, "gate_frequency_mhz"},
    "phase": {*_RAMPED, "phi_pi"},
    "squeeze": {*_RAMPED, "r", "phi_pi"},
    "frequency": {*_RAMPED, "frequency_mhz"},
    "interferometer": {*_RAMPED, "unitary"},
    "table": {"gate", "with_previous", "ions", "time_us", "frequency_mhz", "b"},
    "wait": {"gate", "with_previous", "duration_us"},
}


@dataclass(frozen=True)
class _Move:
    ion: int
    start: float
    profile: Annotated[Profile, Field(discriminator="kind")]


@dataclass(frozen=True)
class _Operation:
    step: int
    gate: str
    ions: tuple[int, ...]
    matrix: tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class _Layer:
    duration: float
    omega: tuple[float, ...]
    omega_end: tuple[float, ...]
    moves: tuple[_Move, ...]
    operations: tuple[_Operation, ...]
    tracked: tuple[float, ...]


@dataclass(frozen=True)
class _Schedule:
    layers: tuple[_Layer, ...]


class Record(Spec):
    """All but the codes of a waveform."""

    program: Program
    schedule: _Schedule
    setup_fingerprint: str
    warnings: tuple[str, ...]


def fits(program: Program) -> bool:
    """Whether `program` says nothing that version 1 cannot."""
    keys = program.to_dict()
    return (
        keys.keys() <= _PROGRAM_KEYS
        and all(ion.keys() <= _ION_KEYS for ion in keys["ion"])
        and all(step.keys() <= _STEP_KEYS.get(step["gate"], set()) for step in keys["step"])
    )


def stored(schedule: layers.Schedule) -> _Schedule:
    """The `schedule` of a program that `fits`, as version 1 has it."""
    return _Schedule(
        tuple(
            _Layer(
                layer.duration,
                layer.omega,
                layer.omega_end,
                tuple(_Move(track.mode, track.start, profile) for track, profile in layer.ramps()),
                tuple(_Operation(op.step, op.gate, op.modes, op.matrix) for op in layer.operations),
                layer.tracked,
            )
            for layer in schedule.layers
        )
    )


def migrated(record: Record) -> layers.Schedule:
    """The schedule of `record`, with a well for each ion of its program."""
    wells = starting_configuration(record.program).wells
    return layers.Schedule(
        tuple(
            layers.Layer(
                old.duration,
                old.omega,
                old.omega_end,
                tuple(layers.Track(move.ion, move.start, move.profile) for move in old.moves),
                tuple(layers.Operation(o.step, o.gate, o.ions, o.matrix) for o in old.operations),
                old.tracked,
                wells,
                wells,
            )
            for old in record.schedule.layers
        )
    )
