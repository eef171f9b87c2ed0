"""When a Fastino's codes are written: a tick apart, from the start of the frame that takes them."""

from collections.abc import Sequence

import numpy as np

from trapctl.arrays import Ints
from trapctl.hardware.artiq.cards import Card
from trapctl.hardware.codes import Codes, Segment
from trapctl.hardware.crate import Crate, Events
from trapctl.hardware.splines.cic import ORDER

FRAME_NS = 392
_WRITE_NS = 8
_WRITES_IN_A_LANE = 8
"""With spreading, the writes go on to the next lane after this many."""


def write_times_ns(frames: Ints, cards: Ints) -> Ints:
    """The times (E,) of writes in these frames (E,) on these cards (E,), sorted in that order."""
    numbers = np.arange(len(frames))
    opens_row = (np.diff(frames, prepend=-1) != 0) | (np.diff(cards, prepend=-1) != 0)
    slots = numbers - np.maximum.accumulate(np.where(opens_row, numbers, 0))
    return np.asarray(frames * FRAME_NS + slots * _WRITE_NS)


def submission_order(times_ns: Ints, crate: Crate) -> Ints:
    """The order (E,) in which DMA submits writes at these times (E,) to `crate`.

    ARTIQ's own spreading fills one lane after another. Once all are full it adds a single event
    to each, and waits for that lane's turn to play, so the queue runs almost empty. Swapping two
    writes now and then also changes the lane, and keeps all lanes evenly filled.
    """
    order = np.argsort(times_ns, kind="stable")
    if crate.spread and crate.lanes > 1:
        first = np.arange(0, len(order) - 1, _WRITES_IN_A_LANE)
        order[first], order[first + 1] = order[first + 1], order[first]
    return order


def expected_events(codes: Codes, cards: Sequence[Card], crate: Crate, stretch: int = 1) -> Events:
    """The events of a waveform, if a channel that moves in a ramp is written at every input.

    Args:
        codes: The waveform.
        cards: The Fastinos that play it.
        crate: Their crate.
        stretch: Every ramp is taken to have the same inputs, this many times farther apart.
    """
    frames, numbers = [], []
    start, before = 0, codes.idle
    for segment in codes.segments:
        for number, card in enumerate(cards):
            frames.append(start + _written_frames(segment, card, before, stretch))
            numbers.append(np.full(len(frames[-1]), number))
        start += segment.ticks * (1 if segment.is_hold else stretch)
        before = segment.codes[-1]
    all_frames, all_numbers = np.concatenate(frames), np.concatenate(numbers)
    order = np.lexsort((all_numbers, all_frames))
    times = write_times_ns(all_frames[order], all_numbers[order])
    return Events(times[submission_order(times, crate)])


def _written_frames(segment: Segment, card: Card, before: Ints, stretch: int) -> Ints:
    """The frame of each write, from the start of the segment."""
    rate = card.instrument.interpolation
    changes = np.diff(segment.codes[:, card.columns], axis=0, prepend=[before[card.columns]]) != 0
    if rate == stretch == 1:
        return np.nonzero(changes)[0]
    # The last three inputs are equal, since they let the interpolator settle.
    inputs = max(1, len(changes) // rate - (ORDER - 1))
    return np.repeat(stretch * rate * np.arange(inputs), changes.any(axis=0).sum())
