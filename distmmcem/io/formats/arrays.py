"""NumPy, masked and Dask arrays."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import dask.array as da
import numpy as np
import pandas as pd
import pyarrow as pa

from distmmcem.common.arrays import Source, is_a
from distmmcem.io.columns.assembly import choose_columns
from distmmcem.io.columns.decoding import Decoding, Verbatim, is_verbatim, kind_of, require_mask, require_numbers
from distmmcem.io.columns.kinds import Kind
from distmmcem.io.columns.roles import Stored
from distmmcem.io.options import ReadOptions
from distmmcem.io.table.levels import Coding
from distmmcem.io.table.rows import Array, RowSource
from distmmcem.io.table.table import Layout, Table
from distmmcem.io.table.values import Values, values_of


@dataclass(frozen=True, eq=False)
class ArrayLayout(Layout):
    """An array of integers or truths stays one if all its columns are categorical."""

    dtype: np.dtype

    def decoded(self, values: Array) -> Array:
        result, columns = super().decoded(values), self.categories.columns if self.categories else {}
        if len(columns) < values.shape[1] or self.dtype.kind not in "biu":
            return result
        fits = can_hold(self.dtype, [each.coding for each in columns.values()])
        has_holes = isinstance(values, np.ndarray) and np.isnan(values).any()
        return result.astype(self.dtype) if fits and not has_holes else result


def read_array(source: Source, options: ReadOptions) -> Table:
    options.refuse("an array", "variable", "feature_dim")
    array = as_array(source)
    if isinstance(source, list | tuple) and array.dtype.kind == "U":  # NumPy has made text of their numbers
        array = np.array(source, object) if options.expects_text else array
    if array.ndim != 2:
        remedy = (
            "Reshape your data with X.reshape(-1, 1) if it is one column, or X.reshape(1, -1) if it is one row."
            if array.ndim == 1
            else "Pass rows by columns, or an xarray object together with feature_dim=."
        )
        raise ValueError(f"Expected a 2-D array, got one of shape {array.shape}. {remedy}")
    arrays = [array]
    if options.mask is not None:
        if isinstance(options.mask, str):
            raise ValueError(f"mask={options.mask!r} is a name, but this data has no variables. Pass an array.")
        arrays.append(as_array(options.mask))
        require_mask(arrays[1], array.shape)

    def read(positions: list[int], decoding: Decoding) -> Array:
        whole = positions == list(range(array.shape[1]))
        return decode(decoding, *(each if whole else each[:, positions] for each in arrays))

    return table_of_array(array, read, options)


def table_of_array(array: Array, read: Callable[[list[int], Decoding], RowSource], options: ReadOptions) -> Table:
    """`read` gives some of its columns."""
    if array.dtype.kind not in "SUT" and not (array.dtype.kind in "mM" and options.expects_text):
        require_numbers(array.dtype, "The data")
    options, labels = replace(options, lenient=False), range(array.shape[1])
    positions, codes = options.choose(labels)[0], partial(options.codes_by_column, labels)
    kinds = [kind_in_array(array.dtype, options)] * len(labels)
    if array.dtype == object and isinstance(array, np.ndarray):
        kinds = [_kind_of_objects(array[:, j]) if j in positions else None for j in labels]

    def numbers(positions: list[int]) -> RowSource:
        return read(positions, Decoding().with_codes(codes(positions)))

    def values(positions: list[int]) -> Values:
        if is_verbatim(array.dtype):
            return values_of(read(positions, Verbatim()))
        return values_of(numbers(positions), [arrow_type(array.dtype)] * len(positions))

    found = choose_columns(Stored(labels, kinds, codes, numbers, values), options, positions)
    return found.table(ArrayLayout(array.dtype))


def kind_in_array(dtype: np.dtype, options: ReadOptions) -> Kind | None:
    """Of each column, where all have one type. Objects are taken for numbers unless text is expected."""
    if dtype.kind in "SUTO":
        return Kind.UNTYPED if options.expects_text else None if dtype.kind == "O" else Kind.TEXT
    return Kind.TRUTHS if dtype.kind == "b" else kind_of(dtype)


def arrow_type(dtype: np.dtype) -> pa.DataType | None:
    """For integers and truths that have been decoded as floats."""
    return pa.bool_() if dtype.kind == "b" else pa.int64() if dtype.kind in "iu" else None


def can_hold(dtype: np.dtype, codings: list[Coding]) -> bool:
    own = pa.from_numpy_dtype(dtype.newbyteorder("="))
    return all(coding.fills(own).type == own for coding in codings)


def _kind_of_objects(column: np.ndarray) -> Kind | None:
    column = np.ma.filled(column, np.nan)
    inferred = pd.api.types.infer_dtype(column, skipna=True)
    if inferred in ("floating", "integer", "mixed-integer-float", "empty", "boolean"):
        return Kind.TRUTHS if inferred == "boolean" else None
    try:
        with suppress(TypeError):  # the same error comes when the numbers are read
            Decoding()(column)
    except ValueError:
        return Kind.UNTYPED
    return Kind.DATES if inferred.startswith(("date", "time")) else None


def decode(decoding: Decoding, *arrays: Array) -> Array:
    """Apply `decoding` to an array and its optional mask, block by block if either is lazy."""
    lazy = [array for array in arrays if isinstance(array, da.Array)]
    if not lazy:
        return decoding(*arrays)
    dtype = decoding.dtype(arrays[0].dtype)
    chunks = (*lazy[0].chunks[:-1], -1) if decoding.column_codes else lazy[0].chunks
    blocks = [with_chunks(array, chunks) for array in arrays]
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
    if is_a(source, "zarr", "Array"):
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
