"""Grids as rows, in C order, and back."""

import math
from typing import Any

import dask.array as da

_CELLS_PER_CHUNK = 2**22


def flatten_rows(array: Any) -> Any:
    """(..., d) to (n, d)."""
    if isinstance(array, da.Array) and array.ndim > 2:
        array = array.rechunk(_slabs(array.shape), method="tasks")
        return array.reshape(-1, array.shape[-1], merge_chunks=False) if array.size else da.empty((0, array.shape[-1]))
    return array.reshape(math.prod(array.shape[:-1]), array.shape[-1])


def unflatten_rows(values: Any, grid: tuple[int, ...]) -> Any:
    """(n, ...) to (*grid, ...)."""
    return values if len(grid) == 1 else values.reshape(*grid, *values.shape[1:])


def _slabs(shape: tuple[int, ...]) -> tuple[int, ...]:
    """The largest chunks of bounded size that are runs of rows: whole in the last dimensions, 1 in the first."""
    chunks = [shape[-1]]
    for extent in reversed(shape[:-1]):
        chunks.append(max(1, min(extent, _CELLS_PER_CHUNK // max(1, math.prod(chunks)))))
    return tuple(reversed(chunks))
