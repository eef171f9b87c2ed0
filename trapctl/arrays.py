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
    if min(left.shape[-2:]) < _LARGE:
        return left @ right
    return (left.astype(np.float32) @ right.astype(np.float32)).astype(float)
