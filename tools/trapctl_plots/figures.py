"""Making and saving figures. pyplot is never used, so no window opens and nothing is global."""

from io import BytesIO
from pathlib import Path

from matplotlib.figure import Figure

from trapctl.files.atomic import atomic_path

_DOTS_PER_INCH = 110


class _NotebookFigure(Figure):
    """Jupyter draws a plain `Figure` only once pyplot has been used. This one it always draws."""

    def _repr_png_(self) -> bytes:
        picture = BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def new_figure(width: float = 9.0, height: float = 5.0) -> Figure:
    """An empty figure, sized in inches, that lays itself out."""
    return _NotebookFigure(figsize=(width, height), dpi=_DOTS_PER_INCH, layout="constrained")


def save_figure(figure: Figure, path: str | Path) -> None:
    """Write a figure to a file, all or nothing.

    Args:
        figure: What to write.
        path: The file, whose suffix names the format: `.png`, `.pdf` or `.svg`.
    """
    with atomic_path(Path(path)) as scratch:
        figure.savefig(scratch)
