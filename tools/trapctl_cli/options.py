"""Arguments that several commands share, and the loading of the files that they name."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from trapctl import Setup

ProgramArgument = Annotated[Path, typer.Argument(metavar="PROGRAM", help="A program (TOML).")]
WaveformArgument = Annotated[Path, typer.Argument(metavar="WAVEFORM", help="A waveform (HDF5).")]
SetupOption = Annotated[
    Path | None, typer.Option("--setup", help="The lab (TOML). By default the reference trap.")
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
PlotOption = Annotated[Path | None, typer.Option("--plot", help="Draw into this PNG, PDF or SVG.")]


def load_setup(path: Path | None) -> "Setup":
    from trapctl import Setup

    return Setup() if path is None else Setup.load(path)
