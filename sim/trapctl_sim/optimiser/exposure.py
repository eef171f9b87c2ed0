"""What a lab's noise costs a planned layer, to leading order and without any codes.

The trap's response is found where the ions idle and where they act, and is blended in between.
DAC levels count by their scatter over all codes. This ranks plans: a dry-run has the last word.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from trapctl.arrays import Floats
from trapctl.hardware.wiring import Wiring
from trapctl.setup.noise import Noise
from trapctl.units import ANGULAR_HZ, MICROVOLT, NANOVOLT, PPM
from trapctl_sim.noise.sources import per_channel
from trapctl_sim.noise.spectra import Spectrum
from trapctl_sim.optimiser.passage import Passage

_AT_REST = 0.01
"""Within this share of a ramp's swing from a hold, the codes are nearly those of the hold."""
_TONES = 200


@dataclass(frozen=True, eq=False)
class Holds:
    """The trap's response where the ions idle and where they act. Each array has those two rows."""

    volts: Floats
    """(2, C)."""
    tuning: Floats
    """(2, M, C), as in `Response`, and so are the next two."""
    push: Floats
    rf_tuning: Floats
    kerr: Floats
    """(2, M): K in rad/s."""


@dataclass(frozen=True, eq=False)
class PlannedExposure:
    """A layer's `passage` between `holds`, played through `wiring` under `noise`."""

    passage: Passage
    holds: Holds
    progress: Floats
    """(T,): how far the trap is from idle towards the hold in which the ions act."""
    changing: Floats
    """(T,): one where the codes change from sample to sample, and else zero."""
    wiring: Wiring
    noise: Noise
    ions: list[int]
    """The ion that names each mode."""
    layers: int
    """In the whole program. A steady detuning adds up over them all before it is squared."""

    def costs(self, kerr_spread: Floats) -> dict[str, float]:
        """The infidelity by cause, for states whose n² + n has the variance `kerr_spread` (M,)."""
        passage, noise = self.passage, self.noise
        heating = self._per_mode(noise.heating_quanta_per_s) * noise.heating_factor(passage.omega)
        dephasing = 2 * self._per_mode(noise.dephasing_per_s) * passage.number_variances
        kerr_angles = self._blend @ passage.widths @ self.holds.kerr
        return {
            "heating": self._of_kicks(heating),
            "dephasing": float(passage.widths @ dephasing.sum(axis=1)),
            "voltage noise": self._of_voltages(),
            "drift": self._of_drifts(),
            "DAC steps": self._of_converters(),
            "anharmonicity": self.layers * float(kerr_angles**2 @ kerr_spread),
        }

    def _of_voltages(self) -> float:
        channels: dict[Spectrum, list[int]] = defaultdict(list)
        own, total = per_channel(self.noise, self.wiring), 0.0
        for column, (one, line) in enumerate(zip(own, self.wiring.lines, strict=True)):
            levels = one.white_nv_per_rthz * NANOVOLT, one.flicker_nv_per_rthz * NANOVOLT
            channels[Spectrum(*levels, one.spectrum, line.filter)].append(column)
        variances = np.square([one.drift_uv * MICROVOLT for one in own])
        for spectrum, columns in channels.items():
            variances[columns] += self._slow_variance(spectrum)
            power = spectrum.power(self.passage.omega / ANGULAR_HZ)
            pushes = np.square(self.holds.push[..., columns]).sum(axis=-1)
            total += self._of_kicks(self._blend.T @ pushes * power / 2)
        return total + self._of_detunings(self.holds.tuning * np.sqrt(variances))

    def _of_drifts(self) -> float:
        noise, rf, holds = self.noise, self.noise.rf, self.holds
        spectrum = Spectrum(rf.white_ppm_per_rthz * PPM, rf.flicker_ppm_per_rthz * PPM, rf.spectrum)
        slopes = [
            holds.rf_tuning * np.sqrt((rf.drift_ppm * PPM) ** 2 + self._slow_variance(spectrum)),
            np.vecdot(holds.tuning, holds.volts[:, None]) * noise.reference_drift_ppm * PPM,
            np.full(holds.kerr.shape, noise.frequency_drift_hz * ANGULAR_HZ),
        ]
        return self._of_detunings(np.stack(slopes, axis=-1))

    def _of_converters(self) -> float:
        """A hold's levels detune it. In a ramp, level errors and glitches are white noise."""
        wiring, frequency = self.wiring, self.passage.omega.mean(axis=0) / ANGULAR_HZ
        levels, white = np.zeros(len(wiring.lines)), np.zeros(self.holds.push.shape[1:])
        for column, converter in wiring.converters.items():
            line, unknown, binary = wiring.lines[column], converter.unknown, converter.ladder.binary
            if "dnl_lsb" in unknown:
                # Each binary element is on at half of the codes, and one segment at any.
                sizes = unknown["dnl_lsb"] * abs(wiring.volts_per_code[column])
                levels[column] = np.hypot(np.linalg.norm(sizes[:binary]) / 2, sizes[binary:].max())
                white[:, column] = np.sum(sizes[:binary] ** 2) / 4 * wiring.tick
            if "glitch_nv_s" in unknown:
                # An element's glitches go as its changes, so at ω they are a level of area × ω.
                areas = np.sum((unknown["glitch_nv_s"][:binary] * line.gain) ** 2) / 4
                white[:, column] += areas * (frequency * ANGULAR_HZ) ** 2 * wiring.tick
            white[:, column] *= np.abs(line.filter.transfer(frequency)) ** 2 * (not line.static)
        rates = self._blend.T @ np.sum(self.holds.push**2 * white, axis=-1)
        held = (self._covariance[2 + row, :, 2 + row] for row in range(2))
        detuned = sum(
            np.sum(s * (c @ s)) for s, c in zip(self.holds.tuning * levels, held, strict=True)
        )
        return self.layers * float(detuned) + self._of_kicks(rates * self.changing[:, None])

    def _of_kicks(self, rates: Floats) -> float:
        """For `rates` (T, M) at which the modes gain phonons."""
        return float(self.passage.widths @ np.sum(rates * self.passage.kick_costs, axis=1))

    def _of_detunings(self, slopes: Floats) -> float:
        """For K independent, steady causes that each detune the holds by `slopes` (2, M, K) rms."""
        flat = slopes.reshape(-1, slopes.shape[-1])
        covariance = self._covariance[:2, :, :2].reshape(len(flat), -1)
        return self.layers * float(np.sum(flat * (covariance @ flat)))

    def _slow_variance(self, spectrum: Spectrum) -> float:
        """That of the mean of such noise over the whole program, ∫ S(f) sinc²(fT) df."""
        duration = self.layers * self.passage.widths.sum()
        lowest = min(1 / self.noise.calibration_interval_s, 1 / duration)
        frequency = np.geomspace(lowest, 10 / duration, _TONES)
        power = spectrum.power(frequency) * np.sinc(frequency * duration) ** 2
        return float(np.trapezoid(power, frequency))

    def _per_mode(self, values: tuple[float, ...]) -> Floats:
        return np.take(values, self.ions, mode="wrap")

    @cached_property
    def _blend(self) -> Floats:
        """(2, T): the weight of either hold."""
        return np.array([1 - self.progress, self.progress])

    @cached_property
    def _covariance(self) -> Floats:
        """For the two weights of `_blend`, and then for the times spent in either hold."""
        return self.passage.detuning_covariance(
            np.vstack([self._blend, self._blend > 1 - _AT_REST])
        )
