"""Dask DataFrames."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.delayed import Delayed

from distmmcem.common.arrays import Cells, Source
from distmmcem.common.host import current_client, local_scheduler
from distmmcem.io.codes import EachColumn
from distmmcem.io.columns.assembly import choose_columns
from distmmcem.io.columns.decoding import Decoding, require_mask
from distmmcem.io.columns.kinds import Kind, require_numeric
from distmmcem.io.columns.roles import Stored
from distmmcem.io.formats.arrays import as_array, decode
from distmmcem.io.formats.pandas import FrameLayout, describe_kind, frame_cells, is_written, with_filled
from distmmcem.io.options import ReadOptions
from distmmcem.io.table.levels import Coding
from distmmcem.io.table.rows import Array, in_blocks
from distmmcem.io.table.table import Layout, Table
from distmmcem.io.table.values import Batch, Partitioned, Values, as_arrow


@dataclass(frozen=True, eq=False)
class PartitionLayout(Layout):
    frame: dd.DataFrame
    parts: list[Delayed]
    positions: list[int]
    lengths: tuple[int, ...]
    marked: list[bool]  # for each chosen column, whether a code, a mask or a limit can make holes in it
    written: list[int]  # the positions of those whose numbers are held as text

    def with_limits(self, columns: list[int]) -> Layout:
        return replace(self, marked=[marked or k in columns for k, marked in enumerate(self.marked)])

    def per_cell(self, values: Array, *, imputed: bool) -> Source:
        empty = dd.utils.make_meta(self.frame)
        # Whether a column of integers has holes differs between partitions, and their types must not.
        codings = self.categories.codings if self.categories else {}
        types = zip(empty.dtypes.iloc[self.positions].items(), self.marked, strict=True)
        floats = {
            name: float
            for k, ((name, dtype), marked) in enumerate(types)
            if k not in codings and _may_change(dtype, marked)
        }
        dress = partial(_dress, self.positions, floats, self.written, codings if imputed else None)
        blocks = in_blocks(values, self.lengths).to_delayed().ravel()
        parts = [dask.delayed(dress)(*pair) for pair in zip(self.parts, blocks, strict=True)]
        meta = dress(empty, np.empty((0, len(self.positions))))
        divisions = (
            self.frame.divisions if self.frame.known_divisions and self.frame.npartitions == len(parts) else None
        )
        return dd.from_delayed(parts, meta=meta, divisions=divisions, verify_meta=False)

    def in_order(self, values: Array, columns: list[int]) -> Source:
        return self.per_cell(values, imputed=True)[[self.frame.columns[self.positions[j]] for j in columns]]

    def stacked(self, tables: list[Source]) -> list[Source]:
        return tables


def read_partitions(source: dd.DataFrame | dd.Series, options: ReadOptions) -> Table:
    options.refuse("a DataFrame", "variable", "feature_dim")
    frame = source.to_frame() if isinstance(source, dd.Series) else source
    options, labels = replace(options, numbered=True), list(frame.columns)
    kinds = [
        Kind.UNTYPED if dtype == np.object_ and options.expects_text else describe_kind(pd.Series(dtype=dtype))
        for dtype in frame.dtypes
    ]
    codes = partial(options.codes_by_column, labels)
    # Dask may partition each expression in its own way, so lengths and values must come from the same parts.
    frame = frame.optimize()
    parts = frame.to_delayed()

    @cache
    def lengths() -> tuple[int, ...]:
        return tuple(dask.compute(*map(dask.delayed(len), parts), scheduler=current_client() or local_scheduler()))

    @cache
    def mask() -> Array:
        require_mask(flags := as_array(options.mask), (sum(lengths()), len(labels)))
        return flags

    def numbers(positions: list[int]) -> Array:
        convert = dask.delayed(partial(_cells, positions, codes(positions)))
        blocks = [
            da.from_delayed(convert(part), (length, len(positions)), np.float64)
            for part, length in zip(parts, lengths(), strict=True)
        ]
        cells = da.concatenate(blocks)
        return cells if options.mask is None else decode(Decoding(), cells, mask()[:, positions])

    def values(positions: list[int]) -> Values:
        found = Partitioned(list(map(dask.delayed(partial(_values, positions)), parts)), lengths())
        return found if options.mask is None else found.masked(mask()[:, positions])

    found = choose_columns(Stored(labels, kinds, codes, numbers, values), options)
    marked = [bool(own) or options.mask is not None for own in codes(found.positions)]
    return found.table(PartitionLayout(frame, parts, found.positions, lengths(), marked, list(found.roles.written)))


def _may_change(dtype: Source, marked: bool) -> bool:
    """Into floats. NumPy's integers have no holes of their own."""
    return bool(dtype.kind != "f" and (marked or not isinstance(dtype, np.dtype) or dtype.kind not in "iu"))


def _cells(positions: list[int], codes: EachColumn, frame: pd.DataFrame) -> Cells:
    chosen = frame.iloc[:, positions]
    require_numeric({str(name): describe_kind(column) for name, column in chosen.items() if is_written(column)})
    return frame_cells(chosen, codes)


def _values(positions: list[int], frame: pd.DataFrame) -> Batch:
    return [as_arrow(frame.iloc[:, position]) for position in positions]


def _dress(
    positions: list[int],
    floats: dict[Hashable, type[float]],
    written: list[int],
    codings: Mapping[int, Coding] | None,
    frame: pd.DataFrame,
    values: np.ndarray,
) -> pd.DataFrame:
    """With `codings`, the `values` are the imputed table."""
    if codings is None:
        return FrameLayout(frame, positions).per_cell(values, imputed=False)
    frame = frame.copy(deep=False)
    for position in written:
        frame.isetitem(position, np.full(len(frame), np.nan))
    return with_filled(frame.astype(floats), positions, values, codings)
