"""A setup: the lab as its TOML file describes it."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, Self

from pydantic import Field, model_validator
from pydantic_core import PydanticSerializationError

from trapctl.errors import InputError
from trapctl.files.spec import BY_CONTENT, DataFile, Document, Positive, Spec, Vector
from trapctl.hardware.codes import Codes
from trapctl.hardware.converters import DataSheet
from trapctl.hardware.crate import Crate
from trapctl.hardware.instruments import Instrument
from trapctl.hardware.rack import check_connections
from trapctl.hardware.wiring import Channel, Dac, Limits, Wiring, playing, wire
from trapctl.setup.confinement import Confinement
from trapctl.setup.noise import Noise
from trapctl.setup.practice import Practice
from trapctl.setup.published import with_published
from trapctl.setup.traps import AnyTrap, ReferenceTrap
from trapctl.setup.zones import Zone


class Rf(Spec):
    """The RF drive."""

    frequency_mhz: Positive = Field(60.0, le=10_000)
    """The frequency of the drive."""
    amplitude_v: Positive | None = None
    """The peak voltage on the RF electrodes. By default it is 32 V for ⁴⁰Ca⁺, and in proportion to
    the mass for other ions, which keeps Mathieu's q."""


class Stray(Spec):
    """A known static field that no electrode makes."""

    field_v_per_m: Vector = (0.0, 0.0, 0.0)
    """The stray field [x, y, z] at the ions, which the compiled voltages cancel."""
    shim_v_per_m: Vector = (0.0, 0.0, 0.0)
    """A field that the voltages add at the ions, as `trapctl shim --save` writes it. It stands for
    a further stray field of the opposite sign, which it cancels."""


class Setup(Document):
    """The lab. `Setup()` is the reference trap on a 16-bit, 50 MS/s DAC with a 1 MHz filter."""

    NOUN = "a setup"

    version: Literal[1, 2] = 2
    """The version of the file's format."""
    calibration: DataFile | None = None
    """A table from `trapctl calibrate`, which corrects the model."""
    grounded: tuple[str, ...] = ()
    """Electrodes that no channel drives."""
    trap: AnyTrap = ReferenceTrap()
    """The electrodes, and where their potentials come from."""
    zones: dict[str, Zone] = Field(default_factory=dict)
    """Named places, to which a `move` can go."""
    rf: Rf = Rf()
    """The RF drive."""
    stray: Stray = Stray()
    """A known stray field, and a saved shim."""
    confinement: Confinement = Confinement()
    """The modes that carry no state."""
    dac: Dac = Dac()
    """What all DAC channels have in common."""
    limits: Limits = Limits()
    """The voltages and slew rates that an electrode may see."""
    instruments: tuple[Instrument, ...] = Field((), alias="instrument")
    """The instruments of a rack, or the cards of an ARTIQ crate."""
    channels: tuple[Channel, ...] = Field((), alias="channel")
    """The DAC outputs that differ from the rest. Without a rack, each electrode that is not listed
    has a channel of its own."""
    crate: Crate = Crate()
    """How an ARTIQ crate queues its events."""
    noise: Noise = Noise()
    """What disturbs a run. The compiler never reads it."""
    practice: Practice | None = None
    """Hidden errors of the simulated device, on which to practise a calibration. The compiler never
    reads them."""

    @model_validator(mode="after")
    def _is_connected(self) -> Self:
        check_connections(self.channels, self.grounded, self.instruments, self.dac)
        return self

    def __hash__(self) -> int:
        """Hash only a few keys, since several tables hold dictionaries, which have no hash."""
        return hash((self.calibration, self.trap.kind, self.rf, self.confinement))

    @property
    def total_noise(self) -> Noise:
        """The `[noise]` table, and the published noise of the instruments that ask for it."""
        return with_published(self.noise, self.channels, self.instruments)

    def wiring(self, electrodes: Sequence[str]) -> Wiring:
        """The line from a DAC to each driven electrode.

        Args:
            electrodes: The names of the trap's DC electrodes.
        """
        wiring = wire(
            electrodes, self.dac, self.limits, self.channels, self.instruments, self.grounded
        )
        return replace(wiring, crate=self.crate)

    def wiring_for(self, codes: Codes) -> Wiring:
        """The lines in the order of a waveform's columns, for a device that knows no trap.

        Args:
            codes: The waveform's codes, which name their outputs.
        """
        listed = [name for channel in self.channels for name in channel.electrodes]
        names = [*(output.name for output in codes.outputs), *listed, *self.grounded]
        return self.wiring(list(dict.fromkeys(names)))

    @property
    def fingerprint(self) -> str:
        """A digest of the hardware, without limits, noise, calibration, paths or addresses.

        Stored tables and waveforms carry it, so its value for a given setup must never change.
        A data sheet says more about the same hardware, so it leaves the digest as it is. Measured
        levels change what a code means, as a gain does, and count by their content.
        """
        unstated = dict.fromkeys(DataSheet.model_fields)
        dac = self.dac.model_copy(update=unstated)
        usual = dac.model_copy(update={"rate_msps": None})
        moving = playing(self.instruments, self.channels)
        if usual.rate(moving) == dac.rate(moving):
            dac = usual
        channels = []
        for channel in self.channels:
            bare = channel.model_copy(update=unstated)
            only_a_sheet = bare != channel and bare == Channel(electrodes=channel.electrodes[:1])
            if not only_a_sheet:
                channels.append(bare)
        hardware = by_content(
            self.model_copy(update={"dac": dac, "channels": tuple(channels)}),
            include={
                **dict.fromkeys(("trap", "rf", "dac", "channels", "grounded"), True),
                "instruments": {
                    "__all__": {"name", "model", "span_v", "gain", "piece_ticks", "interpolation"}
                },
            },
            exclude_defaults=True,
        )
        return hashlib.sha256(json.dumps(hardware, sort_keys=True).encode()).hexdigest()[:16]


def by_content(table: Spec, **options: Any) -> dict[str, Any]:
    """Dump a setup or one of its tables as JSON values, with each file as a hash of its content.

    Args:
        table: What to dump.
        options: As for pydantic's `model_dump`.
    """
    try:
        return table.model_dump(mode="json", context=BY_CONTENT, **options)
    except PydanticSerializationError as error:
        # Pydantic wraps the error of a file that cannot be read.
        raise InputError(str(error.__cause__)) from None
