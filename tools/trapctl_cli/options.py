"""Arguments that several commands share, and the loading of the files that they name."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from trapctl import Program, Setup, Waveform

ProgramArgument = Annotated[Path, typer.Argument(metavar="PROGRAM", help="A program (TOML).")]
WaveformArgument = Annotated[Path, typer.Argument(metavar="WAVEFORM", help="A waveform (HDF5).")]
SourceArgument = Annotated[
    Path, typer.Argument(metavar="PROGRAM|WAVEFORM", help="A program (TOML) or a waveform (HDF5).")
]
SetupOption = Annotated[
    Path | None, typer.Option("--setup", help="The lab (TOML). By default the reference trap.")
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]


def _drawable(path: Path | None) -> Path | None:
    """Refuse now a picture that could not be saved after a long computation."""
    if path is None:
        return None
    from trapctl import InputError
    from trapctl.files.atomic import check_writable

    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(
            f"{path}: cannot tell which kind of picture to write. "
            "End the name in .png, .pdf or .svg."
        )
    check_writable(path)
    return path


PLOT = typer.Option("--plot", callback=_drawable, help="Draw into this PNG, PDF or SVG.")
PlotOption = Annotated[Path | None, PLOT]


def load_setup(path: Path | None) -> "Setup":
    from trapctl import Setup

    return Setup() if path is None else Setup.load(path)


def load_source(path: Path) -> "Program | Waveform":
    """The suffix counts as well as the content, so that a damaged waveform is named as one."""
    import h5py

    from trapctl import Program, Waveform

    is_waveform = path.suffix.lower() in (".h5", ".hdf5") or (path.is_file() and h5py.is_hdf5(path))
    return Waveform.load(path) if is_waveform else Program.load(path)
