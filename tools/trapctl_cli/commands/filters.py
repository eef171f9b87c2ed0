"""`trapctl calibrate step` and `trapctl calibrate filters`: filters from oscilloscope traces."""

from pathlib import Path
from typing import Annotated

import typer

from trapctl_cli.options import (
    ForceOption,
    JsonOption,
    PlotOption,
    ProgramArgument,
    SetupOption,
    VerboseOption,
    load_setup,
)
from trapctl_cli.output import print_result


def step(
    program: ProgramArgument,
    output: Annotated[Path, typer.Option("--output", "-o", help="The waveform.")] = Path("step.h5"),
    setup: SetupOption = None,
    practice_traces: Annotated[
        Path | None, typer.Option(help="Also save the practice lab's traces into this folder.")
    ] = None,
    force: ForceOption = False,
    as_json: JsonOption = False,
) -> None:
    """Write a step on every electrode, to be recorded with an oscilloscope."""
    from trapctl import Program
    from trapctl.display import Display
    from trapctl.files.kinds import Kind
    from trapctl.files.outputs import check_outputs
    from trapctl.units import US
    from trapctl_calibration.traces.step import step_waveform

    ions, lab = Program.load(program), load_setup(setup)
    check_outputs((output, Kind.WAVEFORM), force=force)
    waveform = step_waveform(ions, lab)
    start = waveform.codes.segments[0].ticks * waveform.codes.tick
    facts = {"waveform": str(output), "step": f"{start / US:.1f} µs after the trigger"}
    values: dict[str, object] = {"waveform": str(output), "step_time_s": start}
    if practice_traces:
        from trapctl_sim.practice.scope import record_traces

        files = record_traces(waveform, lab, practice_traces)
        facts["simulated traces"] = f"{len(files)} files in {practice_traces}"
        values["traces"] = list(map(str, files))
    waveform.save(output)
    print_result(Display(facts, warnings=waveform.warnings), values, as_json)


def filters(
    traces: Annotated[
        list[str],
        typer.Argument(
            metavar="TRACE...",
            help="A scope's CSV file, or a folder of them. FILE=C3,C4,trigger names its traces.",
        ),
    ],
    setup: SetupOption = None,
    program: Annotated[
        Path | None, typer.Option(help="The ions, under which the reference trap is laid out.")
    ] = None,
    save_setup: Annotated[
        Path | None, typer.Option(help="Write a copy of the setup with the filters and delays.")
    ] = None,
    plot: PlotOption = None,
    force: ForceOption = False,
    as_json: JsonOption = False,
    verbose: VerboseOption = False,
) -> None:
    """Fit each channel's filter and delay to oscilloscope traces of a step."""
    from trapctl import Program
    from trapctl.files.editing import save_like
    from trapctl.files.kinds import Kind
    from trapctl.files.outputs import check_outputs
    from trapctl_calibration.traces.fit import fit_filters

    ions, lab = Program.load(program) if program else None, load_setup(setup)
    files = {path: names for argument in traces for path, names in _files(argument)}
    check_outputs((save_setup, Kind.SETUP), (plot, Kind.PICTURE), inputs=files, force=force)
    fit = fit_filters(files, lab, ions)
    if save_setup:
        save_like(fit.setup, save_setup, setup)
    if plot:
        from trapctl_plots import save_figure
        from trapctl_plots.filters import plot_filters

        save_figure(plot_filters(fit), plot)
    saved = str(save_setup) if save_setup else "not written: give --save-setup to use the results"
    print_result(fit.display().with_facts({"setup": saved}), fit.to_dict(), as_json, verbose)


def _files(argument: str) -> list[tuple[Path, list[str]]]:
    """The files that one TRACE `argument` stands for, each with any names of its traces."""
    path = Path(argument)
    if path.is_dir():
        return [(file, []) for file in sorted(path.iterdir()) if file.suffix.lower() == ".csv"]
    if path.exists() or "=" not in argument:
        return [(path, [])]
    file, _, names = argument.rpartition("=")
    return [(Path(file), [name.strip() for name in names.split(",")])]
