"""What ARTIQ's tables share: the levels at which outputs rest, and the words of splines.

This is version 1 of their layout. Outputs count from 1 in a setup, and from 0 here.

All tables:
    devices: The instruments' names. Every `card` counts into it.
    idle_card, idle_channel, idle_code: The level of every channel in use before the waveform.
    final_code: Its level afterwards. In between, only changes are listed.
    static_devices, static_card, static_channel, static_code: The Zotinos and their levels.
    step_code, static_step_code, step_s: A glide's largest step on each channel, and their spacing.
    way_code: The rows of the way back.
    places: Numbers that stand for where the ions start and end. A `Gate` refuses a table without
        them, and its waveform must then be exported again.
    shim_code, static_shim_code: The codes of each channel that add 1 V/m along x, y and z.
    shim_room, static_shim_room: The lowest and the highest offset that each channel may get.
    largest_shim, compiled_shim: In V/m: how far a shim may go, and the one that is in the codes.
    code_unit: A card's offsets are multiples of this.
    has_gate: Whether any offset spoils the waveform.
    lead_mu: The slack that the waveform's events need.

Shuttler and PDQ:
    tick, card, channel, a0, a1, a2, a3: A piece starts, with these signed words.

Shuttler:
    stage_tick, trigger_mask: When to write the words, and the mask to trigger after them, if not 0.
    call_tick, call_card, call_row, call_mask: The calls of ARTIQ's driver in the order that is
        safe. Each is a row to stage, or −1 and a mask to trigger.

PDQ:
    memory, memory_words: For each idle entry, the channel's memory image and its length.

Fastino:
    frame, card, channel, code: A write, with 32768 for 0 V.
    call_mu, call_row: The time and row of each write, in the order in which they are submitted.
    interpolation, playing: Each card's rate, and whether any of its channels may move.
"""

import zlib
from collections.abc import Sequence
from functools import cache
from math import ceil
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from trapctl.arrays import Ints
from trapctl.hardware.artiq.cards import Card, Piece, spline_changes
from trapctl.hardware.codes import Codes
from trapctl.hardware.crate import Crate, Events, shortest_lead_ns
from trapctl.hardware.splines.cubic import SPLINE_BITS
from trapctl.hardware.splines.encoder import cubic_splines
from trapctl.schedule.wells import Configuration
from trapctl_drivers.export.shim_table import ShimTable

Arrays: TypeAlias = dict[str, NDArray[Any]]
PIECE = np.dtype([("tick", "<i8"), ("card", "<i4"), ("channel", "<i4"), ("words", "<i8", 4)])
ZERO_VOLTS = 0x8000
"""The code of a Fastino or a Zotino."""
CALL_NS = 10_000
"""An allowance for a kernel to get from its check of the slack to its first event."""
_SPARE_LEAD = 1.3
"""The lead also suffices on a crate that is this much slower than its setup says."""


def word_scale(card: Card) -> tuple[int, int]:
    """The `scale` and `zero` by which a signed code becomes the card's word, scale·code + zero."""
    traits = card.instrument.traits
    return (2 ** (SPLINE_BITS - traits.bits), 0) if traits.min_piece else (1, ZERO_VOLTS)


def level_table(
    codes: Codes, way: Ints, cards: Sequence[Card], largest_steps: Ints, shims: ShimTable
) -> Arrays:
    """Each channel in use, with its codes before and after the waveform, as its card takes them.

    Args:
        codes: The waveform.
        way: (K, C): its way back, if that is not straight.
        cards: The cards, all of one model.
        largest_steps: (C,): for each column, the most codes in one step between idle voltages.
        shims: How a shim is added.
    """
    columns = [column for card in cards for column in card.columns]
    scale, zero = word_scale(cards[0]) if cards else (1, ZERO_VOLTS)
    return {
        "devices": np.array([card.instrument.name for card in cards], str),
        "idle_card": np.array([n for n, card in enumerate(cards) for _ in card.columns], "<i8"),
        "idle_channel": np.array([channel for card in cards for channel in card.channels], "<i8"),
        "idle_code": scale * codes.idle[columns] + zero,
        "final_code": scale * codes.final[columns] + zero,
        "way_code": scale * way[:, columns] + zero,
        "step_code": scale * largest_steps[columns],
        "shim_code": scale * shims.pattern[columns],
        "shim_room": scale * shims.room.T[columns],
        "code_unit": np.array(scale),
    }


def place_number(configuration: Configuration) -> int:
    """A number of 30 bits that stands for where the ions are."""
    return zlib.crc32(repr(configuration.whereabouts).encode()) >> 2


def lead_table(events: Events, crate: Crate, machine_unit_ns: float) -> Arrays:
    """The slack that a gate needs in order to fill the queue with `events` before it starts."""
    lead = _SPARE_LEAD * shortest_lead_ns(events, crate) + CALL_NS
    return {"lead_mu": np.array(ceil(lead / machine_unit_ns))}


def spline_pieces(codes: Codes, cards: Sequence[Card]) -> NDArray[np.void]:
    """Rows of `PIECE` in order of time and card. A piece that would change nothing is left out."""
    words = cache(_words)
    rows = [
        (change.tick, number, card.channels[place], words(change.piece, card)[place])
        for number, card in enumerate(cards)
        for change in spline_changes(codes, card)
        for place in change.places
    ]
    pieces = np.array(rows, PIECE)
    return pieces[np.argsort(pieces["tick"], kind="stable")]


def spline_table(pieces: NDArray[np.void]) -> Arrays:
    """Rows of `PIECE` as columns, each word in the type that ARTIQ's drivers take."""
    a0, a1, a2, a3 = pieces["words"].T
    places = {name: pieces[name] for name in ("tick", "card", "channel")}
    return places | {"a0": a0.astype("<i4"), "a1": a1.astype("<i4"), "a2": a2, "a3": a3}


def _words(piece: Piece, card: Card) -> Ints:
    splines, ticks = cubic_splines(card.instrument), piece.codes.shape[1]
    if piece.moving.any() and ticks < splines.min_ticks:
        raise card.cannot_play(f"a ramp of {ticks} ticks is too short for a spline")
    words = splines.words(piece.codes)
    if (splines.play(words, ticks) != piece.codes).any():
        raise card.cannot_play("a ramp of this waveform is not made of its splines")
    return words
