"""NumPy, masked and Dask arrays."""

from collections.abc import Hashable, Sequence

import dask.array as da
import numpy as np
import zarr

from distmmcem.common.arrays import Source
from distmmcem.io.options import ReadOptions
from distmmcem.io.read.decoding import Decoding, require_mask, require_numbers
from distmmcem.io.table import Array, RowSource, Table


def read_array(source: Source, options: ReadOptions) -> Table:
    options.refuse("an array", "variable", "feature_dim")
    array = as_array(source)
    if array.ndim != 2:
        remedy = (
            "Reshape your data with X.reshape(-1, 1) if it is one column, or X.reshape(1, -1) if it is one row."
            if array.ndim == 1
            else "Pass rows by columns, or an xarray object together with feature_dim=."
        )
        raise ValueError(f"Expected a 2-D array, got one of shape {array.shape}. {remedy}")
    cells, names = decode_matrix(array, range(array.shape[1]), Decoding.of(options.missing_values), options)
    return Table(cells, names)


def decode_matrix(
    array: Array, labels: Sequence[Hashable], decoding: Decoding, options: ReadOptions
) -> tuple[Array, tuple[str, ...] | None]:
    """The wanted columns of a 2-D array as floats with NaN, and their names. A Dask array stays lazy."""
    require_numbers(array.dtype, "The data")
    positions, names = options.choose(labels)
    arrays = [array]
    if options.mask is not None:
        if isinstance(options.mask, str):
            raise ValueError(f"mask={options.mask!r} is a name, but this data has no variables. Pass an array.")
        arrays.append(as_array(options.mask))
        require_mask(arrays[1], array.shape)
    if positions != list(range(array.shape[1])):
        arrays = [each[:, positions] for each in arrays]
    return decode(decoding, *arrays), names


def decode(decoding: Decoding, *arrays: Array) -> Array:
    """Apply `decoding` to an array and its optional mask, block by block if either is lazy."""
    lazy = [array for array in arrays if isinstance(array, da.Array)]
    if not lazy:
        return decoding(*arrays)
    dtype = decoding.dtype(arrays[0].dtype)
    blocks = [with_chunks(array, lazy[0].chunks) for array in arrays]
    decoded: da.Array = da.map_blocks(decoding, *blocks, dtype=dtype, meta=np.empty((0,) * lazy[0].ndim, dtype))
    return decoded


def with_chunks(array: RowSource | Array, chunks: tuple[object, ...]) -> da.Array:
    if isinstance(array, da.Array):
        result: da.Array = array.rechunk(chunks, method="tasks")
    else:
        result = da.from_array(array, chunks=chunks, name=False, asarray=False)
    return result


def as_array(source: Source) -> Array:
    """A NumPy array that keeps any mask, or a Dask array whose chunk sizes are known."""
    if isinstance(getattr(source, "data", None), da.Array):  # xarray
        source = source.data
    if isinstance(source, zarr.Array):
        source = da.from_array(source, source.shards or source.chunks, name=False, inline_array=True)
    if hasattr(source, "to_dask_array"):
        source = source.to_dask_array()
    if isinstance(source, da.Array):
        # This costs a pass, but a row's position is what its random numbers depend on.
        return source.copy().compute_chunk_sizes() if np.isnan(source.shape).any() else source
    if isinstance(source, np.ma.MaskedArray):
        return source
    if isinstance(source, list | tuple) and any(isinstance(row, np.ma.MaskedArray) for row in source):
        return np.ma.array(source)
    return np.asarray(source)
