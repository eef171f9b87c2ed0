"""The types of NumPy arrays, by the kind of number that they hold.

Docstrings give each array's shape. There N counts the ions, C the DAC channels, E the electrodes
and T the samples.
"""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Complexes: TypeAlias = NDArray[np.complexfloating[Any, Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]
