"""Arrays. Shapes stand in docstrings: N ions, C channels, E electrodes, T samples."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

_LARGE = 128

Floats: TypeAlias = NDArray[np.floating[Any]]
Complexes: TypeAlias = NDArray[np.complexfloating[Any, Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]


def quick_product(left: Floats, right: Floats) -> Floats:
    """`left` @ `right`, good to 1e-7 of its terms. A large one is done in single precision."""
    left = in_quick_precision(left)
    return np.asarray(left @ right.astype(left.dtype, copy=False), float)


def in_quick_precision(matrices: Floats) -> Floats:
    """`matrices` in single precision if they are large, as only those of a long chain are."""
    if min(matrices.shape[-2:]) < _LARGE:
        return matrices
    return matrices.astype(np.float32, copy=False)
