"""From a layer's ω(t) to samples: holds of one row each, and a block wherever anything changes."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, lru_cache
from math import ceil, floor

import numpy as np

from trapctl.arrays import Complexes, Floats, Ints
from trapctl.compiler.remedies import ALL_REMEDIES, Remedies
from trapctl.compiler.rounding.dither import PHASE_WEIGHT, dither
from trapctl.compiler.rounding.holds import round_hold
from trapctl.compiler.timing import Timing
from trapctl.compiler.voltages.predistortion import margins, predistort
from trapctl.compiler.voltages.solver import VoltageSolver
from trapctl.errors import UnreachableError
from trapctl.hardware.codes import Segment
from trapctl.hardware.splines import encoder_for
from trapctl.model.apparatus import Apparatus
from trapctl.model.playback import Burst, Piece, Playback, Unrounded
from trapctl.model.susceptibility import sensitivity
from trapctl.ramps.profiles import SqueezeRamp, smooth_step
from trapctl.schedule.layers import Layer
from trapctl.units import ANGULAR_MHZ, MHZ

SAMPLES_PER_RAMP = 40
"""A default ramp has at least this many."""
_FILTER_DELAYS_PER_RAMP = 8
_SAMPLES_PER_DRIVE_PERIOD = 2.5
_SIDE_WEIGHT = 1e-3
"""What a kick to the y or z mode counts for, when splines are chosen, against one to x."""

Bias = Callable[[Floats], Floats]


class TooFastError(UnreachableError):
    """The holds can be played, but not the way from one to the next."""


class Renderer:
    """Renders the layers of ions that idle at `omega` (N,). A hold or block that recurs is reused.

    `bias` gives voltages (T, C) for ω² (T, N) that are added to the solver's own.
    """

    def __init__(
        self,
        apparatus: Apparatus,
        omega: Floats,
        remedies: Remedies = ALL_REMEDIES,
        solver: VoltageSolver | None = None,
        bias: Bias | None = None,
    ) -> None:
        self.wiring, self.solver = apparatus.wiring, solver or VoltageSolver(apparatus, omega)
        self._remedies, self._bias = remedies, bias
        self._encoder = encoder_for(self.wiring)
        self._quantum = self._encoder.granularity if self._encoder else 1
        self._fewest = self._whole(self._encoder.min_ticks if self._encoder else 1)
        self.row = cache(self._row)
        self._exact, self._rounded = lru_cache(16)(self._exact_block), cache(self._rounded_block)
        self.playback = Playback(apparatus, self.row(tuple(omega.tolist())))
        self._rest = max(self._whole(self.playback.electronics.settling_ticks), self._fewest)
        self._ramp = self._default_ramp()
        self._margins = margins(self.playback.electronics, self._ramp)

    @property
    def pace(self) -> Timing:
        tick, (before, after) = self.wiring.tick, self._margins
        opening = (self._fewest + self._quantum) * tick + before
        closing = (self._rest + self._quantum + self._fewest) * tick + after
        return Timing(self._quantum * tick, self._fewest * tick, opening, closing, self._ramp)

    def unrounded(self, layer: Layer) -> list[Piece]:
        """The holds as they will play, and the ramps as they would on a DAC with no steps."""
        return [
            Segment.hold(self.row(span.omega), self._ticks(span))
            if not span.moves
            else self._exact(span)
            for span in self._spans(layer)
        ]

    def segments(self, layer: Layer) -> list[Segment]:
        return [
            Segment.hold(self.row(span.omega), self._ticks(span))
            if not span.moves
            else self._rounded(span)
            for span in self._spans(layer)
        ]

    def check_size(self, layer: Layer) -> None:
        """Refuse a layer whose ramps would not fit in memory."""
        for span in self._spans(layer):
            if span.moves:
                self.playback.check_size(self._ticks(span))

    def check(self, layer: Layer) -> None:
        """Raise `TooFastError` if a ramp cannot be played. No hold is rounded for this."""
        for span in self._spans(layer):
            if span.moves:
                self._samples(span, None)

    def _row(self, omega: tuple[float, ...]) -> Ints:
        """The codes (C,) of a hold."""
        volts = self._volts(np.square([omega]))[0]
        if self._remedies.lattice:
            return round_hold(self.solver.trap, self.wiring, volts)
        return np.round(self.wiring.codes(volts)).astype(int)

    def _volts(self, omega_squared: Floats) -> Floats:
        volts = self.solver.solve(omega_squared)
        return volts if self._bias is None else volts + self._bias(omega_squared)

    def _spans(self, layer: Layer) -> Iterator[Layer]:
        """The layer cut on the tick grid into holds and blocks, each a small layer itself."""
        tick, (before, after) = self.wiring.tick, self._margins
        now, omega = 0, layer.omega
        pause = before + after + (self._rest + self._fewest + 2 * self._quantum) * tick
        for start, end, moves in layer.busy_spans(pause):
            first = floor((start - before) / tick / self._quantum) * self._quantum
            last = max(self._whole((end + after) / tick), first + self._fewest)
            reached = dict(enumerate(omega)) | {move.ion: move.profile.omega_end for move in moves}
            shifted = tuple(replace(m, start=round(m.start - first * tick, 16)) for m in moves)
            yield Layer((first - now) * tick, omega, omega, (), (), ())
            yield Layer((last - first) * tick, omega, tuple(reached.values()), shifted, (), ())
            now, omega = last, tuple(reached.values())
        yield Layer(layer.duration - now * tick, omega, omega, (), (), ())

    def _exact_block(self, block: Layer) -> Unrounded:
        ends = self.wiring.levels(np.array([self.row(block.omega), self.row(block.omega_end)]))
        return Unrounded(self.wiring.codes(self._samples(block, ends)), self._ticks(block))

    def _samples(self, block: Layer, ends: Floats | None) -> Floats:
        """The voltages (T, C) to put out between two holds (2, C), by default unrounded ones."""
        self.playback.check_size(self._ticks(block))
        self._check_bandwidth(block)
        if frozen := self.solver.system.envelope.frozen():
            raise UnreachableError(frozen)
        exact_ends = self._volts(np.square([block.omega, block.omega_end]))
        ends, thorough = (exact_ends, False) if ends is None else (ends, True)
        times = (np.arange(self._ticks(block)) + 0.5) * self.wiring.tick
        try:
            volts = self._volts(block.omega_squared(times))
            volts += self._rounding(block, times, ends - exact_ends)
            if self._remedies.predistortion:
                volts = predistort(self.playback.electronics, volts)
            return self.solver.system.playable(volts, ends[0], ends[1], thorough)
        except UnreachableError as error:
            raise TooFastError(f"during a ramp, {error}") from None

    def _rounding(self, block: Layer, times: Floats, offsets: Floats) -> Floats:
        """How (T, C) the rounding `offsets` (2, C) of the holds on either side carry into a block.

        They are right only at their own frequencies, so they fade within one ramp.
        """
        if block.omega == block.omega_end:
            return offsets[:1]
        start, end = block.moves[0].start, max(move.end for move in block.moves)
        fade = min(self._ramp, end - start)
        return smooth_step((np.column_stack([start - times, times - end]) + fade) / fade) @ offsets

    def _rounded_block(self, block: Layer) -> Segment:
        exact, before, after = self._exact(block), self.row(block.omega), self.row(block.omega_end)
        if not (self._remedies.dither or self._encoder):
            return Segment.ramp(np.round(exact.codes).astype(int))
        rest = Segment.hold(after, self.playback.electronics.settling_ticks)
        effects = sensitivity(self.playback, Burst(before, (exact, rest)))
        if self._encoder:
            kicks, y, z, phases, squeezing = effects.dense(exact.ticks)
            both = np.concatenate([kicks, squeezing, _SIDE_WEIGHT * y, _SIDE_WEIGHT * z])
            table = np.concatenate([both.real, both.imag, PHASE_WEIGHT * phases.real])
            return Segment.ramp(self._encoder(exact.codes, before, after, table))

        def measure(codes: Ints) -> Complexes:
            hamiltonian = self.playback.play(before, [Segment.ramp(codes), rest])
            achieved = hamiltonian.propagator(np.array(block.omega), np.array(block.omega_end))
            return -achieved.inverse().ladder()[2]

        band = min(*block.omega, *block.omega_end), max(*block.omega, *block.omega_end)
        return Segment.ramp(
            dither(exact.codes, (before, after), self.wiring, effects, band, measure)
        )

    def _check_bandwidth(self, block: Layer) -> None:
        rate = 1 / self.wiring.tick / MHZ
        for move in block.moves:
            drive = 2 * move.profile.omega_start / ANGULAR_MHZ
            if isinstance(move.profile, SqueezeRamp) and rate < _SAMPLES_PER_DRIVE_PERIOD * drive:
                raise UnreachableError(
                    f"squeezing drives the electrodes at {drive:g} MHz, which needs at least "
                    f"{_SAMPLES_PER_DRIVE_PERIOD * drive:g} MS/s. The DACs run at {rate:g} MS/s."
                )

    def _default_ramp(self) -> float:
        lags = (path.filter.lag() for path in self.playback.electronics.paths)
        delay = max((abs(float(lag.integrate(0, lag.x[-1]))) for lag in lags), default=0.0)
        ticks = SAMPLES_PER_RAMP * self._quantum
        return max(Timing().ramp, ticks * self.wiring.tick, _FILTER_DELAYS_PER_RAMP * delay)

    def _ticks(self, span: Layer) -> int:
        return round(span.duration / self.wiring.tick)

    def _whole(self, ticks: float) -> int:
        """The next length that a segment can have."""
        return ceil(ticks / self._quantum) * self._quantum
