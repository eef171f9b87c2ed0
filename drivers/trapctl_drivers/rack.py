"""Opening the instruments of a setup, or a single VISA resource, as one device."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import partial

from trapctl import Setup, Waveform
from trapctl.errors import DeviceError, InputError, UnreachableError, located
from trapctl.hardware.instruments import Instrument
from trapctl.hardware.rack import started_by_software
from trapctl.hardware.wiring import Wiring, playing
from trapctl_drivers.visa.account import UNTOUCHED, on_failure
from trapctl_drivers.visa.catalogue import ask_model, driver_for, link_to
from trapctl_drivers.visa.driver import Driver, Role
from trapctl_drivers.visa.link import ScpiLink
from trapctl_drivers.visa.rack import Rack


def open_rack(setup: Setup) -> Rack:
    """Connect to the instruments of a setup, and check that each is the model it should be."""
    links = _links(setup)
    with on_failure(UNTOUCHED), _closing_on_failure(links.values()):
        drivers = [_driver(instrument, link, setup) for instrument, link in links.items()]
    return Rack(drivers, setup, partial(_wiring, setup=setup))


def abort_instruments(setup: Setup) -> None:
    """Disarm every instrument of a setup that answers, and then name any that did not."""
    drivers, unreached = [], {}
    with ExitStack() as stack:
        for instrument, link in _links(setup).items():
            stack.callback(link.close)
            try:
                drivers.append(_driver(instrument, link, setup))
            except DeviceError as error:
                unreached[f"instrument {instrument.name}"] = str(error)
        Rack(drivers, setup, partial(_wiring, setup=setup)).abort(unreached)


def open_resource(resource: str, setup: Setup | None = None) -> Rack:
    """Connect to one instrument. Without a rack in the setup, columns go to outputs 1, 2, …"""
    if setup is not None and setup.instruments:
        if len(setup.instruments) > 1:
            raise InputError(
                f"{resource} is one instrument, but the setup has {len(setup.instruments)}. "
                "Give the setup itself as the address."
            )
        moved = setup.instruments[0].model_copy(update={"address": resource})
        return open_rack(setup.model_copy(update={"instruments": (moved,)}))
    defaults = Instrument(name=resource, model="QDAC-II", address=resource)
    link = link_to(defaults)
    with on_failure(UNTOUCHED), _closing_on_failure([link]):
        instrument = defaults.model_copy(update={"model": ask_model(link)})
        driver = driver_for(link, instrument, Role())
    return Rack([driver], setup, lambda w: _wiring_in_order(w, setup, instrument))


def _links(setup: Setup) -> dict[Instrument, ScpiLink]:
    """Make a link, not yet connected, to each instrument that has a channel."""
    used = {channel.instrument for channel in setup.channels}
    links = {}
    for instrument in setup.instruments:
        if instrument.name in used:
            with located(f"instrument {instrument.name}"):
                links[instrument] = link_to(instrument)
    if not links:
        raise InputError("the setup has no rack. Add [[instrument]] tables, and their channels.")
    return links


def _driver(instrument: Instrument, link: ScpiLink, setup: Setup) -> Driver:
    with located(f"instrument {instrument.name}"):
        return driver_for(link, instrument, _role(instrument, setup))


@contextmanager
def _closing_on_failure(links: Iterable[ScpiLink]) -> Iterator[None]:
    with ExitStack() as stack:
        for link in links:
            stack.callback(link.close)
        yield
        stack.pop_all()


def _role(instrument: Instrument, setup: Setup) -> Role:
    players = playing(setup.instruments, setup.channels)
    leaders = started_by_software(players)
    leads = instrument in leaders
    clock = instrument.clock or ("external" if instrument in players[1:] else "internal")
    return Role(leads, leads and len(players) > 1, clock == "external", not leaders)


def _wiring(waveform: Waveform, setup: Setup) -> Wiring:
    return setup.wiring_for(waveform.codes)


def _wiring_in_order(waveform: Waveform, setup: Setup | None, instrument: Instrument) -> Wiring:
    codes, outputs = waveform.codes, instrument.traits.outputs
    if len(codes.outputs) > outputs:
        raise UnreachableError(
            f"the waveform has {len(codes.outputs)} channels, and the {instrument.model} only "
            f"{outputs}. Describe a rack in a setup, compile with it, and upload to that setup."
        )
    if setup is None:
        lines = zip(Setup().wiring_for(codes).lines, codes.outputs, strict=True)
        wiring = Wiring(codes.tick, tuple(replace(line, output=out) for line, out in lines))
    else:
        wiring = _wiring(waveform, setup)
    ported = (
        replace(line, instrument=instrument, port=n) for n, line in enumerate(wiring.lines, 1)
    )
    return Wiring(wiring.tick, tuple(ported))
