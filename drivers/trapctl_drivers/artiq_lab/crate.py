"""A setup's ARTIQ cards, and rows and waveforms in the form in which the experiment takes them."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from trapctl import InputError, Setup
from trapctl.arrays import Ints
from trapctl.hardware.artiq.cards import cards_of
from trapctl.hardware.artiq.fastino import FRAME_NS
from trapctl.hardware.codes import Codes, Segment
from trapctl.hardware.limits import check_playable
from trapctl.hardware.splines import encoder_for
from trapctl_drivers.export import fastino, shuttler
from trapctl_drivers.export.cards import Arrays, word_scale

WIRING_KEYS = (
    *("model", "names", "tick_s", "interpolation"),
    *("devices", "idle_card", "idle_channel", "static_devices", "static_card", "static_channel"),
)
"""The keys of a `description` on which trapctl and the experiment must agree. The rest are limits,
which each side checks for itself."""
_FULL_SCALE = 2**16


class LabCrate:
    """The outputs of a setup in the experiment's order, in which those on Zotinos come last.

    Args:
        setup: The lab. All its channels must be on such cards.
    """

    def __init__(self, setup: Setup) -> None:
        listed = [name for channel in setup.channels for name in channel.electrodes]
        models = {one.model for one in setup.instruments if _is_wired(one.name, setup)}
        if models - {"Zotino"} not in ({"Fastino"}, {"Shuttler"}):
            used = ", ".join(sorted(models)) or "no cards"
            raise InputError(
                "an ARTIQ lab needs a setup whose channels are on Fastinos or on Shuttlers, with "
                f"Zotinos for static ones. This one uses {used}. "
                "`trapctl init` writes two examples: rack_fastino.toml and rack_shuttler.toml."
            )
        (self.model,) = models - {"Zotino"}
        self._limits = setup.limits
        self.wiring = setup.wiring([*listed, *setup.grounded])
        self._cards = cards_of(self.wiring, self.model)
        self._zotinos = cards_of(self.wiring, "Zotino")
        cards = [*self._cards, *self._zotinos]
        self._columns = [column for card in cards for column in card.columns]
        scales = [word_scale(card) for card in cards for _ in card.columns]
        self._scale, self._zero = np.array(scales).T

    @cached_property
    def description(self) -> dict[str, Any]:
        """The wiring and the limits, as JSON values. Most keys are those of an exported table."""
        wiring, columns, scale = self.wiring, self._columns, self._scale
        steps = self._limits.idle_step_codes(wiring.volts_per_code)[columns]
        steps = scale * np.minimum(steps, _FULL_SCALE).astype(int)
        slews = (wiring.slew * wiring.tick // np.abs(wiring.volts_per_code))[columns]
        slews = scale * np.minimum(slews, _FULL_SCALE).astype(int) * ~wiring.static[columns]
        moving = sum(len(card.columns) for card in self._cards)
        values = {
            "model": self.model,
            "names": [wiring.names[column] for column in columns],
            "tick_s": wiring.tick,
            "devices": [card.instrument.name for card in self._cards],
            "interpolation": [card.instrument.interpolation for card in self._cards],
            "playing": [not wiring.static[card.columns].all() for card in self._cards],
            "idle_card": [n for n, card in enumerate(self._cards) for _ in card.columns],
            "idle_channel": [channel for card in self._cards for channel in card.channels],
            "static_devices": [card.instrument.name for card in self._zotinos],
            "static_card": [n for n, card in enumerate(self._zotinos) for _ in card.columns],
            "static_channel": [channel for card in self._zotinos for channel in card.channels],
            "volts_per_code": [wiring.outputs[c].volts_per_code for c in columns] / scale,
            "zero_code": self._zero,
            "lowest_code": self._words(wiring.code_range[0]),
            "highest_code": self._words(wiring.code_range[1]),
            "slew_code": slews,
            "step_code": steps[:moving],
            "static_step_code": steps[moving:],
            "step_s": self._limits.idle_step_time,
            "total_ticks": 0,
        }
        return {key: np.array(value).tolist() for key, value in values.items() if np.size(value)}

    @cached_property
    def settling_time(self) -> float:
        """The seconds after a glide by which every electrode has followed its DAC."""
        lags = {line.filter: line.filter.lag() for line in self.wiring.lines}
        return max(line.delay + float(lags[line.filter].x[-1]) for line in self.wiring.lines)

    def checked(self, codes: Codes) -> Codes:
        """The `codes` in the order of this crate's wiring. Refuse them if they break a limit."""
        names = [output.name for output in codes.outputs]
        if sorted(names) != sorted(self.wiring.names):
            raise InputError("the waveform was made for other channels than this setup's.")
        ordered = codes.of([names.index(name) for name in self.wiring.names])
        check_playable(ordered, self.wiring)
        return ordered

    def row(self, codes: Codes) -> tuple[int, ...]:
        """The idle row of `checked` codes, as the cards take it."""
        return tuple(self._words(codes.idle).tolist())

    def trace(self, codes: Codes) -> dict[str, Any]:
        """The calls of ARTIQ's driver that play `checked` codes, and their times."""
        is_fastino = self.model == "Fastino"
        table = (fastino if is_fastino else shuttler).table(codes, self._cards, self.wiring)
        outputs = np.zeros((len(self._cards), 32), int)
        outputs[self.description["idle_card"], self.description["idle_channel"]] = range(
            len(self.description["idle_card"])
        )
        output = outputs[table["card"], table["channel"]]
        timed = (_fastino_calls if is_fastino else _shuttler_calls)(table, output, codes.ticks)
        return {"idle": self.row(codes), "lead_mu": int(table["lead_mu"]), **timed}

    def nearest_playable(self, codes: Codes) -> Codes:
        """The `checked` codes, with each ramp replaced by the closest that the cards can make.

        A ramp that is played backwards is not one that a spline or an interpolator makes exactly.
        """
        encoder, before, segments = encoder_for(self.wiring), codes.idle, []
        if encoder is None:
            return codes
        for segment, following in zip(codes.segments, [*codes.segments[1:], None], strict=True):
            after = following.codes[0] if following and following.is_hold else segment.codes[-1]
            if segment.is_hold:
                segments.append(segment)
                before = segment.codes[0]
                continue
            no_effects = np.zeros((1, *segment.codes.shape))
            segments.append(Segment.ramp(encoder(1.0 * segment.codes, before, after, no_effects)))
            before = after
        return self.checked(replace(codes, segments=tuple(segments)))

    def _words(self, row: Ints) -> Ints:
        return np.asarray(self._scale * row[self._columns] + self._zero)


def _is_wired(instrument: str, setup: Setup) -> bool:
    return any(channel.instrument == instrument for channel in setup.channels)


def _fastino_calls(table: Arrays, output: Ints, ticks: int) -> dict[str, Any]:
    """Each call is a time, an output and a code. `output` has an entry for each of the writes."""
    rows = table["call_row"]
    calls = np.column_stack([table["call_mu"], output[rows], table["code"][rows]])
    return {"calls": calls.ravel().tolist(), "opening_mu": 0, "length_mu": ticks * FRAME_NS}


def _shuttler_calls(table: Arrays, output: Ints, ticks: int) -> dict[str, Any]:
    """Each call is a time, and an output with four words, or −1 − card with a trigger's mask."""
    rows, tick_mu = table["call_row"], shuttler.MACHINE_UNITS_IN_A_TICK
    # A first piece at tick 0 is staged before the waveform starts.
    opening = -int(table["call_tick"].min(initial=0))
    staged = np.column_stack([output, *(table[f"a{order}"] for order in range(4))])[rows]
    triggers = np.zeros_like(staged)
    triggers[:, 0], triggers[:, 1] = -1 - table["call_card"], table["call_mask"]
    times = (opening + table["call_tick"]) * tick_mu
    calls = np.column_stack([times, np.where(rows[:, None] < 0, triggers, staged)])
    return {
        "calls": calls.ravel().tolist(),
        "opening_mu": opening * tick_mu,
        "length_mu": (opening + ticks + 1) * tick_mu,
    }
