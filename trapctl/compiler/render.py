"""From a layer to codes. The clock cuts it into spans, each of which is solved and then rounded.

Tuning renders nearly the same layer many times, and a program repeats its layers. This module only
chains those stages, and remembers what each has given.
"""

from collections.abc import Callable, Sequence
from copy import copy

import numpy as np
from cachetools import LRUCache

from trapctl.arrays import Floats, Ints
from trapctl.compiler.clock import Clock
from trapctl.compiler.rounding.holds import round_hold
from trapctl.compiler.rounding.ramps import round_ramp, round_roughly
from trapctl.compiler.voltages.blocks import BlockSolver
from trapctl.compiler.voltages.sampling import Sampler
from trapctl.errors import UnreachableError
from trapctl.gaussian.accuracy import Accuracy
from trapctl.gaussian.hamiltonian import Hamiltonian
from trapctl.hardware.codes import Segment
from trapctl.hardware.splines import encoder_for
from trapctl.margins import Margin
from trapctl.model.playback import Piece, Playback, Unrounded
from trapctl.schedule.layers import Layer
from trapctl.schedule.wells import Configuration, Well
from trapctl.setup.trim import TransportTrim

RampRounding = Callable[[BlockSolver, Layer, Ints, Unrounded], Ints]
"""A function with the arguments and the result of `round_ramp`."""

_REMEMBERED_BYTES = 2**25
"""The memory for unrounded blocks. It holds those of a layer of gates, or one slow transport."""
_TRANSPORT_SAMPLES = 4000
"""So many times resolve a transport of a millimetre to below a micrometre."""


class Renderer:
    """Renders layers with the voltages of `sampler`.

    Args:
        sampler: Finds the voltages for one lab.
        trims: The motion that transports are known to leave. By default the lab's own trims.
        rounding: Turns the exact samples of a block into whole codes.
    """

    def __init__(
        self,
        sampler: Sampler,
        trims: Sequence[TransportTrim] = (),
        rounding: RampRounding = round_ramp,
    ) -> None:
        self.sampler, self.apparatus = sampler, sampler.apparatus
        self.wiring = self.apparatus.wiring
        self._rounding, self._encoder = rounding, encoder_for(self.wiring)
        self._rows: dict[tuple[tuple[Well, ...], tuple[float, ...]], Ints] = {}
        self._rounded_blocks: dict[Layer, Segment | Margin] = {}
        self._exact_blocks: LRUCache[Layer, tuple[Unrounded, Margin]] = LRUCache(
            _REMEMBERED_BYTES, lambda solved: min(solved[0].codes.nbytes, _REMEMBERED_BYTES)
        )
        replays = Accuracy.for_chain(len(self.apparatus.isotopes)).reuses_expansions
        self.playback = Playback(self.apparatus, self.row(self.apparatus.start), replays=replays)
        self.clock = Clock.of(self.playback.electronics)
        self.timing = self.clock.timing
        trims = trims or self.apparatus.transport_trims
        self._solver = BlockSolver(sampler, self.playback, self.clock.default_ramp, trims)

    def with_trims(self, trims: Sequence[TransportTrim]) -> "Renderer":
        """A renderer for other `trims`, which starts from the holds and the shims of this one."""
        other = copy(self)
        other._rounded_blocks = {}
        other._exact_blocks = LRUCache(_REMEMBERED_BYTES, self._exact_blocks.getsizeof)
        other._solver = self._solver.with_trims(trims)
        return other

    def row(self, configuration: Configuration) -> Ints:
        """The codes (C,) that hold `configuration`."""
        key = configuration.wells, configuration.well_omega
        if key not in self._rows:
            volts = self.sampler.hold(configuration)
            self._rows[key] = round_hold(self.apparatus, configuration, volts)
        return self._rows[key]

    def segments(self, layer: Layer) -> list[Segment]:
        """The codes of `layer`. A layer that is too fast to be played is refused."""
        segments = []
        for span in self.clock.spans(layer):
            segment = self._rounded(span)
            if isinstance(segment, Margin):
                raise UnreachableError(segment.cause)
            segments.append(segment)
        return segments

    def rough_segments(self, layer: Layer, trim: TransportTrim) -> list[Segment]:
        """The codes of `layer` with a further `trim`, found quickly and right to about α = 0.2."""
        segments = self.segments(layer)
        for place, span in enumerate(self.clock.spans(layer)):
            if span.transports:
                exact, rows = self._solved(span)[0], self._rows_beside(span)
                segments[place] = Segment.ramp(round_roughly(self._solver, span, rows, exact, trim))
        return segments

    def played(self, layer: Layer, rounded: bool = True) -> Hamiltonian | Margin:
        """What the ions undergo in `layer`, or else the margin that keeps it from being played.

        Unless they are `rounded`, its blocks are played as on a DAC with no steps.
        """
        pieces: list[Piece] = []
        for span in self.clock.spans(layer):
            piece = self._rounded(span) if rounded else self._unrounded(span)
            if isinstance(piece, Margin):
                return piece
            pieces.append(piece)
        return self.playback.play(self.row(layer.start), pieces, self.apparatus.places(layer.start))

    def quick_margin(self, layer: Layer) -> Margin:
        """Estimate how far `layer` stays from the limits, without rounding or playing anything."""
        margin = Margin()
        for block in dict.fromkeys(self.clock.blocks(layer)):
            margin = min(margin, self._solver.quick_margin(block))
        return margin

    def check_size(self, layer: Layer) -> None:
        """Refuse a `layer` whose blocks would not fit in memory."""
        for block in self.clock.blocks(layer):
            self.playback.check_size(self.clock.ticks(block))

    def transport_volts(self, block: Layer) -> Floats:
        """The voltages (T, C) that the electrodes should see as the wells of `block` travel."""
        ends = self.wiring.levels(self._rows_beside(block))
        times = np.linspace(0, block.duration, _TRANSPORT_SAMPLES)
        return self.sampler.along(block, times, ends, self.clock.default_ramp)[0]

    def _rows_beside(self, block: Layer) -> Ints:
        return np.array([self.row(block.start), self.row(block.end)])

    def _solved(self, block: Layer) -> tuple[Unrounded, Margin]:
        if block not in self._exact_blocks:
            self._exact_blocks[block] = self._solver.solve(block, self._rows_beside(block))
        return self._exact_blocks[block]

    def _unrounded(self, span: Layer) -> Piece | Margin:
        if not span.tracks:
            return self._rounded(span)
        exact, margin = self._solved(span)
        return exact if margin.is_kept else margin

    def _rounded(self, span: Layer) -> Segment | Margin:
        if not span.tracks:
            return Segment.hold(self.row(span.start), self.clock.ticks(span))
        if span not in self._rounded_blocks:
            (exact, margin), rows = self._solved(span), self._rows_beside(span)
            if margin.is_kept and self._encoder:
                margin = self._encoder.margin(exact.codes, rows[0], rows[1])
            self._rounded_blocks[span] = (
                Segment.ramp(self._rounding(self._solver, span, rows, exact))
                if margin.is_kept
                else margin
            )
        return self._rounded_blocks[span]
