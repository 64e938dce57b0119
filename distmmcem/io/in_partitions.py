"""Dask DataFrames."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd

from distmmcem.io.decoding import Decoding, require_mask
from distmmcem.io.in_arrays import as_array, decode
from distmmcem.io.in_frames import FrameLayout, describe_kind, frame_cells
from distmmcem.io.table import Layout, ReadOptions, Table, choose_numeric


@dataclass(frozen=True, eq=False)
class PartitionLayout(Layout):
    frame: Any
    parts: list[Any]
    positions: list[int]
    lengths: tuple[int, ...]

    def per_cell(self, values: Any, *, imputed: bool) -> Any:
        empty = dd.utils.make_meta(self.frame)
        # Whether a column of integers has holes differs between partitions, and their types must not.
        floats = {name: float for name, column in empty.iloc[:, self.positions].items() if column.dtype.kind != "f"}
        dress = partial(_dress, self.positions, floats, imputed)
        blocks = values.rechunk((self.lengths, -1), method="tasks").to_delayed().ravel()
        parts = [dask.delayed(dress)(*pair) for pair in zip(self.parts, blocks, strict=True)]
        meta = dress(empty, np.empty((0, len(self.positions))))
        divisions = (
            self.frame.divisions if self.frame.known_divisions and self.frame.npartitions == len(parts) else None
        )
        return dd.from_delayed(parts, meta=meta, divisions=divisions, verify_meta=False)

    def stacked(self, tables: list[Any]) -> list[Any]:
        return tables


def read_partitions(source: Any, options: ReadOptions) -> Table:
    options.refuse("a DataFrame", "variable", "feature_dim")
    frame = source.to_frame() if isinstance(source, dd.Series) else source
    kinds = [describe_kind(pd.Series(dtype=dtype)) for dtype in frame.dtypes]
    flags = [pd.api.types.is_bool_dtype(dtype) for dtype in frame.dtypes]
    positions, names, left_out = choose_numeric(list(frame.columns), kinds, replace(options, numbered=True), flags)
    # Dask may partition each expression in its own way, so lengths and values must come from the same parts.
    frame = frame.optimize()
    parts = frame.to_delayed()
    lengths = dask.compute(*map(dask.delayed(len), parts))
    convert = dask.delayed(partial(_cells, positions, Decoding.of(options.missing_values)))
    blocks = [
        da.from_delayed(convert(part), (length, len(positions)), np.float64)
        for part, length in zip(parts, lengths, strict=True)
    ]
    cells = da.concatenate(blocks)
    if options.mask is not None:
        mask = as_array(options.mask)
        require_mask(mask, (len(cells), len(frame.columns)))
        cells = decode(Decoding(), cells, mask[:, positions])
    return Table(cells, names, PartitionLayout(frame, parts, positions, lengths), left_out=left_out)


def _cells(positions: list[int], decoding: Decoding, frame: pd.DataFrame) -> Any:
    return frame_cells(frame.iloc[:, positions], decoding)


def _dress(positions: list[int], floats: dict[Any, Any], imputed: bool, frame: pd.DataFrame, values: Any) -> Any:
    return FrameLayout(frame.astype(floats), positions).per_cell(values, imputed=imputed)
