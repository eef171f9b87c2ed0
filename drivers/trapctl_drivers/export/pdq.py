"""PDQ: a table of spline pieces, and the image of each channel's memory that plays them."""

from collections.abc import Iterator, Sequence

import numpy as np

from trapctl.errors import UnreachableError
from trapctl.hardware.codes import Codes
from trapctl_drivers.export.cards import Arrays, Card, idle_table, spline_pieces, spline_table

MEMORY_WORDS = (8192, 6144, 6144)
"""Of the three channels of a board."""
_FRAMES = 32
"""The length of the address table with which a memory starts. Only frame 0 is used."""
_WORD_LENGTHS = (1, 2, 3, 3)
_MAX_DURATION = 2**16 - 1
_MAX_SHIFT = 15
_NO_OUTPUT, _TRIGGER, _END = 3 << 4, 1 << 6, 1 << 13
_SHIFT_PLACE = 9


def table(codes: Codes, cards: list[Card]) -> Arrays:
    """Row i of `memory`, up to `memory_words[i]`, belongs to entry i of the idle table."""
    pieces, idle = spline_pieces(codes, cards), idle_table(codes, cards)
    images = []
    for number, channel, code in np.column_stack(list(idle.values())).tolist():
        own = pieces[(pieces["card"] == number) & (pieces["channel"] == channel)]
        image = _image(cards[number], code, own["tick"].tolist(), own["words"].tolist())
        room = MEMORY_WORDS[channel % len(MEMORY_WORDS)]
        if len(image) > room:
            raise UnreachableError(
                f"instrument {cards[number].instrument.name}: output {channel + 1} needs "
                f"{len(image)} words of memory, but has {room}. "
                "Raise piece_ticks in the setup and compile again, or split the program."
            )
        images.append(image)
    lengths = [len(image) for image in images]
    memory = np.array([image + [0] * (max(lengths) - len(image)) for image in images], "<u2")
    return idle | spline_table(pieces) | {"memory": memory, "memory_words": np.array(lengths)}


def _image(card: Card, idle: int, starts: list[int], words: list[list[int]]) -> list[int]:
    """Go to idle, wait for the trigger, play every piece, and park."""
    shortest, resting = card.instrument.traits.min_piece, [idle, 0, 0, 0]
    if starts[:1] != [0]:
        starts, words = [0, *starts], [resting, *words]
    image = [_FRAMES, *[0] * (_FRAMES - 1), *_line(resting, shortest)]
    for start, end, piece in zip(starts, [*starts[1:], starts[-1] + shortest], words, strict=True):
        if end - start < shortest:
            raise card.cannot_play(f"the line at tick {start} ends before the next one is read")
        flags = _TRIGGER if start == 0 else 0
        for duration, shift in _durations(end - start, shortest):
            image += _line(piece, duration, flags | shift << _SHIFT_PLACE)
            flags = 0
    return [*image, 1 | _NO_OUTPUT | _TRIGGER | _END, 1]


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
