"""The keys `files`, `axis` and `up`, which traps from STL files and from solvers share."""

from collections.abc import Callable
from fnmatch import fnmatch
from pathlib import Path
from typing import Literal

from pydantic import ValidationInfo

from trapctl.files.spec import beside_document
from trapctl.trap.sources.names import naturally

Axis = Literal["x", "y", "z"]


def matching_files(files: object, info: ValidationInfo, wanted: Callable[[Path], bool]) -> object:
    """Expand each folder or pattern in the value of a `files` key into its `wanted` files."""
    patterns = [files] if isinstance(files, str) else files
    if not isinstance(patterns, list | tuple):
        return files
    paths = []
    for pattern in patterns:
        path = beside_document(pattern, info)
        if path.is_dir():
            path /= "*"
        if "*" not in path.name:
            paths.append(path)
            continue
        matches = [p for p in path.parent.glob("[!.]*") if fnmatch(p.name, path.name)]
        if not matches:
            raise ValueError(f"no file in {path.parent} matches {path.name!r}")
        # If nothing else matches, reading the first will say what these files are.
        found = list(filter(wanted, matches)) or matches
        paths += sorted(found, key=lambda p: naturally(p.name))
    return paths


def check_axes_differ(axis: Axis, up: Axis | None) -> None:
    if axis == up:
        raise ValueError(
            f"axis and up are both {up!r}. Set axis to the files' axis along the chain, "
            "and up to the one that points away from the chip"
        )
