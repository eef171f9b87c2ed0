"""`trapctl demo`: the whole path, from the bundled program to a picture."""

from pathlib import Path
from typing import Annotated

from trapctl_cli.options import PLOT, ForceOption, JsonOption, VerboseOption, check_plot
from trapctl_cli.output import print_result, tell


def command(
    plot: Annotated[Path, PLOT] = Path("trapctl-demo.png"),
    force: ForceOption = False,
    verbose: VerboseOption = False,
    as_json: JsonOption = False,
) -> None:
    """Compile a Hong-Ou-Mandel gate, send it over ZMQ to the simulated device, and plot it."""
    from trapctl import DeviceError, Program, Setup, compile_program
    from trapctl.display import Display
    from trapctl_drivers import connect, serving
    from trapctl_plots import plot_run, save_figure
    from trapctl_sim import SimulatedDevice
    from trapctl_sim.optimiser.forecast import forecast_infidelity

    check_plot(plot, force)
    examples = Path(__file__).parents[1] / "examples"
    program = Program.load(examples / "hom.toml")
    optimised = Program.load(examples / "hom_optimised.toml")
    lab = Setup.load(examples / "cryogenic.toml")
    tell("Compiling a 50:50 beamsplitter for two ions with one phonon each")
    waveform = compile_program(program)

    simulated = SimulatedDevice()
    with serving(simulated) as address, connect(address) as device:
        tell(f"Sending {len(waveform.codes.outputs)} channels to the simulated device at {address}")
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
    plain, better = (forecast_infidelity(one, lab) for one in (program, optimised))
    bunched = report.populations[2, 0] + report.populations[0, 2]
    facts = {
        "both phonons on one ion": f"{bunched:.6f}, where a perfect gate gives 1",
        "infidelity without noise": f"{report.infidelity:.1e} (simulated)",
        "in a cryogenic lab": f"{plain:.1e}, or {better:.1e} after `trapctl optimise` (forecast)",
        "picture": plot,
        "next": "`trapctl init DIR` writes programs and setups to start from",
    }
    sent = {"verified": verified, "address": address, "plot": str(plot)}
    values = {**received, **sent, "cryogenic_forecast": {"plain": plain, "optimised": better}}
    # The facts say what the report's one warning would: that this run has no noise.
    print_result(Display(facts, details=report.display().in_full()), values, as_json, verbose)
