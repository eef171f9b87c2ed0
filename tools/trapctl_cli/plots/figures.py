"""Making and saving figures. pyplot is never used, so no window opens and nothing is global."""

from pathlib import Path

from matplotlib.figure import Figure

from trapctl.files.atomic import atomic_path

_DOTS_PER_INCH = 110


def new_figure(width: float = 9.0, height: float = 5.0) -> Figure:
    """An empty figure, sized in inches, that lays itself out."""
    return Figure(figsize=(width, height), dpi=_DOTS_PER_INCH, layout="constrained")


def save(figure: Figure, path: Path) -> None:
    """Write the figure in the format that the suffix names, all or nothing."""
    with atomic_path(path) as scratch:
        figure.savefig(scratch)
