"""`trapctl sweep`: dry-runs over a grid of values."""

import sys
from collections import Counter
from math import isnan
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from trapctl_cli.options import (
    ForceOption,
    JsonOption,
    PlotOption,
    ProgramArgument,
    SetupOption,
    load_setup,
)
from trapctl_cli.output import print_facts, print_json, print_table, print_warnings, progress_bar

if TYPE_CHECKING:
    from trapctl_sim import Sweep

_MOST_ROWS = 40
_MOST_WARNINGS = 5


def command(
    program: ProgramArgument,
    vary: Annotated[
        list[str],
        typer.Option(
            metavar="KEY=VALUES",
            help="Such as step.1.ramp_us=2,4,8 or rf.amplitude_v=30:34:9 (first:last:count). "
            "With device. before it, a key of the setup changes unknown to the compiler. "
            "Repeat for a grid.",
        ),
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", help="The results (HDF5). If it exists, resume.")
    ] = Path("sweep.h5"),
    setup: SetupOption = None,
    ideal: Annotated[bool, typer.Option("--ideal", help="Skip the trap and the DAC.")] = False,
    solver: Annotated[Literal["harmonic", "tdse"], typer.Option()] = "harmonic",
    workers: Annotated[int | None, typer.Option(help="By default one for each core.")] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
    retry_failed: Annotated[
        bool, typer.Option("--retry-failed", help="Run the points that failed before again.")
    ] = False,
    show: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="An entry of the dry-run's JSON to list and plot in place of the infidelities.",
        ),
    ] = None,
    plot: PlotOption = None,
    force: ForceOption = False,
    as_json: JsonOption = False,
) -> None:
    """Vary keys of a program or a setup over a grid, and dry-run each point."""
    from trapctl import Program, UnreachableError
    from trapctl.files.kinds import Kind, kind_of
    from trapctl.files.outputs import check_outputs
    from trapctl_plots import plot_sweep, save_figure
    from trapctl_plots.sweep import INFIDELITIES
    from trapctl_sim import sweep

    source, lab, values = Program.load(program), load_setup(setup), _by_key(vary)
    check_outputs((output, Kind.SWEEP), (plot, Kind.PICTURE), force=force)
    if output.exists() and kind_of(output) is not Kind.SWEEP:  # there is nothing to resume from
        output.unlink()
    counts: list[int] = []
    try:
        with progress_bar("Sweeping") as bar:

            def progress(done: int, total: int) -> None:
                counts.append(done)
                bar(done, total)

            result = sweep(
                source,
                values,
                lab,
                output=output,
                ideal=ideal,
                solver=solver,
                workers=workers,
                scheduler=scheduler,
                retry_failed=retry_failed,
                progress=progress,
            )
    except KeyboardInterrupt:
        print(f"Interrupted. Repeat the command to resume from {output}.", file=sys.stderr)
        raise
    if len(result.errors) == len(result.outcomes):
        raise UnreachableError(f"every point failed. The first: {_failures(result)[0]}")
    names = show or list(INFIDELITIES)
    rows = _rows(result, names)
    if plot:
        save_figure(plot_sweep(result, names), plot)
    _warn(result)
    facts = {"points": len(rows), "resumed": counts[0], "failed": len(result.errors)}
    _print(rows, names, {**facts, "output": str(output)}, as_json)


def _by_key(vary: list[str]) -> dict[str, str]:
    from trapctl import InputError

    found = {}
    for option in vary:
        key, equals, values = (part.strip() for part in option.partition("="))
        if not (key and equals):
            raise InputError(f"--vary {option}: write KEY=VALUES, as in step.1.ramp_us=2,4,8.")
        if key in found:
            raise InputError(f"--vary {key} is given twice. List its values together.")
        found[key] = values
    return found


def _rows(result: "Sweep", names: list[str]) -> list[dict[str, Any]]:
    figures, errors = {name: result.figure(name) for name in names}, result.errors
    return [
        {
            "point": result.point(index),
            **{name: None if isnan(v[index]) else float(v[index]) for name, v in figures.items()},
            "error": errors.get(index),
        }
        for index in result.indices
    ]


def _print(
    rows: list[dict[str, Any]], names: list[str], facts: dict[str, object], as_json: bool
) -> None:
    first = names[0]
    lowest = min((r for r in rows if r[first] is not None), key=lambda r: r[first], default=None)
    if as_json:
        print_json({**facts, "lowest": lowest, "results": rows})
        return
    if lowest:
        facts[f"lowest {first}"] = f"{lowest[first]:.4g} at {_where(lowest['point'])}"
    print_facts(facts)
    if len(rows) <= _MOST_ROWS:
        print_table(
            [*rows[0]["point"], *names],
            ([*row["point"].values(), *(_cell(row, name) for name in names)] for row in rows),
        )


def _cell(row: dict[str, Any], name: str) -> str:
    return "failed" if row["error"] else "none" if row[name] is None else f"{row[name]:.4g}"


def _where(point: dict[str, Any]) -> str:
    return ", ".join(f"{key} = {value}" for key, value in point.items())


def _failures(result: "Sweep") -> list[str]:
    return [f"{_where(result.point(index))}: {error}" for index, error in result.errors.items()]


def _warn(result: "Sweep") -> None:
    """The first few failures and the commonest warnings. The file has them all."""
    reports = filter(None, map(result.report, result.indices))
    counts = Counter(warning for report in reports for warning in report["warnings"])
    total = len(result.outcomes)
    warnings = [f"at {count} of {total} points: {text}" for text, count in counts.most_common()]
    for lines in ([f"failed at {failure}" for failure in _failures(result)], warnings):
        print_warnings(lines[:_MOST_WARNINGS])
        if len(lines) > _MOST_WARNINGS:
            print_warnings([f"and {len(lines) - _MOST_WARNINGS} more, which the file holds."])
