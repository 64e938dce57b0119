"""Grids as rows, in C order, and back."""

import math
from collections.abc import Iterator

import dask.array as da

from distmmcem.io.table.rows import Array


def flatten_rows(array: Array) -> Array:
    """(..., d) to (n, d)."""
    n_rows = math.prod(array.shape[:-1])
    if not (isinstance(array, da.Array) and array.ndim > 2 and array.size):
        return array.reshape(n_rows, array.shape[-1])
    slabs = array.rechunk(slab_shape(array.shape, 2**22), method="tasks")
    rows: da.Array = da.concatenate([block.reshape(-1, array.shape[-1]) for block in slabs.blocks.ravel()])
    return rows


def unflatten_rows(values: Array, grid: tuple[int, ...]) -> Array:
    """(n, ...) to (*grid, ...)."""
    return values if len(grid) == 1 else values.reshape(*grid, *values.shape[1:])


def slab_shape(shape: tuple[int, ...], most_cells: int) -> tuple[int, ...]:
    """The largest chunks of bounded size that are runs of rows: whole in the last dimensions, 1 in the first."""
    chunks, whole = [max(1, shape[-1])], True
    for extent in reversed(shape[:-1]):
        chunks.append(max(1, min(extent, most_cells // math.prod(chunks))) if whole else 1)
        whole = whole and chunks[-1] == extent
    return tuple(reversed(chunks))


def slabs_of_rows(start: int, stop: int, grid: tuple[int, ...]) -> Iterator[tuple[slice, ...]]:
    """Rows start..stop-1 of a grid in C order, as a few boxes."""
    inner = math.prod(grid[1:])
    while start < stop:
        index, offset = divmod(start, inner)
        whole = 0 if offset else (stop - start) // inner
        if whole:
            yield (slice(index, index + whole), *[slice(None)] * (len(grid) - 1))
            start += whole * inner
        else:
            length = min(stop - start, inner - offset)
            for rest in slabs_of_rows(offset, offset + length, grid[1:]):
                yield (slice(index, index + 1), *rest)
            start += length
