"""Polars frames. Results for each cell are frames of the same kind."""

import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache, partial

import dask.array as da
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq

from distmmcem.common.arrays import Cells, Levels, Source
from distmmcem.common.host import whereabouts
from distmmcem.io.columns.arrow import column_cells
from distmmcem.io.columns.assembly import choose_columns
from distmmcem.io.columns.decoding import Decoding, require_mask
from distmmcem.io.columns.kinds import Kind
from distmmcem.io.columns.roles import Stored
from distmmcem.io.formats.arrays import as_array, decode
from distmmcem.io.options import ReadOptions
from distmmcem.io.places import scratch
from distmmcem.io.table.categories import Categories
from distmmcem.io.table.rows import Array, RowSource, in_blocks
from distmmcem.io.table.table import Layout, Table
from distmmcem.io.table.values import Batch, Held, Sliced, Values, as_arrow


@dataclass(frozen=True, eq=False)
class PolarsLayout(Layout):
    frame: pl.DataFrame | pl.LazyFrame
    names: list[str]  # of the chosen columns

    def per_cell(self, values: Array, *, imputed: bool) -> pl.DataFrame | pl.LazyFrame:
        schema = self.frame.collect_schema()
        categories = self.categories if imputed else None
        as_frame = _framing(self.names, categories)
        made = _scan_of(values, as_frame) if isinstance(values, da.Array) else as_frame(values).lazy()
        made = made.select(pl.nth(self.names.index(name)) for name in schema if name in self.names)
        levels = {self.names[j]: each.levels for j, each in categories.codings.items()} if categories else {}
        result = _filled(self.frame.lazy(), made, levels) if imputed else made
        return result if isinstance(self.frame, pl.LazyFrame) else result.collect()

    def stacked(self, tables: list[Source]) -> list[Source]:
        return tables


@dataclass(frozen=True, eq=False)
class _SavedRows:
    """Of a LazyFrame's result, in a temporary file."""

    path: str
    shape: tuple[int, int]
    names: list[str]
    decodings: list[Decoding]
    ndim = 2
    dtype = np.dtype(np.float64)

    def batches(self, start: int, stop: int) -> Iterator[Batch]:
        yield _columns(self._read(start, stop), self.names)

    def __getitem__(self, key: tuple[slice, slice]) -> Cells:
        return _cells(self._read(*key[0].indices(self.shape[0])[:2]), self.names, self.decodings)[:, key[1]]

    def _read(self, start: int, stop: int) -> pl.DataFrame:
        if not os.path.exists(self.path):
            raise FileNotFoundError(
                f"The LazyFrame's rows are in a temporary file that cannot be opened on {whereabouts()}. For a "
                "cluster, write them with sink_parquet where every worker sees them, and pass that path."
            )
        scan = pl.scan_parquet(self.path, glob=False)
        chosen = pl.nth(list(map(scan.collect_schema().names().index, self.names)))
        return scan.select(chosen).slice(start, stop - start).collect()


def read_polars(source: pl.DataFrame | pl.LazyFrame | pl.Series, options: ReadOptions) -> Table:
    options.refuse("a DataFrame", "variable", "feature_dim")
    frame = source.to_frame() if isinstance(source, pl.Series) else source
    schema = frame.collect_schema()
    labels = schema.names()
    codes = partial(options.codes_by_column, labels)
    evaluated = cache(lambda: _evaluated(frame) if isinstance(frame, pl.LazyFrame) else (frame, frame.height))
    mask = cache(lambda: _mask_of(options.mask, labels, evaluated()[1]))

    def numbers(positions: list[int]) -> RowSource:
        (rows, n_rows), names = evaluated(), [labels[j] for j in positions]
        decodings = list(map(Decoding.of, codes(positions)))
        if isinstance(rows, str):
            saved = _SavedRows(rows, (n_rows, len(names)), names, decodings)
            if options.mask is None:
                return saved
        cells = in_blocks(saved) if isinstance(rows, str) else _cells(rows, names, decodings)
        return cells if options.mask is None else decode(Decoding(), cells, mask()[:, positions])

    def values(positions: list[int]) -> Values:
        (rows, n_rows), names = evaluated(), [labels[j] for j in positions]
        saved = isinstance(rows, str)
        found = Sliced(_SavedRows(rows, (n_rows, len(names)), names, [])) if saved else Held(_columns(rows, names))
        return found if options.mask is None else found.masked(mask()[:, positions])

    found = choose_columns(Stored(labels, list(map(_kind, schema.dtypes())), codes, numbers, values), options)
    rows = evaluated()[0]
    if isinstance(frame, pl.LazyFrame):
        rows = pl.scan_parquet(rows, glob=False) if isinstance(rows, str) else rows.lazy()
    return found.table(PolarsLayout(rows, [labels[j] for j in found.positions]))


def _kind(dtype: pl.DataType) -> Kind | None:
    if dtype.is_numeric() or dtype == pl.Null:
        return None
    if dtype == pl.Boolean:
        return Kind.TRUTHS
    if dtype.is_temporal():
        return Kind.DATES
    if dtype == pl.Enum:
        return Kind.ORDERED
    return Kind.CATEGORIES if dtype == pl.Categorical else Kind.NESTED if dtype.is_nested() else Kind.TEXT


def _column(frame: pl.DataFrame, name: str) -> pa.Array:
    column = frame.get_column(name)
    if column.dtype == pl.Object:
        return as_arrow(column.to_numpy())
    if isinstance(column.dtype, pl.Enum):  # older versions of Polars do not tell Arrow that it is ordered
        places, levels = column.to_physical().rechunk().to_arrow(), column.dtype.categories.to_arrow()
        return pa.DictionaryArray.from_arrays(places, levels, ordered=True)
    column = column.cast(pl.Float64) if "Int128" in str(column.dtype) else column  # which Arrow lacks
    return column.rechunk().to_arrow()


def _columns(frame: pl.DataFrame, names: list[str]) -> Batch:
    return [_column(frame, name) for name in names]


def _cells(frame: pl.DataFrame, names: list[str], decodings: list[Decoding]) -> Cells:
    cells = np.empty((frame.height, len(names)))
    for j, name in enumerate(names):
        cells[:, j] = column_cells(_column(frame, name), decodings[j])
    return cells


def _evaluated(query: pl.LazyFrame) -> tuple[pl.DataFrame | str, int]:
    """Its rows or, if they are many, the path of a file of them, and their number.

    A query may give its rows in another order each time, so it runs once, into a file, in bounded memory.
    """
    if pl.Object in query.collect_schema().dtypes():
        raise ValueError("A LazyFrame with a column of Python objects cannot be read. Drop that, or collect the frame.")
    with scratch.new_file() as path:
        query.sink_parquet(path())
        scan = pl.scan_parquet(path(), glob=False)
        n_rows = scan.select(pl.len()).collect().item()
        if n_rows * len(scan.collect_schema()) * 8 > scratch.MOST_BYTES_IN_MEMORY:
            return path(), n_rows
        frame = pl.read_parquet(path(), glob=False, memory_map=False)
        os.remove(path())
    return frame, n_rows


def _mask_of(mask: Source, labels: list[str], n_rows: int) -> Array:
    if isinstance(mask, str):
        raise ValueError(f"mask={mask!r} is a name, but a DataFrame's mask must be a DataFrame or an array.")
    mask = mask.collect() if isinstance(mask, pl.LazyFrame) else mask
    flags = as_array(mask)
    require_mask(flags, (n_rows, len(labels)))
    if list(getattr(mask, "columns", labels)) != labels:
        raise ValueError("The mask's columns differ from the data's. Use mask.select(data.columns).")
    return flags


def _framing(names: list[str], categories: Categories | None) -> Callable[[np.ndarray], pl.DataFrame]:
    """Makes frames of consecutive blocks of rows."""
    take = categories.values.taker() if categories else None

    def as_frame(values: np.ndarray) -> pl.DataFrame:
        columns: list[object] = list(np.asarray(values, np.float64).T)
        if categories and take:
            for (j, coding), stored in zip(categories.codings.items(), take(len(values)), strict=True):
                columns[j] = pl.from_arrow(coding.filled(stored, values[:, j]))
        return pl.DataFrame(dict(zip(names, columns, strict=True)))

    return as_frame


def _scan_of(values: da.Array, as_frame: Callable[[np.ndarray], pl.DataFrame]) -> pl.LazyFrame:
    """Block by block, by way of a temporary file."""
    schema = as_frame(np.empty((0, values.shape[1]))).to_arrow().schema
    with scratch.new_file() as path, pq.ParquetWriter(path(), schema) as writer:
        for block in values.rechunk({1: -1}).blocks:
            writer.write_table(as_frame(block.compute()).to_arrow())
    return pl.scan_parquet(path(), glob=False)


def _filled(frame: pl.LazyFrame, values: pl.LazyFrame, levels: Mapping[str, Levels]) -> pl.LazyFrame:
    """`frame` with new `values` in some columns. A column of numbers in which nothing changes keeps its type."""
    schema, names = frame.collect_schema(), values.collect_schema().names()
    both = pl.concat(
        [frame.select(_numbered(len(schema), 0)), values.select(_numbered(len(names), len(schema)))], how="horizontal"
    )
    old = {name: pl.nth(j) for j, name in enumerate(schema)}
    new = {name: pl.nth(len(schema) + j) for j, name in enumerate(names)}
    numeric = [name for name in names if name not in levels and _kind(schema[name]) in (None, Kind.TRUTHS)]
    others = [name for name in numeric if not schema[name].is_float()]
    changed = both.select(old[name].cast(pl.Float64).ne_missing(new[name]).any() for name in others).collect(
        engine="streaming"
    )
    same = {name for name, column in zip(others, changed, strict=True) if not column.item()}
    types = {name: schema[name] if schema[name].is_float() else pl.Float64 for name in names if name not in same}
    types |= {name: _holding(own, schema[name], values.collect_schema()[name]) for name, own in levels.items()}
    return both.select((new[name].cast(types[name]) if name in types else old[name]).alias(name) for name in schema)


def _holding(levels: Levels, own: pl.DataType, made: pl.DataType) -> pl.DataType:
    """The type of a categorical column. An Enum gains the levels that it lacks."""
    if not isinstance(own, pl.Enum):
        return own if own == pl.Categorical else made
    known = own.categories.to_list()
    return pl.Enum(list(dict.fromkeys([*known, *map(str, levels)])))


def _numbered(count: int, first: int) -> list[pl.Expr]:
    """Columns go by position, since Polars takes some names for patterns."""
    return [pl.nth(j).alias(str(first + j)) for j in range(count)]
