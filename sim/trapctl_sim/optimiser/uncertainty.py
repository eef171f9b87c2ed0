"""What a calibration leaves uncertain, and what that costs a program.

After a calibration the lab still differs a little from its table: in each channel's filter, delay,
gain and offset, in the stray potential along the ions' way, and in the RF amplitude. Most of what
that does is to turn the computing modes and to change the angle of a gate. The gate's trim measures
those, and leaves only its own shot noise.

No trim of phases and angle removes the rest. Channels whose fields should cancel, such as those of
mirror electrodes, no longer do so while they change. They, and the stray potential, then

- kick a computing mode by α, which costs |α|² (⟨Δx²⟩ + ⟨Δp²⟩);
- tilt the wells, so that the share |h|² of a phonon passes to another mode, which costs |h|² ⟨Δn⟩,
  with ⟨Δn⟩ the phonons about the state's mean; and
- set the ions swinging in the modes that carry no state, until at last they are lost.

Each is linear in the errors, and comes from the `Sensitivity` of the planned motion. It is
overestimated for ramps so quick that the filters pass only a part of them.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from math import pi, sqrt
from typing import Self

import numpy as np
from scipy import fft

from trapctl import Program, Setup
from trapctl.arrays import Floats
from trapctl.caching import cached_method
from trapctl.compiler.planned_response import PlannedResponse, planned_blocks, planned_response
from trapctl.compiler.voltages.sampling import Sampler
from trapctl.gaussian.maps import AffineMap
from trapctl.hardware.splines import encoder_for
from trapctl.hardware.wiring import Wiring
from trapctl.model.moments import Spread, generator
from trapctl.program.start import input_states
from trapctl.schedule.layers import Layer, Operation, Schedule
from trapctl.setup.table import Table
from trapctl.units import MM, NS, UM

TIMING, STATICS = "uncertain filters and delays", "uncertain gains and fields"
TRIMS = "shot noise of the trims"
"""The names of the three causes."""

_USUAL_PATH = 1e-3, 0.1 * NS
"""The rms errors of a cut-off and of a delay between channels, after a default calibration. What
all channels share is larger, but hardly matters."""
_USUAL_SPLINE_PATH = 0.0, 12 * NS
"""Those behind a card that plays splines. It hardly reaches the ions' modes, so a calibration finds
only the whole lag of each channel, and that of the electrode beneath a merge only to some 7 ns. The
rest stands for the card's uneven steps, which swing the ions about as much again."""
_SIGMAS = 3.0
"""Ions must be safe from errors of so many standard deviations."""
_WIDEST_SWING = 5 * UM
"""A third of the distance at which an ion counts as lost. Its well is far from harmonic there."""
_WIDEST_SHARE = 0.25
"""Two ions that each swing by this share of their distance come eight times as strongly coupled."""
_TILT_LENGTH = 25 * UM
"""The stray tilt is correlated over this distance, which is about half the ions' height."""
_SHIFTS = np.linspace(-3, 3, 25)
"""The mean over a shift of the frequencies is taken at these numbers of standard deviations."""
_RESTING_DECAY = 1 - 1e-3
"""A rest counts for about a thousand samples, which keeps the sum finite for modes that meet."""
_CUTOFF_STEP = 1e-4
"""The relative change of a cut-off for a finite difference, which is then good to about 1e-4."""
_REMEMBERED_BLOCKS = 1024
"""A search comes back to the blocks of its best keys, and a program repeats its gates."""


@dataclass(frozen=True)
class Uncertainty:
    """The rms errors that a calibration leaves. Each channel has its own, independent of others."""

    cutoffs: tuple[float, ...]
    """(C,): the relative error of each channel's cut-off frequency."""
    delays: tuple[float, ...]
    """(C,), in seconds."""
    gain: float = 1e-4
    """The relative error of a channel's gain, as far as the ions feel it."""
    field: float = 0.3
    """The error of the field at an ion, along each axis, in V/m. Offsets of the electrodes stand
    for its causes, so that it changes along the way and has a curvature as a patch's field does."""
    tilt: float = 1 / MM**2
    """The xy, xz and yz curvatures of the stray potential, in V/m². They change every reading only
    to second order, so a calibration leaves them as they are."""
    partner_shift: float = 0.02
    """The relative error in the frequencies of the modes that carry no state. Until a lab has been
    calibrated, its RF amplitude is uncertain by 1 %, which moves them by this much."""
    trim: float = 0.01
    """The error of a gate's angle, and of each of its three phases, in rad."""

    @classmethod
    def of(cls, setup: Setup, wiring: Wiring) -> Self:
        """What the table of `setup` states for its `wiring`, or else what a default run reaches."""
        model = Table.load(setup.calibration).model if setup.calibration else None
        measured = (model.deviation.signal_paths if model else None) or {}
        usual = _USUAL_SPLINE_PATH if encoder_for(wiring) else _USUAL_PATH
        paths = (measured.get(name) for name in wiring.names)
        errors = [one.independent_sigmas if one else usual for one in paths]
        cutoffs, delays = zip(*errors, strict=True)
        return cls(cutoffs, delays, partner_shift=0.0 if model else cls.partner_shift)


@dataclass(frozen=True)
class StaticCosts:
    """What the errors that remain after a calibration do to some layers, beyond their trims."""

    causes: dict[str, float]
    """The costs of `TIMING` and `STATICS`, as infidelities to leading order."""
    swing: float
    """The widest swing of any mode under errors of `_SIGMAS`, as a share of what is safe."""

    @property
    def keeps_ions(self) -> bool:
        """Whether the ions stay in their wells under errors of a few standard deviations."""
        return self.swing < 1


class Tolerance:
    """Judges how well layers tolerate an `uncertainty`.

    Args:
        sampler: Finds the voltages of the layers, in the lab as its table describes it.
        uncertainty: By how much the lab may differ from that.
        spread: The moments of the program's input states.
    """

    def __init__(self, sampler: Sampler, uncertainty: Uncertainty, spread: Spread) -> None:
        self._sampler, self.uncertainty = sampler, uncertainty
        # Gates carry the states from mode to mode, so each mode gets the mean ⟨Δx²⟩ + ⟨Δp²⟩.
        self._width = 2 * float(np.diag(spread.covariance).mean())
        self._of_block = cached_method(self._block_costs, _REMEMBERED_BLOCKS)

    @classmethod
    def of(cls, sampler: Sampler, setup: Setup, program: Program) -> Self:
        """For the states of `program`, and the uncertainty that a calibration leaves in `setup`."""
        uncertainty = Uncertainty.of(setup, sampler.apparatus.wiring)
        return cls(sampler, uncertainty, Spread.of(input_states(program)))

    def costs(self, layers: Mapping[Layer, int]) -> StaticCosts:
        """The costs of some `layers`, each of which is played so many times.

        The phase of each kick depends on every nanosecond before it, so kicks add in quadrature.
        """
        blocks = Counter[Layer]()
        for layer, count in layers.items():
            for block in planned_blocks(layer):
                blocks[block] += count
        costs, swings = np.zeros(2), defaultdict[int, float](float)
        for block, count in blocks.items():
            own, swing = self._of_block(block)
            costs += count * own
            for mode in {track.mode for track in block.tracks}:
                swings[mode] += count * swing**2
        causes = dict(zip((TIMING, STATICS), costs.tolist(), strict=True))
        return StaticCosts(causes, _SIGMAS * sqrt(max(swings.values(), default=0.0)))

    def _block_costs(self, block: Layer) -> tuple[Floats, float]:
        """The costs of `TIMING` and `STATICS` in `block`, and its rms swing over the safe one."""
        response = planned_response(self._sampler, block)
        errors, early = self._errors(response), response.times[:, None] < block.duration / 2
        kicks, hops = (
            np.split(one, 2)
            for one in response.effects(np.vstack([errors * early, errors * ~early]))
        )
        kicked, leaked = (np.square(np.abs(sum(halves))).sum(axis=-1) for halves in (kicks, hops))
        costs = kicked[:, : response.computing].sum(axis=1) * self._width
        leaks = leaked.sum(axis=1)
        leaks[-1] += self._leak_by_tilts(response)
        costs += leaks * (self._width - 1) / 2
        # The way back may undo the swing of the way there, but the ions' safety cannot rest on it.
        swings = np.sqrt(np.square(np.abs(kicks)).sum(axis=(0, 1, 3)))
        shares = np.maximum(response.reach / _WIDEST_SWING, response.reach_shares / _WIDEST_SHARE)
        return costs.reshape(2, 2).sum(axis=1), float((swings * shares).max())

    def _leak_by_tilts(self, response: PlannedResponse) -> float:
        """The share of a phonon in each computing mode that the stray tilt passes to other modes.

        The tilt is a row of Gaussian patches along the chip, with independent random strengths.
        """
        along = response.places[..., ::2].sum(axis=-1) / _TILT_LENGTH
        centres = np.arange(along.min() - 2, along.max() + 2, 0.5)
        patches = np.exp(-np.square(along[..., None] - centres))
        patches /= np.linalg.norm(patches, axis=-1, keepdims=True)
        rates = (response.tilting.mT @ patches[:, None]).reshape(len(along), -1, 3 * len(centres))
        # A lab would notice two modes that all but meet while its ions idle, and part them.
        widest = response.least_gap / 2
        shifts = np.outer(response.partner_omega, self.uncertainty.partner_shift * _SHIFTS)
        turns = np.exp(1j * shifts.clip(-widest, widest)[..., None] * response.times)
        hops = turns @ rates.swapaxes(0, 1)
        # The ions rest in the tilted wells before and after. There each rate turns by a steady
        # factor z from sample to sample, and its geometric series adds z/(1 − z) of the last.
        for last, inner in ((0, 1), (-1, -2)):
            rate = response.tilting[last]
            beat = np.exp(1j * np.angle(rate * response.tilting[inner].conj()))[:, None]
            z = beat * (turns[..., last] / turns[..., inner])[..., None, None] * _RESTING_DECAY
            series = (rate[:, None] * z / (1 - z)).mT @ patches[last]
            hops += series.reshape(hops.shape) * turns[..., last, None]
        leaks = np.square(np.abs(hops)).sum(axis=(0, 2)) * self.uncertainty.tilt**2
        return float(np.average(leaks, weights=np.exp(-(_SHIFTS**2) / 2)))

    def _errors(self, response: PlannedResponse) -> Floats:
        """(4, T, C): the voltages that errors of cut-offs, delays, gains and offsets add.

        A path that was pre-distorted for the transfer function H, and has H + δH, passes the
        planned voltage V as V + (δH/H) V. For a delay τ that is δH/H = −2πifτ.
        """
        uncertainty, volts = self.uncertainty, response.volts
        size = fft.next_fast_len(2 * len(volts), real=True)
        frequencies = fft.rfftfreq(size, response.times[1] - response.times[0])
        filters = [line.filter for line in self._sampler.apparatus.wiring.lines]
        slopes = {}
        for one in set(filters):
            now, faster = (one.scaled(1 + step).transfer(frequencies) for step in (0, _CUTOFF_STEP))
            ratio = np.divide(faster, now, out=np.ones_like(now), where=now != 0)
            slopes[one] = (ratio - 1) / _CUTOFF_STEP
        changes = [
            np.transpose([slopes[one] for one in filters]) * uncertainty.cutoffs,
            -2j * pi * np.outer(frequencies, uncertainty.delays),
        ]
        # V itself does not come back to where it began, but its steps do.
        steps = fft.rfft(np.diff(volts, axis=0, prepend=volts[:1]), size, axis=0)
        timing = fft.irfft(changes * steps, size, axis=1)[:, : len(volts)].cumsum(axis=1)
        offsets = np.full_like(volts, uncertainty.field / response.field_per_volt)
        return np.array([*timing, uncertainty.gain * volts, offsets])


def trim_cost(schedule: Schedule, spread: Spread, sigma: float) -> float:
    """The cost of trims that miss each gate's angle and phases by `sigma` rms, in rad.

    `spread` has the moments of the input states. Gates that meet in the same way share one trim, so
    their errors add as amplitudes.
    """
    count = len(schedule.omega_start)
    so_far, errors = AffineMap.identity(count), dict[object, Floats]()
    for layer in schedule.layers:
        for gate in layer.operations:
            if meeting := gate.meeting:
                on_input = [
                    generator(so_far.inverse() @ error.embedded(gate.modes, count) @ so_far)
                    for error in _trim_errors(gate, sigma)
                ]
                key = frozenset(gate.modes), meeting.omega, frozenset(meeting.poses)
                errors[key] = errors.get(key, 0.0) + np.array(on_input)
        so_far = layer.gates() @ so_far
    return sum(float(np.vdot(each, spread.gradient(each))) for each in errors.values())


def _trim_errors(gate: Operation, sigma: float) -> list[AffineMap]:
    """The maps before a `gate` that stand for errors `sigma` in its angle and its three phases."""
    unitary, first, second = gate.map.ladder()[0], *(sigma * np.eye(2))
    along = np.exp(1j * np.angle(unitary[0, 1] * unitary[0, 0].conj()))
    mixing = np.cos(sigma) * np.eye(2) + np.sin(sigma) * np.array([[0, along], [-1 / along, 0]])
    after = (gate.map.inverse() @ AffineMap.rotation(one) @ gate.map for one in (first, second))
    return [AffineMap.from_ladder(mixing), AffineMap.rotation(first), *after]
