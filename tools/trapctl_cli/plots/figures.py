"""Making and saving figures. pyplot is never used, so no window opens and nothing is global."""

from pathlib import Path

from matplotlib.figure import Figure

from trapctl.errors import InputError
from trapctl.files.atomic import atomic_path

SUFFIXES = (".png", ".pdf", ".svg")
_DOTS_PER_INCH = 110


def new_figure(width: float = 9.0, height: float = 5.0) -> Figure:
    """An empty figure, sized in inches, that lays itself out."""
    return Figure(figsize=(width, height), dpi=_DOTS_PER_INCH, layout="constrained")


def check_suffix(path: Path) -> None:
    """Refuse a name that `save` would refuse. Call this before a long computation."""
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(
            f"{path}: cannot tell which kind of picture to write. "
            f"End the name in {', '.join(SUFFIXES[:-1])} or {SUFFIXES[-1]}."
        )


def save(figure: Figure, path: Path) -> None:
    """Write the figure in the format that the suffix names, all or nothing."""
    check_suffix(path)
    with atomic_path(path) as scratch:
        figure.savefig(scratch)
