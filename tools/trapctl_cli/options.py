"""Arguments that several commands share, and the loading of the files that they name."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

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
VerboseOption = Annotated[
    bool, typer.Option("--verbose", "-v", help="Print the details too, after the answer.")
]
SolverOption = Annotated[
    Literal["harmonic", "tdse"],
    typer.Option(help="tdse solves the nonlinear terms, instead of estimating them."),
]
ForceOption = Annotated[
    bool, typer.Option("--force", help="Let an output replace a file of another kind.")
]


def _drawable(path: Path | None) -> Path | None:
    """Refuse now a picture that could not be saved after a long computation."""
    if path is None:
        return None
    from trapctl import InputError

    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(
            f"{path}: cannot tell which kind of picture to write. "
            "End the name in .png, .pdf or .svg."
        )
    return path


PLOT = typer.Option("--plot", callback=_drawable, help="Draw into this PNG, PDF or SVG.")
PlotOption = Annotated[Path | None, PLOT]


def load_setup(path: Path | None) -> "Setup":
    from trapctl import Setup

    return Setup() if path is None else Setup.load(path)


def load_source(path: Path) -> "Program | Waveform":
    """Load a program or a waveform.

    The suffix counts as well as the content, so that a damaged waveform is reported as one.
    """
    from trapctl import Program
    from trapctl.files.kinds import Kind, kind_of

    is_waveform = path.suffix.lower() in (".h5", ".hdf5") or kind_of(path) is Kind.WAVEFORM
    return load_waveform(path) if is_waveform else Program.load(path)


def load_waveform(path: Path) -> "Waveform":
    """Load a waveform. If the file is of another kind, the error says which."""
    from trapctl import InputError, Waveform
    from trapctl.files.inputs import note_input
    from trapctl.files.kinds import Kind, kind_of

    note_input(path)
    if (kind := kind_of(path)) not in (Kind.WAVEFORM, Kind.HDF5, Kind.BINARY):
        raise InputError(
            f"{path}: this is not a waveform file, but {kind}. Make one with `trapctl compile`."
        )
    return Waveform.load(path)


def check_plot(plot: Path | None, force: bool) -> None:
    """Check the output of a command that writes only a picture."""
    from trapctl.files.kinds import Kind
    from trapctl.files.outputs import check_outputs

    check_outputs((plot, Kind.PICTURE), force=force)
