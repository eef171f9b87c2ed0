"""The `[noise]` table of a setup. Densities are one-sided, and other figures are rms."""

from itertools import pairwise
from pathlib import Path
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from trapctl.arrays import Floats
from trapctl.files.spec import Count, NonNegative, Positive, Real, SheetSpec, Spec, listed
from trapctl.units import ANGULAR_MHZ

_USUAL_EXPONENT = -2.0
"""Field noise that falls as 1/f heats a mode at a rate that goes as this power of its frequency."""

PerIon = Annotated[tuple[NonNegative, ...], Field(min_length=1), BeforeValidator(listed)]
"""One number for all ions, or a list with one for each."""


class MeasuredSpectrum(SheetSpec):
    """A density at each frequency, as lists or as a `file` with the columns frequency and density.

    Between the points it follows a power law. Outside them it is zero.
    """

    UNIT: ClassVar[tuple[str, float]]
    """The SI unit of a file's densities, and the size in it of the unit of `density`."""

    frequency_hz: tuple[Positive, ...] = Field(min_length=2)
    """The frequencies, in rising order."""
    density: tuple[NonNegative, ...]
    """The density at each frequency, in the unit of the white noise beside it."""

    @classmethod
    def _keys_from(cls, path: Path, names: object) -> dict[str, list[float]]:
        from trapctl.files.columns import read_columns  # late, since few files name a sheet

        unit, size = cls.UNIT
        columns = read_columns(path, {"frequency": "Hz", "density": unit}, names=names)
        # An FFT starts with a line at 0 Hz, which is the mean and not noise.
        kept = columns["frequency"] != 0
        return {
            "frequency_hz": list(columns["frequency"][kept]),
            "density": list(columns["density"][kept] / size),
        }

    @model_validator(mode="after")
    def _is_a_spectrum(self) -> Self:
        if len(self.density) != len(self.frequency_hz):
            raise ValueError("frequency_hz and density must be equally long")
        if any(b <= a for a, b in pairwise(self.frequency_hz)):
            raise ValueError("the frequencies must increase from each point to the next")
        return self


class VoltageSpectrum(MeasuredSpectrum):
    """A measured spectrum of a DAC's noise, with `density` in nV/√Hz."""

    UNIT = ("V/√Hz", 1e-9)


class RfSpectrum(MeasuredSpectrum):
    """A measured spectrum of the RF amplitude's noise, with `density` in ppm/√Hz."""

    UNIT = ("1/√Hz", 1e-6)


class VoltageNoise(Spec):
    """The noise of one channel, after its gain and before its filter. Channels are independent."""

    white_nv_per_rthz: NonNegative = 0.0
    """The density of white noise."""
    flicker_nv_per_rthz: NonNegative = 0.0
    """The density at 1 Hz of noise whose power falls as 1/f."""
    spectrum: VoltageSpectrum | None = None
    """A measured spectrum, which adds to the white and the 1/f noise."""
    drift_uv: NonNegative = 0.0
    """An offset that is steady during a run, but differs from run to run."""


class ChannelNoise(Spec):
    """Keys that replace those of `[noise.voltage]` on the channels of these electrodes."""

    electrodes: Annotated[tuple[str, ...], Field(min_length=1), BeforeValidator(listed)]
    """The name of one electrode, or a list of several."""
    white_nv_per_rthz: NonNegative | None = None
    """The density of their white noise."""
    flicker_nv_per_rthz: NonNegative | None = None
    """The density of their 1/f noise at 1 Hz."""
    spectrum: VoltageSpectrum | None = None
    """Their measured spectrum."""
    drift_uv: NonNegative | None = None
    """Their offset that is steady during a run, but differs from run to run."""


class RfNoise(Spec):
    """The relative noise of the RF amplitude at the trap."""

    white_ppm_per_rthz: NonNegative = 0.0
    """The density of white noise."""
    flicker_ppm_per_rthz: NonNegative = 0.0
    """The density at 1 Hz of noise whose power falls as 1/f."""
    spectrum: RfSpectrum | None = None
    """A measured spectrum, which adds to the white and the 1/f noise."""
    drift_ppm: NonNegative = 0.0
    """An error that is steady during a run, but differs from run to run."""


class Noise(Spec):
    """What disturbs a run. The simulator and the optimiser read it, and the compiler does not."""

    SETTINGS: ClassVar = (
        "heating_at_mhz",
        "heating_exponent",
        "calibration_interval_s",
        "samples",
        "seed",
    )
    """The keys that state no noise by themselves."""

    voltage: VoltageNoise = VoltageNoise()
    """The noise of every DAC channel."""
    channels: tuple[ChannelNoise, ...] = Field((), alias="channel")
    """The noise of the channels that differ from the rest."""
    rf: RfNoise = RfNoise()
    """The noise of the RF amplitude."""
    reference_drift_ppm: NonNegative = 0.0
    """A drift of gain that all channels share."""
    frequency_drift_hz: NonNegative = 0.0
    """A drift that all computing modes share, whatever its cause."""
    dephasing_per_s: PerIon = (0.0,)
    """The rate at which the Ramsey contrast of |0⟩ + |1⟩ decays. A list gives one for each ion."""
    heating_quanta_per_s: PerIon = (0.0,)
    """The heating rate, without the share that the voltage noise causes. A list gives one for each
    ion."""
    heating_at_mhz: Positive | None = None
    """The frequency at which the heating rate was measured. Without it, the rate holds at every
    frequency."""
    heating_exponent: Real | None = Field(None, ge=-6, le=6)
    """The heating rate goes as this power of the frequency. By default it is −2, as 1/f noise of
    the field gives."""
    spectator_quanta: NonNegative | None = None
    """The mean phonon number of the modes that carry no state. If it is given, even as 0, their
    phonons dephase the states."""
    thermal_quanta: PerIon = (0.0,)
    """The mean phonon number that cooling leaves, as a random displacement of each input state. A
    list gives one for each ion."""
    skew_ns: NonNegative = 0.0
    """How far each instrument starts from the others, or each channel if the setup names none."""
    jitter_ns: NonNegative = 0.0
    """How far the whole waveform starts from the clock that the rotating frame keeps."""
    calibration_interval_s: Positive = 100.0
    """Noise that is slower than this counts as calibrated away."""
    samples: Count | None = Field(None, ge=16, le=1_000_000)
    """The number of random draws over which a dry-run averages. By default it is 400, and fewer for
    a very large run."""
    seed: Count = 0
    """The seed of those draws."""

    @model_validator(mode="after")
    def _heating_has_a_frequency(self) -> Self:
        if self.heating_exponent and self.heating_at_mhz is None:
            raise ValueError(
                "heating_exponent needs heating_at_mhz, the frequency at which the rate holds"
            )
        return self

    def heating_factor(self, omega: Floats) -> Floats:
        """The heating rate at each angular frequency `omega`, over `heating_quanta_per_s`."""
        if self.heating_at_mhz is None:
            return np.ones_like(omega)
        exponent = _USUAL_EXPONENT if self.heating_exponent is None else self.heating_exponent
        return np.asarray((omega / (self.heating_at_mhz * ANGULAR_MHZ)) ** exponent)

    @property
    def is_quiet(self) -> bool:
        """Whether no noise is stated at all."""
        return not any(self.model_dump(exclude=set(self.SETTINGS), exclude_defaults=True).values())
