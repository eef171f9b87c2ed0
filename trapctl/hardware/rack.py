"""Whether the channels and instruments of a setup fit together, whatever the trap."""

from collections.abc import Hashable, Iterable, Sequence

from trapctl.hardware.instruments import Instrument
from trapctl.hardware.wiring import Channel, Dac, playing


def check_connections(
    channels: Sequence[Channel],
    grounded: Sequence[str],
    instruments: Sequence[Instrument],
    dac: Dac,
) -> None:
    """Raise `ValueError` for the first channel or instrument that does not fit the others."""
    numbered = [(f"channel {number}", channel) for number, channel in enumerate(channels, 1)]
    boxes = [(f"instrument {number}", box) for number, box in enumerate(instruments, 1)]
    _check_distinct(
        [("grounded", f"electrode {name!r}") for name in dict.fromkeys(grounded)]
        + [(place, f"electrode {name!r}") for place, one in numbered for name in one.electrodes]
        + [(place, f"the name {box.name!r}") for place, box in boxes]
        + [(place, f"the address {box.address!r}") for place, box in boxes if box.address]
        + [(p, f"output {c.output} of {c.instrument!r}") for p, c in numbered if c.instrument]
    )
    for place, channel in numbered:
        if instruments or channel.instrument is not None:
            _check_port(place, channel, instruments)
    players = playing(instruments, channels)
    for player in players:
        if objection := player.objection_to(dac.rate(players)):
            raise ValueError(
                f"instrument {player.name}: {objection}. "
                "Change rate_msps under [dac], or make its channels static"
            )
    if len(started := started_by_software(players)) > 1:
        raise ValueError(
            f"software cannot start {started[0].name} and {started[1].name} at the same time. "
            'Cable one to the other, and give that one trigger = "external"'
        )


def started_by_software(players: Sequence[Instrument]) -> list[Instrument]:
    """The instruments that software starts: a rack's leader, or none if an outside pulse does."""
    chosen = [player for player in players if player.trigger == "software"]
    return chosen or [player for player in players[:1] if player.trigger is None]


def _check_distinct(uses: Iterable[tuple[str, Hashable]]) -> None:
    first: dict[Hashable, str] = {}
    for place, thing in uses:
        if thing in first:
            raise ValueError(f"{place}: {thing} is used twice, first in {first[thing]}")
        first[thing] = place


def _check_port(place: str, channel: Channel, instruments: Sequence[Instrument]) -> None:
    by_name = {instrument.name: instrument for instrument in instruments}
    choice = f"Choose from {', '.join(by_name)}" if by_name else "Add an [[instrument]] table"
    if channel.instrument is None or channel.output is None:
        raise ValueError(f"{place}: in a rack it needs an instrument and an output. {choice}")
    if channel.instrument not in by_name:
        raise ValueError(f"{place}: there is no instrument {channel.instrument!r}. {choice}")
    instrument = by_name[channel.instrument]
    if channel.output > instrument.traits.outputs:
        raise ValueError(
            f"{place}: the {instrument.model} has no output {channel.output}; "
            f"its last is {instrument.traits.outputs}"
        )
