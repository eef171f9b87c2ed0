"""What ARTIQ's formats share: the cards of a setup, and the spline pieces behind their codes."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from trapctl.arrays import Ints
from trapctl.errors import InputError, UnreachableError
from trapctl.hardware.codes import Codes, Segment
from trapctl.hardware.instruments import Instrument
from trapctl.hardware.splines.encoder import cubic_splines
from trapctl.hardware.wiring import Wiring

Arrays: TypeAlias = dict[str, NDArray[Any]]
PIECE = np.dtype([("tick", "<i8"), ("card", "<i4"), ("channel", "<i4"), ("words", "<i8", 4)])


@dataclass(frozen=True)
class Card:
    """An instrument, the columns that it plays, and their channels, which ARTIQ counts from 0."""

    instrument: Instrument
    columns: list[int]
    channels: list[int]

    def cannot_play(self, cause: str) -> UnreachableError:
        return UnreachableError(
            f"instrument {self.instrument.name}: {cause}. Compile the program with this setup."
        )


def cards_of(wiring: Wiring, model: str) -> list[Card]:
    """The instruments of one model, which is named in lower case."""
    cards = [
        Card(instrument, columns, [(wiring.lines[column].port or 0) - 1 for column in columns])
        for instrument, columns in wiring.columns.items()
        if instrument.model.lower() == model
    ]
    if not cards:
        raise InputError(
            f"a {model} table needs the setup that wires the electrodes to such cards, and a "
            f"waveform that was compiled with it. `trapctl init` writes one: rack_{model}.toml."
        )
    return cards


def idle_table(codes: Codes, cards: list[Card]) -> Arrays:
    """Each channel that is in use, with the code at which it rests before the waveform plays."""
    return {
        "idle_card": np.repeat(np.arange(len(cards)), [len(card.columns) for card in cards]),
        "idle_channel": np.concatenate([card.channels for card in cards]),
        "idle_code": np.concatenate([codes.idle[card.columns] for card in cards]),
    }


def spline_pieces(codes: Codes, cards: list[Card]) -> NDArray[np.void]:
    """Rows of `PIECE` in order of time and card. A piece that would change nothing is left out."""
    rows = [
        (tick, number, card.channels[place], words[place])
        for number, card in enumerate(cards)
        for tick, places, words in _changes(codes, card)
        for place in places
    ]
    pieces = np.array(rows, PIECE)
    return pieces[np.argsort(pieces["tick"], kind="stable")]


def spline_table(pieces: NDArray[np.void]) -> Arrays:
    """The pieces as columns, each word in the type that ARTIQ's drivers take."""
    a0, a1, a2, a3 = pieces["words"].T
    places = {name: pieces[name] for name in ("tick", "card", "channel")}
    return places | {"a0": a0.astype("<i4"), "a1": a1.astype("<i4"), "a2": a2, "a3": a3}


def _changes(codes: Codes, card: Card) -> Iterator[tuple[int, Ints, Ints]]:
    """Each tick at which pieces start, which of the card's columns take one, and all words."""
    splines = cubic_splines(card.instrument)
    distinct, order = codes.library
    # A Shuttler's polynomial never stops by itself, so a constant follows the last ramp.
    segments = [*distinct, Segment.hold(codes.final, 1)]
    found = [list(_pieces(segment, card)) for segment in segments]
    running, start = splines.constant(codes.idle[card.columns]), 0
    for index in [*order, -1]:
        for offset, words in found[index]:
            changed = (words != running).any(axis=1) | words[:, 1:].any(axis=1)
            yield start + offset, np.flatnonzero(changed), words
            running = words
        start += segments[index].ticks


def _pieces(segment: Segment, card: Card) -> Iterator[tuple[int, Ints]]:
    splines, block = cubic_splines(card.instrument), segment.codes[:, card.columns].T
    for piece in splines.pieces(block.shape[1]):
        wanted = block[:, piece]
        moves = np.ptp(wanted, axis=1).any()
        if moves and wanted.shape[1] < splines.min_ticks:
            raise card.cannot_play(f"a ramp of {segment.ticks} ticks is too short for a spline")
        words = splines.words(wanted)
        if (splines.play(words, wanted.shape[1]) != wanted).any():
            raise card.cannot_play("a ramp of this waveform is not made of its splines")
        yield piece.start, words
