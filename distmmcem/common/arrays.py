"""Names for the array types used throughout, and for the two edges at which values have no static type."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
Words = NDArray[np.uint64]
Flags = NDArray[np.bool_]
Cells = NDArray[np.floating]
"""Rows of a table, (n, d), float32 or float64, with NaN where a value is missing."""

Source: TypeAlias = Any
"""What a user passed as data, before it is read; and a result in the same form as that."""
Json: TypeAlias = dict[str, Any]
"""The plain values of a JSON object."""
