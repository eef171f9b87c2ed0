"""A setup: the lab as its TOML file describes it."""

import hashlib
import json
from typing import Literal

from pydantic import Field

from trapctl.files.spec import BY_CONTENT, DataFile, Document, Positive, Spec, Vector
from trapctl.setup.confinement import Confinement
from trapctl.setup.noise import Noise
from trapctl.setup.traps import ReferenceTrap, Trap
from trapctl.setup.wiring import Channel, Dac, Limits


class Rf(Spec):
    """The RF drive."""

    frequency_mhz: Positive = 60.0
    amplitude_v: Positive | None = None
    """By default 32 V for ⁴⁰Ca⁺, and in proportion to the mass for others, which keeps q."""


class Stray(Spec):
    """A known static field that no electrode makes."""

    field_v_per_m: Vector = (0.0, 0.0, 0.0)


class Setup(Document):
    """The lab. `Setup()` is the reference trap on a 16-bit, 50 MS/s DAC with a 1 MHz filter."""

    version: Literal[1] = 1
    calibration: DataFile | None = None
    """A table from `trapctl calibrate`, which corrects the model."""
    trap: Trap = ReferenceTrap()
    rf: Rf = Rf()
    stray: Stray = Stray()
    confinement: Confinement = Confinement()
    dac: Dac = Dac()
    limits: Limits = Limits()
    channels: tuple[Channel, ...] = Field((), alias="channel")
    noise: Noise = Noise()

    @property
    def fingerprint(self) -> str:
        """A digest of the hardware. Limits, noise, calibration and file names do not count."""
        hardware = self.model_dump(
            mode="json",
            include={"trap", "rf", "dac", "channels"},
            exclude_defaults=True,
            context=BY_CONTENT,
        )
        return hashlib.sha256(json.dumps(hardware, sort_keys=True).encode()).hexdigest()[:16]
