"""Shuttler: a table of spline pieces, and the calls of ARTIQ's driver that play them."""

from collections.abc import Sequence

import numpy as np

from trapctl.hardware.artiq import shuttler
from trapctl.hardware.artiq.cards import Card
from trapctl.hardware.codes import Codes
from trapctl.hardware.wiring import Wiring
from trapctl.units import NS
from trapctl_drivers.export.cards import Arrays, lead_table, spline_pieces, spline_table

MACHINE_UNITS_IN_A_TICK = 8


def table(codes: Codes, cards: Sequence[Card], wiring: Wiring) -> Arrays:
    """The columns that play `codes` on `cards`, which are those of `wiring`."""
    pieces, calls = spline_pieces(codes, cards), shuttler.calls(codes, cards)
    rows = {key: row for row, key in enumerate(pieces[["tick", "card", "channel"]].tolist())}
    staged = calls[["piece_tick", "card", "channel"]].tolist()
    call_row = np.array([rows.get(key, shuttler.TRIGGER) for key in staged], "<i4")

    stage_tick, trigger_mask = np.zeros(len(pieces), "<i8"), np.zeros(len(pieces), "<i4")
    stage_tick[call_row[call_row >= 0]] = calls["tick"][call_row >= 0]
    last_rows = {(tick, card): row for (tick, card, _), row in rows.items()}
    for tick, card, mask in calls[calls["mask"] != 0][["tick", "card", "mask"]].tolist():
        trigger_mask[last_rows[tick, card]] = mask

    machine_unit_ns = codes.tick / NS / MACHINE_UNITS_IN_A_TICK
    return {
        **spline_table(pieces),
        "stage_tick": stage_tick,
        "trigger_mask": trigger_mask,
        **{f"call_{name}": calls[name] for name in ("tick", "card", "mask")},
        "call_row": call_row,
        **lead_table(shuttler.events(calls, codes.tick), wiring.crate, machine_unit_ns),
    }
