"""Fastino: a table of the codes to write in each frame."""

from collections.abc import Sequence

import numpy as np

from trapctl.arrays import Ints
from trapctl.hardware.artiq import fastino
from trapctl.hardware.artiq.cards import Card
from trapctl.hardware.artiq.throughput import check_events
from trapctl.hardware.codes import Codes, Segment
from trapctl.hardware.crate import Events
from trapctl.hardware.splines.cic import ORDER, Interpolator
from trapctl.hardware.wiring import Wiring
from trapctl_drivers.export.cards import ZERO_VOLTS, Arrays, lead_table

_WRITE = np.dtype([("frame", "<i8"), ("card", "<i4"), ("channel", "<i4"), ("code", "<i4")])


def table(codes: Codes, cards: Sequence[Card], wiring: Wiring) -> Arrays:
    """The columns that play `codes` on `cards`, which are those of `wiring`.

    Only codes that change are written. With interpolation they are its inputs.
    """
    writes = np.concatenate([_writes(codes, card, number) for number, card in enumerate(cards)])
    writes = writes[np.argsort(writes["frame"], kind="stable")]
    times = fastino.write_times_ns(writes["frame"], writes["card"])
    order = fastino.submission_order(times, wiring.crate)
    events = Events(times[order])
    check_events(events, codes, cards, wiring.crate)
    return {
        **{name: writes[name] for name in _WRITE.names or ()},
        "call_row": order.astype("<i4"),
        "call_mu": events.times_ns,
        "interpolation": np.array([card.instrument.interpolation for card in cards], "<i4"),
        "playing": np.array([not wiring.static[card.columns].all() for card in cards]),
        **lead_table(events, wiring.crate, machine_unit_ns=1),
    }


def _writes(codes: Codes, card: Card, number: int) -> np.typing.NDArray[np.void]:
    rate, start = card.instrument.interpolation, 0
    before, found, parts = codes.idle[card.columns], {}, []
    for segment in codes.segments:
        key = segment.digest, before.tobytes()
        if key not in found:
            found[key] = _inputs(segment, card, before)
        inputs = found[key]
        rows, places = np.nonzero(np.diff(inputs, axis=0, prepend=before[None]))
        if len(rows) and start % rate:
            raise card.cannot_play(f"a ramp starts between two inputs, at frame {start}")
        part = np.empty(len(rows), _WRITE)
        part["frame"], part["card"] = start + rows * rate, number
        part["channel"] = np.array(card.channels)[places]
        part["code"] = inputs[rows, places] + ZERO_VOLTS
        parts.append(part)
        before, start = inputs[-1], start + segment.ticks
    return np.concatenate(parts)


def _inputs(segment: Segment, card: Card, before: Ints) -> Ints:
    """The inputs (K, channels) that play a segment, from rest at `before` to rest at its end."""
    block, rate = segment.codes[:, card.columns], card.instrument.interpolation
    if rate == 1:
        return block
    if (block == before).all():
        return before[None]
    inputs = np.empty((max(ORDER, len(block) // rate), len(before)), block.dtype)
    for place, wanted in enumerate(block.T):
        found = Interpolator(rate).inputs(wanted, before[place], wanted[-1])
        if found is None:
            raise card.cannot_play("its interpolator cannot make a ramp of this waveform")
        inputs[:, place] = found
    return inputs
