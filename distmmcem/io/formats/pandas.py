"""pandas objects."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api import types

from distmmcem.common.arrays import Cells, Floats, Source
from distmmcem.io.codes import EachColumn
from distmmcem.io.columns.assembly import choose_columns
from distmmcem.io.columns.decoding import Decoding, require_mask
from distmmcem.io.columns.kinds import Kind
from distmmcem.io.columns.roles import Stored
from distmmcem.io.formats.arrays import as_array
from distmmcem.io.options import ReadOptions
from distmmcem.io.table.levels import Coding
from distmmcem.io.table.rows import Array
from distmmcem.io.table.table import Layout, Table
from distmmcem.io.table.values import Held, Values, as_arrow, plain

_NUMBERS = {"floating", "integer", "mixed-integer-float", "decimal", "empty", "integer-na"}


@dataclass(frozen=True, eq=False)
class FrameLayout(Layout):
    frame: pd.DataFrame
    positions: list[int]

    def per_cell(self, values: Array, *, imputed: bool) -> pd.DataFrame:
        if imputed:
            codings = self.categories.codings if self.categories else {}
            return with_filled(self.frame, self.positions, np.asarray(values), codings)
        order = np.argsort(self.positions)
        return pd.DataFrame(values[:, order], self.frame.index, self.frame.columns[sorted(self.positions)])

    def stacked(self, tables: list[Source]) -> list[Source]:
        return tables


def read_frame(source: pd.DataFrame | pd.Series, options: ReadOptions) -> Table:
    options.refuse("a DataFrame", "variable", "feature_dim")
    frame = source.to_frame() if isinstance(source, pd.Series) else source
    options, labels = replace(options, numbered=True, lenient=False), list(frame.columns)
    positions, codes = options.choose(labels)[0], partial(options.codes_by_column, labels)
    mask = None if options.mask is None else _frame_mask(options.mask, frame)
    chosen = set(positions)
    kinds = [
        describe_kind(frame.iloc[:, j]) if j in chosen and dtype.kind not in "iuf" else None
        for j, dtype in enumerate(frame.dtypes)
    ]
    in_arrow = cache(lambda j: as_arrow(frame.iloc[:, j]))

    def numbers(positions: list[int]) -> Cells:
        cells = frame_cells(frame.iloc[:, positions], codes(positions))
        if mask is not None:
            cells[mask[:, positions]] = np.nan
        return cells

    def values(positions: list[int]) -> Values:
        held = Held(list(map(in_arrow, positions)))
        return held if mask is None else held.masked(mask[:, positions])

    found = choose_columns(Stored(labels, kinds, codes, numbers, values), options, positions)
    return found.table(FrameLayout(frame, found.positions))


def frame_cells(frame: pd.DataFrame, codes: EachColumn) -> Cells:
    """All the columns, as float64. Codes are compared in each column's own type."""
    cells = np.empty(frame.shape)
    for position, (_, column) in enumerate(frame.items()):
        stored = getattr(column.dtype, "numpy_dtype", column.dtype)
        as_float = np.float32 if stored == np.float32 else np.float64
        cells[:, position] = Decoding.of(codes[position])(column.to_numpy(as_float, na_value=np.nan))
    return cells


def describe_kind(column: pd.Series) -> Kind | None:
    """What a column holds, if not real numbers."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return Kind.ORDERED if column.dtype.ordered else Kind.CATEGORIES
    if isinstance(column.dtype, pd.ArrowDtype) and getattr(column.dtype.pyarrow_dtype, "ordered", False):
        return Kind.ORDERED
    if types.is_complex_dtype(column.dtype):
        return Kind.COMPLEX
    if types.is_bool_dtype(column.dtype):
        return Kind.TRUTHS
    if types.is_numeric_dtype(column.dtype):
        return None
    if (inferred := types.infer_dtype(column, skipna=True)) == "boolean":
        return Kind.TRUTHS
    if column.dtype.kind in "mM" or inferred.startswith(("date", "time", "period")):
        return Kind.DATES
    return None if inferred in _NUMBERS or (len(column) and column.isna().all()) else Kind.TEXT


def with_filled(
    frame: pd.DataFrame, positions: list[int], values: Cells, codings: Mapping[int, Coding]
) -> pd.DataFrame:
    """A copy of `frame` with new values in some columns. One of numbers in which nothing changes keeps its type."""
    result = frame.copy()
    for k, (position, filled) in enumerate(zip(positions, values.T, strict=True)):
        column = frame.iloc[:, position]
        if k in codings:
            result.isetitem(position, _with_levels(column, codings[k], filled))
        elif is_written(column) or not np.array_equal(column.to_numpy(np.float64, na_value=np.nan), filled):
            dtype = column.dtype if types.is_float_dtype(column.dtype) else np.dtype(np.float64)
            result.isetitem(position, pd.Series(filled).astype(dtype).array)
    return result


def is_written(column: pd.Series) -> bool:
    return describe_kind(column) not in (None, Kind.TRUTHS)


def _with_levels(column: pd.Series, coding: Coding, positions: Floats) -> Source:
    """In the column's own type, if that can hold the levels."""
    stored = as_arrow(column)
    before = coding(stored)
    changed = (before != positions) & ~(np.isnan(before) & np.isnan(positions))
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _with_categories(pd.Categorical(column), coding, np.where(changed, positions, np.nan), changed)
    filled = coding.filled(stored, positions)
    if column.dtype == object:
        objects = column.to_numpy(copy=True)
        objects[changed] = filled.filter(changed).to_pylist()
        return pd.Series(objects, column.index, object)
    has_no_holes = isinstance(column.dtype, np.dtype) and column.dtype.kind in "biu"
    if filled.type == plain(stored[:0]).type and not (has_no_holes and filled.null_count):
        with suppress(TypeError, ValueError):  # periods and intervals, which have become text
            return pd.Series(pd.arrays.ArrowExtensionArray(filled)).astype(column.dtype).array
    return filled.to_pandas().array


def _with_categories(column: pd.Categorical, coding: Coding, positions: Floats, changed: np.ndarray) -> pd.Categorical:
    """It gains the levels that it lacks."""
    own = as_arrow(column.categories)
    places = {level: place for place, level in reversed(list(enumerate(coding(own).tolist())))}
    fills = coding.fills(own.type if len(own) else pa.null()).to_pylist()
    absent = [k for k in range(len(fills)) if k not in places]
    places |= {k: len(own) + count for count, k in enumerate(absent)}
    dtype = (column.add_categories([fills[k] for k in absent]) if absent else column).dtype
    new = np.array([*(places[k] for k in range(len(fills))), -1])[np.nan_to_num(positions, nan=-1).astype(np.intp)]
    return pd.Categorical.from_codes(np.where(changed, new, column.codes), dtype=dtype)


def _frame_mask(mask: Source, frame: pd.DataFrame) -> np.ndarray:
    if isinstance(mask, str):
        raise ValueError(f"mask={mask!r} is a name, but a DataFrame's mask must be a DataFrame or an array.")
    flags = np.asarray(as_array(mask))
    require_mask(flags, frame.shape)
    if isinstance(mask, pd.DataFrame) and not (mask.columns.equals(frame.columns) and mask.index.equals(frame.index)):
        raise ValueError("The mask's rows or columns differ from the data's. Use mask.reindex_like(data).")
    return flags
