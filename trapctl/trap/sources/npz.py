"""NumPy archives."""

import io
import zlib
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import numpy as np
from numpy.lib.npyio import NpzFile
from numpy.typing import NDArray

from trapctl.errors import InputError
from trapctl.files.text import read_bytes
from trapctl.trap.sources.quantities import named_samples, titled
from trapctl.trap.sources.samples import Samples


def read_npz(path: Path) -> Samples:
    """Read an archive of `X`, `Y` and `Z`, by point or as axes, and an array per electrode."""
    content = io.BytesIO(read_bytes(path))
    try:
        with NpzFile(content, allow_pickle=False) as archive:
            arrays = {name: _array(archive, name) for name in archive.files}
    except InputError:
        raise
    except (BadZipFile, ValueError, EOFError, zlib.error, MemoryError) as error:
        raise InputError(f"cannot read the archive: {error}. Save it with numpy.savez.") from None
    # Single values are notes, such as a date or a mesh size.
    arrays = {name: array for name, array in arrays.items() if array.size > 1}
    for name, array in arrays.items():
        if array.dtype.kind not in "fiu":
            raise InputError(f"the array {name} does not hold real numbers. Leave it out.")
    keys = next((keys for keys in ("XYZ", "xyz") if set(keys) <= set(arrays)), None)
    if keys is None or len(arrays) == 3:
        raise InputError("expected the arrays X, Y and Z, and one more for each electrode.")
    axes = [arrays.pop(key) for key in keys]
    lengths = tuple(axis.size for axis in axes)
    if next(iter(arrays.values())).shape == lengths:
        axes = list(np.meshgrid(*axes, indexing="ij"))
    elif len(set(lengths)) > 1:
        name, array = next(iter(arrays.items()))
        raise InputError(
            f"the array {name} has the shape {array.shape}, but the axes make {lengths}. "
            'Index it as [x, y, z], as from meshgrid with indexing="ij".'
        )
    for name, array in {keys[1]: axes[1], keys[2]: axes[2], **arrays}.items():
        if array.shape != axes[0].shape:
            raise InputError(
                f"the array {name} has the shape {array.shape}, but {keys[0]} has {axes[0].shape}."
            )
    points = np.column_stack([axis.ravel() for axis in axes]).astype(float)
    return named_samples(points, [titled(n, a.ravel().astype(float)) for n, a in arrays.items()])


def _array(archive: NpzFile, name: str) -> NDArray[Any]:
    try:
        return np.asarray(archive[name])
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
        raise InputError(
            f"{name} holds pickled Python objects, which trapctl never loads. Save plain arrays: "
            "X, Y, Z and one for each electrode."
        ) from None
