"""`trapctl export`: a waveform for other software, or for ARTIQ's cards."""

from pathlib import Path
from typing import Annotated

import typer

from trapctl_cli.devices import AnywayOption
from trapctl_cli.options import ForceOption, JsonOption, WaveformArgument, load_setup, load_waveform
from trapctl_cli.output import print_facts, print_json, print_warnings


def command(
    waveform: WaveformArgument,
    output: Annotated[Path, typer.Option("--output", "-o", help="The file to write.")],
    format: Annotated[
        str | None,
        typer.Option(
            help="csv, npz, sandia, shuttler, pdq or fastino. "
            "By default the suffix decides: .csv, .npz or .itf."
        ),
    ] = None,
    setup: Annotated[
        Path | None,
        typer.Option(help="The lab (TOML) to check against. ARTIQ's formats need it."),
    ] = None,
    expand: Annotated[
        bool, typer.Option("--expand", help="In CSV and npz, give holds a row for every tick.")
    ] = False,
    anyway: AnywayOption = False,
    force: ForceOption = False,
    as_json: JsonOption = False,
) -> None:
    """Write a waveform as voltages, or as a table for ARTIQ with an experiment that replays it."""
    from trapctl.files.kinds import Kind
    from trapctl.files.outputs import check_outputs
    from trapctl_drivers import export_waveform

    loaded = load_waveform(waveform)
    lab = None if setup is None else load_setup(setup)
    check_outputs((output, Kind.EXPORT), force=force)
    written = export_waveform(loaded, output, format, lab, expand=expand, anyway=anyway)
    files = [str(path) for path in written.files]
    print_warnings(written.warnings)
    if as_json:
        facts = {"format": written.format, "files": files, "checksum": loaded.checksum}
        print_json(facts | {"warnings": written.warnings})
    else:
        print_facts({"format": written.format, "wrote": ", ".join(files)})
