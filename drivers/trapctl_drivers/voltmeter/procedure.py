"""The whole check of a rack's outputs, for a script that moves the probe itself."""

from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial

from trapctl import InputError, Setup
from trapctl_drivers.rack import open_rack
from trapctl_drivers.voltmeter.check import OutputCheck, chosen_electrodes
from trapctl_drivers.voltmeter.corrections import Corrections, corrections


def check_outputs(
    setup: Setup,
    meter: Callable[[str], float],
    *,
    trap_disconnected: bool = False,
    only: Sequence[str] = (),
    volts: float = 2.0,
    tolerance: float = 0.02,
) -> Corrections:
    """Find crossed or dead channels, and measure gains and offsets, like `trapctl check-outputs`.

    This moves every output of the rack, unloads any waveform, and ends at 0 V.

    Args:
        setup: A lab with instruments.
        meter: Gives the volts on the pin of the named electrode, or NaN if they do not settle.
            It is called several times for one pin before the next.
        trap_disconnected: Your word that no chip is connected. Without it nothing is moved.
        only: The electrodes to visit. By default all that a channel drives.
        volts: How far to move each pin, either way.
        tolerance: A change of fewer volts than this counts as none.
    """
    if trap_disconnected is not True:
        raise InputError(
            "the check moves every output, which would lose the ions and could harm a miswired "
            "chip. Disconnect the trap, and then give trap_disconnected=True."
        )
    electrodes = chosen_electrodes(Setup.checked(setup), [only] if isinstance(only, str) else only)
    with closing(open_rack(setup)) as rack:
        check = OutputCheck(rack, setup, volts, tolerance)
        try:
            check.rest()
            findings = {name: check.examine(name, partial(meter, name)) for name in electrodes}
        finally:
            check.rest()
    return corrections(setup, findings, volts, tolerance)
