"""Names for the array types used throughout."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Words = NDArray[np.uint64]
Flags = NDArray[np.bool_]
Cells = NDArray[np.floating[Any]]
"""Rows of a table, (n, d), float32 or float64, with NaN where a value is missing."""
