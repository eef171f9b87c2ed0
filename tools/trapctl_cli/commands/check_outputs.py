"""`trapctl check-outputs`: a voltmeter on each pin, for the wiring, the gains and the offsets."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from trapctl_cli.options import ForceOption, JsonOption, VerboseOption
from trapctl_cli.output import print_json, print_warnings, show, tell

if TYPE_CHECKING:
    from trapctl import Setup
    from trapctl.display import Display
    from trapctl_drivers.voltmeter.check import OutputCheck
    from trapctl_drivers.voltmeter.corrections import Corrections
    from trapctl_drivers.voltmeter.diagnosis import Finding
    from trapctl_drivers.voltmeter.multimeter import Multimeter

_METER_KOHM = 10_000
"""The input resistance of nearly every multimeter."""
_STEADY = 0.01
"""Two readings count as settled within this share of the tolerance."""


def command(
    path: Annotated[Path, typer.Argument(metavar="SETUP", help="A setup with instruments.")],
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The copy with the measured gains and offsets.")
    ],
    meter: Annotated[
        str | None,
        typer.Option(metavar="RESOURCE", help="A SCPI multimeter. Without one, type each value."),
    ] = None,
    only: Annotated[
        list[str] | None,
        typer.Option(metavar="ELECTRODES", help="Visit only these, as in C3,L0. May be repeated."),
    ] = None,
    volts: Annotated[float, typer.Option(help="Move each pin by this much, either way.")] = 2.0,
    tolerance: Annotated[
        float, typer.Option(metavar="VOLTS", help="A smaller change counts as none.")
    ] = 0.02,
    series_kohm: Annotated[
        float,
        typer.Option(min=0, max=_METER_KOHM, help="The filters' resistance, which a meter loads."),
    ] = 0.0,
    force: ForceOption = False,
    verbose: VerboseOption = False,
    as_json: JsonOption = False,
) -> None:
    """With the trap disconnected, find crossed or dead channels, and measure gains and offsets."""
    from trapctl import DeviceError, InputError, Setup
    from trapctl.errors import located
    from trapctl.files.outputs import check_outputs
    from trapctl_cli.probing import consents, typed_reading
    from trapctl_drivers.rack import open_rack
    from trapctl_drivers.visa.account import UNTOUCHED, on_failure
    from trapctl_drivers.voltmeter.check import OutputCheck, chosen_electrodes
    from trapctl_drivers.voltmeter.corrections import corrections

    setup, as_checked = Setup.load(path), path.read_bytes()
    check_outputs((output, None), force=force)
    findings: dict[str, Finding] = {}
    with ExitStack() as stack:
        with located(path):
            rack = stack.enter_context(closing(open_rack(setup)))
            electrodes = chosen_electrodes(setup, only or ())
        check = OutputCheck(rack, setup, volts, tolerance)
        read: Callable[[], float] = typed_reading
        if meter is not None:
            with on_failure(UNTOUCHED):
                read = stack.enter_context(closing(_open_meter(meter, setup, tolerance))).read
        if not consents(check):
            raise InputError(f"The check needs a yes. {UNTOUCHED}")
        try:
            _run(check, electrodes, lambda: read() * (1 + series_kohm / _METER_KOHM), findings)
        finally:  # an hour with the probe is not lost to a failure or to Ctrl-C
            result = corrections(setup, findings, volts, tolerance)
            if findings:
                # A file that was edited during the check no longer describes what was measured.
                unchanged = path.is_file() and path.read_bytes() == as_checked
                result.save(output, like=path if unchanged else None)
            _report(result, findings, output if findings else None, as_json, verbose)
    if result.faults:
        raise DeviceError("The check has found faults. Keep the trap disconnected.")


def _open_meter(address: str, setup: "Setup", tolerance: float) -> "Multimeter":
    """Open the meter with the VISA library and the timeout of the rack's first instrument."""
    from trapctl import InputError
    from trapctl_drivers.voltmeter.multimeter import Multimeter

    for instrument in setup.instruments:
        if address.upper() == str(instrument.address).upper():
            raise InputError(f"{address} is the instrument {instrument.name}, and not a meter.")
    first = setup.instruments[0]
    return Multimeter(address, first.backend, first.timeout_s, _STEADY * tolerance)


def _run(
    check: "OutputCheck",
    electrodes: Sequence[str],
    read: Callable[[], float],
    findings: "dict[str, Finding]",
) -> None:
    """Fill in `findings`. However it ends, try to leave the outputs at 0 V."""
    from trapctl import TrapctlError
    from trapctl_cli.probing import QuitError, visit

    check.rest()
    try:
        for finding in visit(check, electrodes, read):
            findings[finding.electrode] = finding
    except QuitError:
        pass
    except BaseException:
        try:
            check.rest()
            tell("\nThe outputs are at 0 V.")
        except TrapctlError:
            tell("\nThe outputs could not be returned to 0 V, and may still be at a test voltage.")
        raise
    check.rest()
    tell("The outputs are at 0 V.")


def _report(
    result: "Corrections",
    findings: "Mapping[str, Finding]",
    output: Path | None,
    as_json: bool,
    verbose: bool,
) -> None:
    from dataclasses import asdict

    print_warnings(result.warnings)
    if as_json:
        keys = {"electrodes", "instrument", "output", "gain", "offset_v"}
        print_json(
            {
                "setup": output and str(output),
                "channels": [channel.model_dump(include=keys) for channel in result.measured],
                "pins": [asdict(finding) for finding in findings.values()],
                "faults": result.faults,
                "warnings": result.warnings,
                "unchecked": result.unchecked,
            }
        )
        return
    if result.measured:
        show(_measured_display(result), verbose)
    for fault in result.faults:
        print(fault)
    if result.unchecked:
        print(f"Not checked: {', '.join(result.unchecked)}.")
    if output is None:
        print("No pin was measured, so nothing was written.")
    elif result.faults:
        print(f"Wrote {output}. Mend the faults, then check that setup with --only for their pins.")
    else:
        print(f"Wrote {output}. Compile your programs again with it.")


def _measured_display(result: "Corrections") -> "Display":
    """The range of the gains and offsets that were found, with each channel's as the details."""
    from trapctl.display import Display, Listing

    gains = [channel.gain for channel in result.measured]
    offsets = [channel.offset_v for channel in result.measured]
    facts = {
        "good channels": len(result.measured),
        "gains": f"{min(gains):.4f} to {max(gains):.4f}",
        "offsets": f"{min(offsets):+.4f} to {max(offsets):+.4f} V",
    }
    rows = [
        (", ".join(x.electrodes), x.instrument, x.output, f"{x.gain:.6f}", f"{x.offset_v:+.6f}")
        for x in result.measured
    ]
    channels = Listing(("electrodes", "instrument", "output", "gain", "offset_v"), rows)
    return Display(facts, details=Display(listings=[channels]))
