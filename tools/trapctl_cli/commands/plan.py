"""`trapctl plan`: assign frequencies to a chain, or list the crosstalk of a program."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from trapctl_cli.options import ForceOption, JsonOption
from trapctl_cli.output import print_facts, print_json, print_table

if TYPE_CHECKING:
    from trapctl import Program

_SHOWN = 30


def command(
    program: Annotated[
        Path | None, typer.Argument(help="List this program's crossings and resonant pairs.")
    ] = None,
    ions: Annotated[int | None, typer.Option(help="Plan a sawtooth for this many ions.")] = None,
    band_mhz: Annotated[tuple[float, float], typer.Option(help="Lowest and highest.")] = (1.6, 2.8),
    period: Annotated[int, typer.Option(help="The number of memory frequencies.")] = 4,
    shifted: Annotated[bool, typer.Option("--shifted", help="Shift every other period.")] = False,
    species: Annotated[str, typer.Option(help="For --output.")] = "40Ca+",
    pitch_um: Annotated[float, typer.Option(min=1, max=200, help="For --output.")] = 43.8,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Write the ions as a new program.")
    ] = None,
    force: ForceOption = False,
    as_json: JsonOption = False,
) -> None:
    """Assign a sawtooth of frequencies, or list the crosstalk expected in a program."""
    from trapctl import InputError, Program, sawtooth
    from trapctl.errors import located
    from trapctl.files.outputs import check_outputs

    if program is not None and ions is None:
        with located(program):
            _show_crosstalk(_crosstalk(Program.load(program)), as_json)
        return
    if ions is None or program is not None:
        raise InputError("give either a program, or --ions for a new plan.")
    plan = sawtooth(ions, band_mhz, period, shifted)
    if output is not None:
        check_outputs((output, None), force=force)
        plan.program(species, pitch_um).save(output)
    if as_json:
        print_json({"memory_mhz": plan.memory_mhz, "gate_mhz": plan.gate_mhz})
        return
    gates = [*(f"{frequency:g}" for frequency in plan.gate_mhz), ""]
    rows = zip(range(ions), (f"{f:g}" for f in plan.memory_mhz), gates, strict=True)
    print_table(("ion", "memory (MHz)", "gate with the next ion (MHz)"), rows)


def _crosstalk(program: "Program") -> list[dict[str, Any]]:
    from trapctl.compiler.scheduling import ideal_schedule
    from trapctl.model.ideal import ideal_coupling
    from trapctl.schedule.crosstalk import find_crosstalk
    from trapctl.units import ANGULAR_MHZ, US

    schedule = ideal_schedule(program)
    return [
        {
            "kind": meeting.kind,
            "ions": meeting.ions,
            "steps": sorted({op.step for op in schedule.layers[meeting.layer].operations}),
            "time_us": meeting.time / US,
            "frequency_mhz": meeting.omega / ANGULAR_MHZ,
            "error": meeting.chance,
            "error_without_c3po": meeting.bare_chance,
        }
        for meeting in find_crosstalk(schedule, ideal_coupling(program))
    ]


def _show_crosstalk(meetings: list[dict[str, Any]], as_json: bool) -> None:
    crossings, pairs = ([m for m in meetings if m["kind"] == k] for k in ("crossing", "resonance"))
    total = sum(meeting["error"] for meeting in meetings)
    if as_json:
        print_json({"crossings": crossings, "resonant_pairs": pairs, "error": total})
        return
    print_facts(
        {
            "crossings": len(crossings),
            "resonant pairs": len(pairs),
            "error": f"{total:.2g} in all, as the chance that one phonon hops (perfect control)",
        }
    )
    worst = sorted(meetings, key=lambda meeting: -meeting["error_without_c3po"])[:_SHOWN]
    if worst:
        print_table(
            ("kind", "ions", "time (µs)", "frequency (MHz)", "error", "without C3PO"),
            (
                (
                    m["kind"],
                    "{}, {}".format(*m["ions"]),
                    f"{m['time_us']:.1f}",
                    f"{m['frequency_mhz']:.3f}",
                    f"{m['error']:.1e}",
                    f"{m['error_without_c3po']:.1e}",
                )
                for m in worst
            ),
        )
    if len(meetings) > _SHOWN:
        print(f"and {len(meetings) - _SHOWN} lesser ones, which --json lists")
