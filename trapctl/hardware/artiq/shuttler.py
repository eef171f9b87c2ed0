"""The order in which a Shuttler is sent its pieces, so that no cubic can run on.

A Shuttler's cubic runs until the next trigger, and reaches ±10 V within microseconds of the end
of its piece. A kernel that catches an underflow is far too slow to stop it. So each ramp is
submitted backwards: first the constant that ends it, and then its pieces from last to first.
Wherever DMA stops, every piece that will start has its successor in the queue already.

Each step back in time takes another of the card's lanes, which limits the pieces of a ramp.
"""

from collections.abc import Iterator, Sequence
from math import inf

import numpy as np
from numpy.typing import NDArray

from trapctl.hardware.artiq.cards import Card, Change, spline_changes
from trapctl.hardware.codes import Codes
from trapctl.hardware.crate import Events
from trapctl.units import NS

CALL = np.dtype(
    [("tick", "<i8"), ("card", "<i4"), ("channel", "<i4"), ("mask", "<i4"), ("piece_tick", "<i8")]
)
"""A call of ARTIQ's driver. It stages the piece that starts at `piece_tick` on one `channel`,
or, if that is `TRIGGER`, starts the channels in `mask`."""
TRIGGER = -1
_Call = tuple[int, int, int, int, int]

_WORDS = 9
"""A piece is staged as nine words, a tick apart."""
_LATENCY = 17
"""The gateware adds this many ticks to the time of each word, but not to that of a trigger."""
_CHANNELS_IN_A_LANE = 13
"""Their words and the trigger leave ten of the lane's 128 places free."""


def calls(codes: Codes, cards: Sequence[Card]) -> NDArray[np.void]:
    """Rows of `CALL`, in the order in which they are submitted.

    Args:
        codes: The waveform.
        cards: The Shuttlers that play it. A row's `card` counts into these.
    """
    ramps = [ramp for number, card in enumerate(cards) for ramp in _ramps(codes, card, number)]
    # A ramp's last call is the trigger that starts it.
    ramps.sort(key=lambda ramp: ramp[-1][0])
    return np.array([call for ramp in ramps for call in ramp], CALL)


def events(called: NDArray[np.void], tick: float) -> Events:
    """The events of rows of `CALL`, on cards whose tick is `tick` seconds."""
    is_trigger = called["channel"] == TRIGGER
    counts = np.where(is_trigger, 1, _WORDS)
    first = called["tick"] + np.where(is_trigger, 0, _LATENCY)
    word = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts)
    return Events((first.repeat(counts) + word) * round(tick / NS), called["card"].repeat(counts))


def _ramps(codes: Codes, card: Card, number: int) -> Iterator[list[_Call]]:
    """The calls of each run of pieces that ends with all of the card's channels constant."""
    ramp: list[_Call] = []
    opening: list[_Call] = []
    last_trigger = -inf
    for change in spline_changes(codes, card):
        piece = _piece_calls(change, card, number)
        staging = min(call[0] for call in piece)
        if staging <= last_trigger:
            raise card.cannot_play(f"there is no time to stage the pieces of tick {change.tick}")
        if not ramp:
            # Two triggers of no channel, the later one first, take the ramp to a fresh lane.
            ticks = [staging + _LATENCY - 1, staging + _LATENCY - 2]
            has_room = ticks[1] > last_trigger + _LATENCY - 1
            opening = [(tick, number, TRIGGER, 0, 0) for tick in ticks if has_room]
        ramp, last_trigger = piece + ramp, change.tick
        if not change.piece.moving.any():
            yield opening + ramp
            ramp = []


def _piece_calls(change: Change, card: Card, number: int) -> list[_Call]:
    """Stage a piece on each channel and trigger them, in one lane if that has room, or else two."""
    channels = [card.channels[place] for place in change.places]
    count = len(channels)
    early = count if count <= _CHANNELS_IN_A_LANE else count // 2
    # The trigger shares a lane with the early words, so it must come after them, latency and all.
    first = change.tick - max(_WORDS * count, _WORDS * early + _LATENCY)
    staged = [
        (first + _WORDS * place, number, channel, 0, change.tick)
        for place, channel in enumerate(channels)
    ]
    mask = sum(1 << channel for channel in channels)
    return [*staged[early:], *staged[:early], (change.tick, number, TRIGGER, mask, change.tick)]
