"""Whether a crate keeps up with a waveform, and the settings with which it would."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from math import ceil

from trapctl.errors import UnreachableError
from trapctl.hardware.artiq import fastino, shuttler
from trapctl.hardware.artiq.cards import Card, cards_of
from trapctl.hardware.codes import Codes
from trapctl.hardware.crate import FAST_EVENT_NS, Crate, Events, Fault, first_fault
from trapctl.hardware.splines.cic import ORDER
from trapctl.hardware.splines.encoder import cubic_splines
from trapctl.hardware.wiring import Wiring
from trapctl.units import NS, US

_INTERPOLATIONS = (2, 4, 8, 16, 32, 64)
_PIECE_TICKS = (200, 300, 400, 500, 700, 1000, 1400, 2000)
_SPARE = 1.1
"""Compiling again changes the ramps a little, so advice must hold on a crate this much slower."""


@dataclass(frozen=True)
class _Setting:
    """A key of the cards, with the events that it is expected to give on a crate."""

    text: str
    events: Callable[[Crate], Events]
    shortest_ramp: int
    """The shortest ramp, in ticks, that this setting can play."""
    longer_ramps: str
    """What else to change if the waveform has a shorter one."""


def check_keeps_up(codes: Codes, wiring: Wiring) -> None:
    """Refuse a waveform with an event that the crate would submit too late, or drop.

    Args:
        codes: The waveform.
        wiring: The lab. Only Shuttlers and Fastinos are sent events while a waveform plays.
    """
    for model in ("Shuttler", "Fastino"):
        cards = [c for c in cards_of(wiring, model) if codes.largest_steps[c.columns].any()]
        if cards:
            check_events(_events(codes, cards, wiring.crate), codes, cards, wiring.crate)


def check_events(events: Events, codes: Codes, cards: Sequence[Card], crate: Crate) -> None:
    """Refuse events that a crate cannot play, with the settings that would work.

    Args:
        events: What DMA submits.
        codes: The waveform that they play.
        cards: The cards that they go to, all of one model.
        crate: The crate of those cards.
    """
    fault = _fault(events, crate)
    if fault is None:
        return
    outcome = "come too late (RTIOUnderflow)"
    if fault.kind == "sequence":
        outcome = "find no free lane and be dropped (a sequence error)"
    remedies = "".join(f"\n  {remedy}" for remedy in _remedies(codes, cards, crate))
    fewer = "Or move fewer channels" if remedies else "Move fewer channels"
    raise UnreachableError(
        f"the ARTIQ crate cannot keep up with {', '.join(c.instrument.name for c in cards)}: "
        f"an event at {max(fault.time_ns, 0) * NS / US:.1f} µs would {outcome}."
        + (f" Compile with one of these:{remedies}\n" if remedies else " ")
        + f"{fewer}: give the others static = true."
    )


def _events(codes: Codes, cards: Sequence[Card], crate: Crate) -> Events:
    if cards[0].instrument.model == "Fastino":
        return fastino.expected_events(codes, cards, crate)
    return shuttler.events(shuttler.calls(codes, cards), codes.tick)


def _fault(events: Events, crate: Crate) -> Fault | None:
    crates = [crate]
    if crate.spread:
        # The flag is not relied on. With it set, a faster crate may drop an event.
        crates += [crate.model_copy(update=key) for key in ({"spread": False}, {"event_ns": 0.0})]
    return next(filter(None, (first_fault(events, one) for one in crates)), None)


def _remedies(codes: Codes, cards: Sequence[Card], crate: Crate) -> Iterator[str]:
    """For each crate that the lab might have, the least change to the cards that would do."""
    settings = list(_settings(codes, cards))
    shortest = min((s.ticks for s in codes.library[0] if not s.is_hold), default=codes.ticks)
    for changes, other in _other_crates(crate, cards[0].instrument.model):
        if changes and _fault(_events(codes, cards, other), other) is None:
            yield changes
            return
        slower = other.model_copy(update={"event_ns": _SPARE * other.event_ns})
        working = (n for n, one in enumerate(settings) if not _fault(one.events(other), slower))
        if (least := next(working, None)) is None:
            continue
        setting, settings = settings[least], settings[:least]
        too_short = shortest < setting.shortest_ramp
        yield _joined(setting.text, changes, setting.longer_ramps if too_short else "")


def _other_crates(crate: Crate, model: str) -> Iterator[tuple[str, Crate]]:
    """The crate as it is, and then with ever larger changes, each in words."""
    options: list[tuple[str, dict[str, object]]] = [("", {})]
    if model == "Fastino" and not crate.spread:
        options.append(("spread = true under [crate]", {"spread": True}))
    if model == "Shuttler" and crate.spread:
        words = "spread = false under [crate] (and sed_spread_enable off on the cards)"
        options.append((words, {"spread": False}))
    for words, keys in options:
        yield words, crate.model_copy(update=keys)
    if crate.event_ns > FAST_EVENT_NS:
        faster = f"event_ns = {FAST_EVENT_NS:g} under [crate] (with ARTIQ 9)"
        for words, keys in options:
            other = crate.model_copy(update=keys | {"event_ns": FAST_EVENT_NS})
            yield _joined(words, faster), other


def _joined(*needs: str) -> str:
    return ", and ".join(filter(None, needs))


def _settings(codes: Codes, cards: Sequence[Card]) -> Iterator[_Setting]:
    """Keys that give fewer events, the mildest first."""
    if cards[0].instrument.model == "Fastino":
        present: int = min(card.instrument.interpolation for card in cards)
        for rate in (rate for rate in _INTERPOLATIONS if rate > present):
            # A default ramp keeps its number of inputs. One of a fixed length has fewer.
            events = partial(fastino.expected_events, codes, cards, stretch=rate // present)
            yield _Setting(f"interpolation = {rate}", events, ORDER * rate, "ramp_us left out")
        return
    present = min(cubic_splines(card.instrument).min_ticks for card in cards)
    for ticks in (ticks for ticks in _PIECE_TICKS if ticks > present):
        key = {"piece_ticks": ticks}
        slower = [replace(c, instrument=c.instrument.model_copy(update=key)) for c in cards]
        longer = f"a ramp_us of at least {ceil(ticks * codes.tick / US)}"
        yield _Setting(f"piece_ticks = {ticks}", partial(_events, codes, slower), ticks, longer)
