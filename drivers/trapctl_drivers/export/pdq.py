"""PDQ: a table of spline pieces, and the image of each channel's memory that plays them."""

from collections.abc import Iterator, Sequence

import numpy as np

from trapctl.errors import UnreachableError
from trapctl.hardware.artiq.cards import Card
from trapctl.hardware.codes import Codes
from trapctl.hardware.wiring import Wiring
from trapctl_drivers.export.cards import CALL_NS, Arrays, spline_pieces, spline_table

MEMORY_WORDS = (8192, 6144, 6144)
"""The words of memory that each of a board's three channels has."""
_FRAMES = 32
"""The length of the address table with which a memory starts. Only frame 0 is used."""
_WORD_LENGTHS = (1, 2, 3, 3)
_MAX_DURATION = 2**16 - 1
_MAX_SHIFT = 15
_NO_OUTPUT, _TRIGGER, _END = 3 << 4, 1 << 6, 1 << 13
_SHIFT_PLACE = 9


def table(codes: Codes, cards: Sequence[Card], wiring: Wiring) -> Arrays:
    """The columns that play `codes` on `cards`, which are those of `wiring`.

    Row i of `memory`, up to `memory_words[i]`, belongs to entry i of the level table.
    """
    pieces = spline_pieces(codes, cards)
    repeats = all((codes.final == codes.idle)[card.columns].all() for card in cards)
    images = []
    for number, card in enumerate(cards):
        for column, channel in zip(card.columns, card.channels, strict=True):
            own = pieces[(pieces["card"] == number) & (pieces["channel"] == channel)]
            idle = int(codes.idle[column])
            images.append(_image(card, idle, own["tick"].tolist(), own["words"].tolist(), repeats))
            _check_room(card, channel, len(images[-1]))
    lengths = [len(image) for image in images]
    return {
        **spline_table(pieces),
        "memory": np.array([image + [0] * (max(lengths) - len(image)) for image in images], "<u2"),
        "memory_words": np.array(lengths),
        "lead_mu": np.array(CALL_NS),
    }


def _check_room(card: Card, channel: int, words: int) -> None:
    room = MEMORY_WORDS[channel % len(MEMORY_WORDS)]
    if words > room:
        raise UnreachableError(
            f"instrument {card.instrument.name}: output {channel + 1} needs "
            f"{words} words of memory, but has {room}. "
            "Raise piece_ticks in the setup and compile again, or split the program."
        )


def _image(
    card: Card, idle: int, starts: list[int], words: list[list[int]], repeats: bool
) -> list[int]:
    """Go to idle, wait for the trigger and play every piece. Then start again, or else park.

    A line that waits for the trigger uses one up, so only the first piece waits.
    """
    shortest, resting = card.instrument.traits.min_piece, [idle, 0, 0, 0]
    if starts[:1] != [0]:
        starts, words = [0, *starts], [resting, *words]
    lines = [_line(resting, shortest)]
    for start, end, piece in zip(starts, [*starts[1:], starts[-1] + shortest], words, strict=True):
        if end - start < shortest:
            raise card.cannot_play(f"the line at tick {start} ends before the next one is read")
        flags = _TRIGGER if start == 0 else 0
        for duration, shift in _durations(end - start, shortest):
            lines.append(_line(piece, duration, flags | shift << _SHIFT_PLACE))
            flags = 0
    if not repeats:
        lines.append([1 | _NO_OUTPUT | _TRIGGER, 1])
    lines[-1][0] |= _END
    return [_FRAMES, *[0] * (_FRAMES - 1), *(word for line in lines for word in line)]


def _durations(ticks: int, shortest: int) -> Iterator[tuple[int, int]]:
    """Lines of duration × 2^shift ticks that add up. Only a hold is long enough to need several."""
    while ticks > _MAX_DURATION:
        shift = min(((ticks - shortest) >> 16).bit_length(), _MAX_SHIFT)
        duration = min((ticks - shortest) >> shift, _MAX_DURATION)
        yield duration, shift
        ticks -= duration << shift
    yield ticks, 0


def _line(words: Sequence[int], duration: int, flags: int = 0) -> list[int]:
    """Header, duration and data, low half-word first. A constant needs a0 alone."""
    lengths = _WORD_LENGTHS if any(words[1:]) else _WORD_LENGTHS[:1]
    data = [
        word >> 16 * half & 0xFFFF
        for word, length in zip(words, lengths, strict=False)
        for half in range(length)
    ]
    return [1 + len(data) | flags, duration, *data]
