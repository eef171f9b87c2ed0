"""The cards of a setup, and the spline pieces behind their codes."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from trapctl.arrays import Bools, Ints
from trapctl.errors import UnreachableError
from trapctl.hardware.codes import Codes, Segment
from trapctl.hardware.instruments import Instrument
from trapctl.hardware.splines.encoder import cubic_splines
from trapctl.hardware.wiring import Wiring


@dataclass(frozen=True, eq=False)
class Card:
    """An instrument, the columns that it plays, and their channels, which ARTIQ counts from 0."""

    instrument: Instrument
    columns: list[int]
    channels: list[int]

    def cannot_play(self, cause: str) -> UnreachableError:
        """The error for a waveform that was not made for this card, because of `cause`."""
        return UnreachableError(
            f"instrument {self.instrument.name}: {cause}. Compile the program with this setup."
        )


@dataclass(frozen=True, eq=False)
class Piece:
    """What one spline on each of a card's C columns plays. A piece that recurs is one object."""

    codes: Ints
    """The codes (C, T) of each channel, or (C, 1) for a hold."""
    moving: Bools
    """(C,): where the spline is not a constant."""


@dataclass(frozen=True)
class Change:
    """At `tick`, the columns at `places` among those of a card start on `piece`."""

    tick: int
    places: list[int]
    piece: Piece


def cards_of(wiring: Wiring, model: str) -> list[Card]:
    """The instruments of a wiring that are of one model, such as "Fastino"."""
    return [
        Card(instrument, columns, [(wiring.lines[column].port or 0) - 1 for column in columns])
        for instrument, columns in wiring.columns.items()
        if instrument.model == model
    ]


def spline_changes(codes: Codes, card: Card) -> Iterator[Change]:
    """Every start of a piece that changes an output of a Shuttler or PDQ, in order of time.

    Args:
        codes: The waveform.
        card: The card that plays some of its columns.
    """
    distinct, order = codes.library
    # A Shuttler's polynomial never stops by itself, so a constant follows the last ramp.
    segments = [*distinct, Segment.hold(codes.final, 1)]
    pieces = [list(_pieces(segment, card)) for segment in segments]
    running = Piece(codes.idle[card.columns, None], np.zeros(len(card.columns), bool))
    start = 0
    for index in [*order, -1]:
        for offset, piece in pieces[index]:
            changed = piece.moving | running.moving | (piece.codes[:, 0] != running.codes[:, -1])
            if changed.any():
                yield Change(start + offset, np.flatnonzero(changed).tolist(), piece)
            running = piece
        start += segments[index].ticks


def _pieces(segment: Segment, card: Card) -> Iterator[tuple[int, Piece]]:
    block = segment.codes[:, card.columns].T
    for span in cubic_splines(card.instrument).pieces(block.shape[1]):
        yield span.start, Piece(block[:, span], np.ptp(block[:, span], axis=1) > 0)
