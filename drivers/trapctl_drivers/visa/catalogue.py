"""Which driver serves which instrument, and the check that an address holds the right one."""

from trapctl.errors import DeviceError, InputError
from trapctl.hardware.instruments import Instrument
from trapctl.hardware.models import MODELS
from trapctl_drivers.visa.awg5200 import PlainAwg5200
from trapctl_drivers.visa.awg5200_sequencer import SequencedAwg5200
from trapctl_drivers.visa.driver import Driver, Role
from trapctl_drivers.visa.link import ScpiLink
from trapctl_drivers.visa.qdac import SERIAL_BAUD, Qdac
from trapctl_drivers.visa.trueform import Trueform

DRIVERS: dict[str, type[Driver]] = {"trueform": Trueform, "awg5200": SequencedAwg5200, "qdac": Qdac}


def link_to(instrument: Instrument) -> ScpiLink:
    """Make the link to `instrument`. It connects when it is first used."""
    if instrument.traits.family not in DRIVERS:
        raise InputError(
            f"the {instrument.model} has no VISA port. Write its tables with `trapctl export`."
        )
    if instrument.address is None:
        raise InputError("it has no address. Add one, such as TCPIP::192.0.2.7::5025::SOCKET.")
    return ScpiLink(instrument.address, instrument.backend, instrument.timeout_s, SERIAL_BAUD)


def ask_model(link: ScpiLink) -> str:
    """Ask for the instrument's model. Makers change their names, so the rest is not compared."""
    identity = link.ask("*IDN?")
    model = [*identity.split(","), ""][1].strip().upper()
    known = [name for name, traits in MODELS.items() if traits.family in DRIVERS]
    if model not in known:
        raise DeviceError(
            f"{link.address} is {identity[:80]!r}. There are drivers for {', '.join(known)}."
        )
    return model


def driver_for(link: ScpiLink, instrument: Instrument, role: Role) -> Driver:
    """The driver, once the instrument has proved to be the model that the setup names."""
    if (model := ask_model(link)) != instrument.model:
        raise DeviceError(
            f"{link.address} is a {model}, but the setup says {instrument.model}. "
            "Correct the address or the model."
        )
    kind = DRIVERS[instrument.traits.family]
    if kind is SequencedAwg5200 and "SEQ" not in link.ask("*OPT?").upper():
        kind = PlainAwg5200
    return kind(link, instrument, role)
