"""Redraw the manual's pictures by running the pages that show them: `make pictures`."""

import os
import runpy
import shutil
import sys
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

from docs.generate.pages import IMAGES, PAGES, pictures, run_examples


def redraw(page: Path) -> None:
    """Run `page` in a scratch folder, and keep the pictures that it shows."""
    with TemporaryDirectory() as folder, chdir(folder):
        # The emulated racks of the examples must not leave notes among those of a real one.
        os.environ["TRAPCTL_STATE_DIR"] = str(Path(folder, "state"))
        run_examples(page)
        for name in pictures(page):
            shutil.copyfile(name, IMAGES / name)


if __name__ == "__main__":
    chosen = [Path(name).resolve() for name in sys.argv[1:]]
    for page in filter(pictures, chosen or PAGES):
        redraw(page)
    if not chosen:
        for script in IMAGES.glob("draw_*.py"):
            runpy.run_path(str(script))
