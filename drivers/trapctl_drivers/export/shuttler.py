"""Shuttler: a table of spline pieces, with the time at which each is staged and triggered."""

import numpy as np

from trapctl.hardware.codes import Codes
from trapctl.hardware.splines.cubic import SPLINE_BITS
from trapctl_drivers.export.cards import Arrays, Card, idle_table, spline_pieces, spline_table

_STAGING_TICKS = 9
"""A piece is written as nine words, a tick apart."""


def table(codes: Codes, cards: list[Card]) -> Arrays:
    """The pieces of one card and tick are staged in turn, and committed by one trigger.

    So each card sees strictly increasing timestamps, and ARTIQ drops no event as out of sequence.
    """
    pieces = spline_pieces(codes, cards)
    stage, mask = np.zeros(len(pieces), "<i8"), np.zeros(len(pieces), "<i4")
    for number, card in enumerate(cards):
        own = np.flatnonzero(pieces["card"] == number)
        ticks, firsts = np.unique(pieces["tick"][own], return_index=True)
        free_from = -np.inf
        for tick, rows in zip(ticks, np.split(own, firsts)[1:], strict=True):
            stage[rows] = tick - _STAGING_TICKS * np.arange(len(rows), 0, -1)
            mask[rows[-1]] = np.sum(1 << pieces["channel"][rows])
            if stage[rows[0]] < free_from:
                raise card.cannot_play(f"there is no time to stage the pieces of tick {tick}")
            free_from = tick + 1
    idle = idle_table(codes, cards)
    idle["idle_code"] <<= SPLINE_BITS - cards[0].instrument.traits.bits
    return idle | spline_table(pieces) | {"stage_tick": stage, "trigger_mask": mask}
