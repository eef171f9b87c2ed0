"""Solutions on disk, by the content of their geometry, so that each trap is solved only once.

A file holds plain arrays with checksums, and is written whole or not at all. One that is missing or
damaged is solved again, so the folder may be deleted at any time.
"""

import hashlib
import os
import zipfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np
from platformdirs import user_cache_path

from trapctl.errors import InputError
from trapctl.files.atomic import atomic_path
from trapctl.trap.solids.panels import panels_of
from trapctl.trap.solids.refinement import SurfaceCharges
from trapctl.trap.solids.sites import Sites

# Raise this with any change that makes the solver find other charges, or store them otherwise.
_VERSION = 1
# A solution takes up to some 30 MB. Those that were used longest ago are deleted.
_MOST_KEPT = 64


def path_for(content: Iterable[bytes]) -> Path:
    """The file for the problem that this `content` describes in full."""
    digest = hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in content))
    folder = Path(os.environ.get("TRAPCTL_CACHE_DIR") or user_cache_path("trapctl"))
    return folder / f"field-{_VERSION}-{digest.hexdigest()[:32]}.npz"


def load(path: Path) -> SurfaceCharges | None:
    """The solution in the file at `path`, if there is a sound one."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            panels = panels_of(stored["corners"], stored["conductors"])
            sites = Sites(stored["sites"], stored["clearances"], bool(stored["are_nulls"]))
            solution = SurfaceCharges(panels, stored["charges"], sites, stored["errors"])
    except (OSError, EOFError, KeyError, ValueError, RuntimeError, zipfile.BadZipFile):
        return None
    with suppress(OSError):
        path.touch()
    return solution


def store(path: Path, solution: SurfaceCharges) -> bool:
    """Keep the `solution` at `path`. Returns whether that was possible."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with atomic_path(path) as scratch:
            np.savez(
                scratch,
                corners=solution.panels["corners"],
                conductors=solution.panels["conductor"],
                charges=solution.charges,
                sites=solution.sites.points,
                clearances=solution.sites.clearances,
                are_nulls=solution.sites.are_nulls,
                errors=solution.errors,
            )
    except (OSError, InputError):
        return False
    with suppress(OSError):  # Another process may be deleting the same files.
        kept = sorted(path.parent.glob("field-*-*.npz"), key=lambda file: file.stat().st_mtime)
        for file in kept[:-_MOST_KEPT]:
            file.unlink()
    return True
