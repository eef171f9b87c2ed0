"""`trapctl demo`: the whole path, from the bundled program to a picture."""

import sys
from pathlib import Path
from typing import Annotated

from trapctl_cli.options import PLOT, ForceOption, JsonOption, check_plot
from trapctl_cli.output import print_json, print_warnings, show


def command(
    plot: Annotated[Path, PLOT] = Path("trapctl-demo.png"),
    force: ForceOption = False,
    as_json: JsonOption = False,
) -> None:
    """Compile a Hong-Ou-Mandel gate, send it over ZMQ to the simulated device, and plot it."""
    from importlib.resources import as_file, files

    from trapctl import DeviceError, Program, compile_program
    from trapctl_drivers import connect, serving
    from trapctl_plots import plot_run, save_figure
    from trapctl_sim import SimulatedDevice

    check_plot(plot, force)
    with as_file(files("trapctl_cli") / "examples" / "hom.toml") as path:
        program = Program.load(path)
    _say("Compiling a 50:50 beamsplitter for two ions with one phonon each")
    waveform = compile_program(program)

    simulated = SimulatedDevice()
    with serving(simulated) as address, connect(address) as device:
        _say(f"Sending {len(waveform.codes.outputs)} channels to the simulated device at {address}")
        device.upload(waveform)
        verified = device.verify(waveform)
        device.arm()
        device.trigger()
        received = device.status().report
    # Only a summary comes back over the socket. The picture needs the whole run.
    report = simulated.report
    if not (verified and received and report and report.run):
        raise DeviceError(f"{address}: the simulated device did not play what it was sent.")

    save_figure(plot_run(report), plot)
    _say(f"Drew {plot}\n")
    if as_json:
        print_json({**received, "verified": verified, "address": address, "plot": str(plot)})
        print_warnings(report.warnings)
    else:
        show(report.display())


def _say(progress: str) -> None:
    print(progress, file=sys.stderr)
