"""`trapctl artiq`: write the experiment through which a lab on ARTIQ is calibrated."""

from pathlib import Path
from typing import Annotated

import typer

from trapctl_cli.options import JsonOption, load_setup
from trapctl_cli.output import print_facts, print_json


def command(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="Where ARTIQ finds it. It is made if need be.")
    ],
    setup: Annotated[
        Path, typer.Option(help="The lab (TOML), with its channels on ARTIQ's cards.")
    ],
    as_json: JsonOption = False,
) -> None:
    """Write the ARTIQ experiment that measures for `calibrate run --lab artiq`."""
    from trapctl_drivers.artiq_lab import write_artiq_lab

    files = write_artiq_lab(load_setup(setup), folder)
    written = [str(files.experiment), *[str(files.own)] * files.is_own_new]
    kept = [str(files.own)] * (not files.is_own_new)
    if as_json:
        print_json({"written": written, "kept": kept})
    elif kept:
        print_facts({"wrote": written[0], "kept": kept[0], "next": "restart the experiment"})
    else:
        advice = f"fill in your pulse sequences in {files.own}, and start it in ARTIQ"
        print_facts({"wrote": ", ".join(written), "next": advice})
