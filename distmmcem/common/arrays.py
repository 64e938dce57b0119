"""Names for the array types used throughout, and for the two edges at which values have no static type."""

import sys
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

Levels = tuple[str | bool | int | float, ...]
"""The values of a categorical column, all of one type."""
UNSEEN = -1
"""In place of a level's position, for a value that is none of them."""


def is_a(source: Source, library: str, *classes: str) -> bool:
    """Without importing the library, which whoever made such an object has done."""
    return any(isinstance(source, getattr(sys.modules.get(library), name, ())) for name in classes)
