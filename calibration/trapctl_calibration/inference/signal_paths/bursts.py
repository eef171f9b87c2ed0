"""Short bursts of voltage on ions at rest, and the displacement that they leave in each mode.

A small voltage δV_c(t) on channel c displaces a mode of frequency ω by

    α = Σ_c g_c H_c(ω) ∫ δV_c(t) exp(−iωt) dt,    with g_c = a_c / √(2ħω/m),

up to a phase that no count can show. Here a_c is the acceleration that one volt on the channel's
electrodes gives the mode, and H_c is the gain of its filter and delay. So α is a sum of one term
for each channel, and an error of a filter multiplies that channel's term and nothing else.
"""

from dataclasses import dataclass
from functools import cached_property
from math import ceil, tau
from typing import NamedTuple

import numpy as np
from scipy.constants import hbar

from trapctl.arrays import Complexes, Floats, Ints
from trapctl.hardware.codes import Codes, Segment
from trapctl.hardware.splines.encoder import Encoder, encoder_for
from trapctl.hardware.wiring import Wiring
from trapctl.model.apparatus import Apparatus
from trapctl.model.electronics import SignalPath
from trapctl.schedule.wells import Configuration
from trapctl.trap.crystal import Crystal
from trapctl.trap.modes import NormalModes
from trapctl.trap.response import Response
from trapctl.units import US

_SHORTEST_BURST = 10 * US
"""A tone of this length is about 0.15 MHz wide, so it drives one mode and spares the next."""
_FEWEST_PERIODS = 4
"""A burst lasts at least so many periods of the slowest mode, so that it has no part at DC."""
_FEWEST_INPUTS = 12
"""A burst has at least so many values that the DAC can choose freely."""
_FEWEST_PIECES = 4
"""On a DAC that plays splines, a burst has at least so many of their shortest pieces."""
_RINGING = 0.01
"""A waveform ends once the response to a step would be this near its end. A smooth burst rings far
less than a step does, and what is cut off changes no α by 0.01."""
_FREQUENCY_STEP = 1e-5
"""The relative step with which α is differentiated by its mode's frequency."""


class Terms(NamedTuple):
    """Each channel's term (..., M, C) in the α of M modes, and how the trap's errors change it."""

    alpha: Complexes
    """The term, with the filters and delays that the setup states."""
    by_field: Complexes
    """What it would be if the channel's whole field at the ions pointed along the mode."""
    by_frequency: Complexes
    """Its derivative by the logarithm of the mode's frequency."""


@dataclass(frozen=True, eq=False)
class BurstResponse:
    """How M modes of ions at rest answer bursts of T samples on C channels."""

    apparatus: Apparatus
    """The model of the lab, whose filters and delays are still those of the setup."""
    row: Ints
    """(C,): the codes that hold the ions before and after each burst."""
    wells: Configuration
    modes: Ints
    """(M,): the modes that the lab can read, each as 3 × its ion + its axis."""

    @property
    def wiring(self) -> Wiring:
        return self.apparatus.wiring

    @cached_property
    def crystal(self) -> Crystal:
        """The ions at rest."""
        near = self.apparatus.places(self.wells)
        return self.apparatus.settled(self.wiring.levels(self.row), near)

    @cached_property
    def well_modes(self) -> NormalModes:
        """All 3N modes, of each well by itself. These are what a lab reads."""
        return self.crystal.modes(self.wells.groups, self.wells.ion_frames)

    @cached_property
    def omega(self) -> Floats:
        """(M,): the angular frequency of each mode that is read."""
        return np.asarray(np.sqrt(self.well_modes.omega_squared.ravel()[self.modes]))

    @cached_property
    def encoder(self) -> Encoder | None:
        """What rounds a burst for DACs that interpolate or play splines, if there are any."""
        return encoder_for(self.wiring)

    @property
    def granularity(self) -> int:
        """The number of samples from one free value of the DACs to the next."""
        return self.encoder.granularity if self.encoder else 1

    @cached_property
    def driven_ticks(self) -> int:
        """The number of samples for which a burst's envelope lasts."""
        duration = max(_SHORTEST_BURST, _FEWEST_PERIODS * tau / self.omega.min())
        pieces = _FEWEST_PIECES * self._rest_ticks
        ticks = max(duration / self.wiring.tick, _FEWEST_INPUTS * self.granularity, pieces)
        return self._whole(ticks)

    @property
    def ticks(self) -> int:
        """T: the envelope's samples, and those in which an interpolator comes to rest."""
        return self.driven_ticks + self._rest_ticks

    def playable(self, change: Floats) -> Ints:
        """The codes (T, C) that the DACs can play nearest to `row` + `change` (T, C)."""
        exact = self.row + change
        if self.encoder is None:
            return np.rint(exact).astype(int)
        effects = self.per_code.swapaxes(0, 1)
        return self.encoder(exact, self.row, self.row, np.vstack([effects.real, effects.imag]))

    def codes(self, burst: Ints) -> Codes:
        """All that is played for a `burst` (T, C): a moment's rest, the burst, and its ringing."""
        before = Segment.hold(self.row, self._whole(max(self._rest_ticks, 1)))
        segments = before, Segment.ramp(burst), Segment.hold(self.row, self._tail_ticks)
        return Codes(self.wiring.tick, self.wiring.outputs, segments)

    def terms(self, bursts: Ints) -> Terms:
        """The terms (n, M, C) of n `bursts` (n, T, C) of codes, with the known uneven levels."""
        return self.terms_of_volts(self.wiring.levels(bursts) - self.wiring.levels(self.row))

    def terms_of_volts(self, changes: Floats) -> Terms:
        """The terms (n, M, C) of n `changes` (n, T, C) of the voltages before the filters."""
        omega, _, _ = self._joint_modes
        forces, fields = self._forces
        spectra, shifted = (
            self._per_volt(omega * factor) * (self._phasors(omega * factor).T @ changes)
            for factor in (1, 1 + _FREQUENCY_STEP)
        )
        slopes = (shifted - spectra) / _FREQUENCY_STEP
        return Terms(
            self._mixing @ (forces * spectra),
            fields * spectra[:, self._likest],
            self._mixing @ (forces * slopes),
        )

    @cached_property
    def per_code(self) -> Complexes:
        """(T, M, C): the α that one code on each sample of each channel leaves."""
        omega, _, _ = self._joint_modes
        gains = self._forces[0] * self._per_volt(omega) * self.wiring.volts_per_code
        return np.asarray(self._mixing @ (self._phasors(omega)[..., None] * gains))

    def converter_variance(self, bursts: Ints) -> Floats:
        """(n, M): the mean |δα|² that unknown levels and glitches add to `bursts` (n, T, C).

        Each element k of a converter adds size_k · on_k(t) to its level, and skew_k · d on_k/dt as
        a glitch. The sizes and the skews are independent, with the scatter of the data sheet.
        """
        variance = np.zeros((len(bursts), len(self.modes)))
        for channel, converter in self.wiring.converters.items():
            switched = converter.unmeasured(bursts[..., channel])
            switched -= converter.unmeasured(self.row[channel])
            effects = self.per_code[..., channel].T @ switched
            skews = converter.unknown.get("glitch_nv_s", 0.0)
            glitches = self.omega[:, None] * skews / self.wiring.outputs[channel].volts_per_code
            variance += np.sum(
                np.abs(effects) ** 2 * (converter.source_scatter**2 + glitches**2), -1
            )
        return variance

    @property
    def strengths(self) -> Floats:
        """(M, C): the size of each channel's whole field at the ions of each mode, as a g."""
        return self._forces[1]

    @cached_property
    def paths(self) -> list[SignalPath]:
        """The filter and the delay of each channel."""
        return [SignalPath(line.filter, line.delay) for line in self.wiring.lines]

    def gains(self, frequency: Floats) -> Complexes:
        """(F, C): the gain of each channel's filter and delay at each `frequency` (F,) in Hz."""
        distinct = {path: path.transfer(frequency) for path in set(self.paths)}
        return np.stack([distinct[path] for path in self.paths], axis=-1)

    @property
    def _rest_ticks(self) -> int:
        return self.encoder.min_ticks if self.encoder else 0

    @cached_property
    def _tail_ticks(self) -> int:
        tail = 0.0
        for path in {
            p for p, fixed in zip(self.paths, self.wiring.static, strict=True) if not fixed
        }:
            lag = path.filter.lag()
            tail = max(tail, path.delay + lag.x[np.abs(lag(lag.x)) > _RINGING].max(initial=0))
        return self._whole(max(tail / self.wiring.tick + 1, self._rest_ticks))

    def _whole(self, ticks: float) -> int:
        return ceil(ticks / self.granularity) * self.granularity

    @cached_property
    def _joint_modes(self) -> tuple[Floats, Floats, Floats]:
        """The ω (3N,) and vectors (3N, 3N) of all wells' joint modes, and overlaps (M, 3N)."""
        squares, vectors = np.linalg.eigh(self.crystal.joint_stiffness)
        return np.sqrt(squares), vectors, self.well_modes.vectors[:, self.modes].T @ vectors

    @cached_property
    def _likest(self) -> Ints:
        """(M,): the joint mode that each mode that is read resembles the most."""
        return np.asarray(np.abs(self._joint_modes[2]).argmax(axis=1))

    @cached_property
    def _mixing(self) -> Complexes:
        """(M, 3N): from the joint modes in mid-burst to the modes that are read at the end.

        Neighbouring wells of one frequency trade some of their motion meanwhile.
        """
        omega, _, overlaps = self._joint_modes
        left = (self.ticks + self._tail_ticks - self.driven_ticks / 2) * self.wiring.tick
        return np.asarray(overlaps * np.exp(1j * (omega - self.omega[:, None]) * left))

    @cached_property
    def _forces(self) -> tuple[Floats, Floats]:
        """The g (3N, C) of the joint modes, and the `strengths` (M, C), in 1/(V s)."""
        omega, vectors, _ = self._joint_modes
        response, mass = Response(self.crystal), self.apparatus.isotopes[0].mass
        along_axes = response.force(np.eye(len(omega)))
        whole = np.linalg.norm(along_axes.reshape(len(omega) // 3, 3, -1), axis=1).repeat(3, axis=0)
        felt = np.sqrt(self.well_modes.vectors[:, self.modes].T ** 2 @ whole**2)
        return (
            vectors.T @ along_axes / np.sqrt(2 * hbar * omega / mass)[:, None],
            felt / np.sqrt(2 * hbar * self.omega / mass)[:, None],
        )

    def _phasors(self, omega: Floats) -> Complexes:
        """exp(−iωt) (T, Q) in the middle of each sample, with t = 0 in the middle of the burst."""
        times = (np.arange(self.ticks) + (1 - self.driven_ticks) / 2) * self.wiring.tick
        return np.asarray(np.exp(-1j * np.outer(times, omega)))

    def _per_volt(self, omega: Floats) -> Complexes:
        """(Q, C): the spectrum at the electrodes of one volt that is held for one sample."""
        tick, frequency = self.wiring.tick, omega / tau
        return np.asarray(tick * np.sinc(frequency * tick)[:, None] * self.gains(frequency))
