"""The DACs' clock, and how it cuts a layer into holds and blocks.

A hold is one row of codes, however long it lasts. A block is a span in which anything changes, and
has a row for each tick. It starts a little before its tracks and ends a little after them, since
pre-distortion runs ahead of a ramp and lingers behind it.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from math import ceil, floor
from typing import Self

from trapctl.compiler.voltages.predistortion import margins
from trapctl.hardware.splines import encoder_for
from trapctl.model.electronics import Electronics
from trapctl.schedule.layers import Layer
from trapctl.schedule.timing import Timing

SAMPLES_PER_RAMP = 40
"""A default ramp has at least so many samples, or pieces of a spline. The steps of a ramp with
fewer squeeze its mode."""
_INPUTS_PER_PIECE = 2
"""An interpolator follows a curve about as well as cubic pieces that last so many of its inputs."""
_FILTER_DELAYS_PER_RAMP = 8
"""A default ramp lasts at least so many delays of its filter, so that pre-distortion stays mild."""


@dataclass(frozen=True)
class Clock:
    """The lengths that the segments of a waveform can have on one set of DACs and filters."""

    tick: float
    """The time from one sample to the next, in seconds."""
    granularity: int
    """A segment lasts a multiple of so many ticks."""
    fewest_ticks: int
    """The length of the shortest segment."""
    settling_ticks: int
    """The time that the filters take to settle, as the length of a segment."""
    lead: float
    """The time by which pre-distortion starts before a ramp."""
    lag: float
    """The time by which pre-distortion ends after a ramp."""
    default_ramp: float
    """The shortest ramp that is chosen by default."""
    filter_delay: float
    """The time by which the slowest filter lags behind a slow ramp."""

    @classmethod
    def of(cls, electronics: Electronics) -> Self:
        """The clock of the DACs and filters in `electronics`."""
        tick, encoder = electronics.wiring.tick, encoder_for(electronics.wiring)
        granularity, fewest = (encoder.granularity, encoder.min_ticks) if encoder else (1, 1)
        fewest = _rounded_up(fewest, granularity)
        settling = max(_rounded_up(electronics.settling_ticks, granularity), fewest)
        lags = (path.filter.lag() for path in electronics.paths)
        delay = max((abs(float(lag.integrate(0, lag.x[-1]))) for lag in lags), default=0.0)
        sampled = SAMPLES_PER_RAMP * granularity * tick
        ramp = max(Timing().ramp, sampled, _FILTER_DELAYS_PER_RAMP * delay)
        return cls(tick, granularity, fewest, settling, *margins(electronics, ramp), ramp, delay)

    @property
    def timing(self) -> Timing:
        """The quiet times and the grid that a layer's plan must keep to."""
        shortest_hold = self.fewest_ticks + self.granularity
        interpolated = _INPUTS_PER_PIECE * self.granularity
        return Timing(
            grid=self.granularity * self.tick,
            shortest=self.fewest_ticks * self.tick,
            sample=self.tick,
            piece=(interpolated if self.granularity > 1 else self.fewest_ticks) * self.tick,
            opening=shortest_hold * self.tick + self.lead,
            closing=(self.settling_ticks + shortest_hold) * self.tick + self.lag,
            ramp=self.default_ramp,
            settling=self.settling_ticks * self.tick,
        )

    def ticks(self, span: Layer) -> int:
        """The number of samples in a hold or a block."""
        return round(span.duration / self.tick)

    def spans(self, layer: Layer) -> Iterator[Layer]:
        """Cut `layer` into holds, which have no tracks, and blocks. Each is a small layer itself.

        Tracks share a block unless the pause between them has room for a settled hold.
        """
        now, held = 0, layer.start
        least_hold = self.settling_ticks + self.fewest_ticks + 2 * self.granularity
        for start, end, tracks in layer.busy_spans(self.lead + self.lag + least_hold * self.tick):
            first = floor((start - self.lead) / self.tick / self.granularity) * self.granularity
            last = _rounded_up((end + self.lag) / self.tick, self.granularity)
            last, reached = max(last, first + self.fewest_ticks), layer.configuration(end)
            # Rounding the times lets a block that is only played later compare equal.
            own = tuple(replace(t, start=round(t.start - first * self.tick, 16)) for t in tracks)
            yield Layer.between(held, held, (first - now) * self.tick)
            yield Layer.between(held, reached, (last - first) * self.tick, own)
            now, held = last, reached
        yield Layer.between(held, held, layer.duration - now * self.tick)

    def blocks(self, layer: Layer) -> list[Layer]:
        """The spans of `layer` in which anything changes."""
        return [span for span in self.spans(layer) if span.tracks]


def _rounded_up(ticks: float, granularity: int) -> int:
    return ceil(ticks / granularity) * granularity
