"""Dask DataFrames, and Parquet files and folders through them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa

from distmmcem.io.decoding import Decoding, require_mask
from distmmcem.io.in_arrays import as_array, decode
from distmmcem.io.in_frames import FrameLayout, describe_kind, frame_cells
from distmmcem.io.layouts import TabularLayout
from distmmcem.io.table import Layout, ReadOptions, Table, choose_numeric


@dataclass(frozen=True, eq=False)
class PartitionLayout(Layout):
    frame: Any
    positions: list[int]
    lengths: tuple[int, ...]

    def per_cell(self, values: Any, *, imputed: bool) -> Any:
        empty = self.frame.head(0, compute=False).compute()
        # Whether a column of integers has holes differs between partitions, and their types must not.
        floats = {name: float for name, column in empty.iloc[:, self.positions].items() if column.dtype.kind != "f"}
        dress = partial(_dress, self.positions, floats, imputed)
        blocks = values.rechunk((self.lengths, -1), method="tasks").to_delayed().ravel()
        parts = [dask.delayed(dress)(*pair) for pair in zip(self.frame.to_delayed(), blocks, strict=True)]
        meta = dress(empty, np.empty((0, len(self.positions))))
        divisions = self.frame.divisions if self.frame.known_divisions else None
        return dd.from_delayed(parts, meta=meta, divisions=divisions, verify_meta=False)

    def stacked(self, tables: list[Any]) -> list[Any]:
        return tables


def read_partitions(source: Any, options: ReadOptions) -> Table:
    options.refuse("a DataFrame", "variable", "feature_dim")
    frame = source.to_frame() if isinstance(source, dd.Series) else source
    kinds = [describe_kind(pd.Series(dtype=dtype)) for dtype in frame.dtypes]
    flags = [pd.api.types.is_bool_dtype(dtype) for dtype in frame.dtypes]
    positions, names, left_out = choose_numeric(list(frame.columns), kinds, options, flags)
    chosen = frame[[frame.columns[position] for position in positions]]
    convert = partial(frame_cells, decoding=Decoding.of(options.missing_values))
    lengths = tuple(chosen.iloc[:, :1].map_partitions(len).compute().tolist())
    blocks = [
        da.from_delayed(dask.delayed(convert)(part), (length, len(positions)), np.float64)
        for part, length in zip(chosen.to_delayed(), lengths, strict=True)
    ]
    cells = da.concatenate(blocks)
    if options.mask is not None:
        mask = as_array(options.mask)
        require_mask(mask, (len(cells), len(frame.columns)))
        cells = decode(Decoding(), cells, mask[:, positions])
    return Table(cells, names, PartitionLayout(frame, positions, lengths), left_out=left_out)


def read_parquet(location: str, options: ReadOptions) -> Table:
    storage = dict(options.storage_options or {})
    try:
        frame = dd.read_parquet(location, storage_options=storage, split_row_groups="adaptive", blocksize="32MB")
        table = read_partitions(frame, options)
    except pa.ArrowException as error:
        raise ValueError(f"{location} cannot be read as Parquet ({error}). Copy or write it again.") from None
    index = [frame.index.name] if frame.index.name is not None and frame.index.name not in frame.columns else []
    return replace(table, layout=TabularLayout([*index, *map(str, frame.columns)], index, partial(_records, frame)))


def _records(frame: Any, names: list[str]) -> Iterator[pd.DataFrame]:
    wanted = [column for column in frame.columns if str(column) in names]
    for part in frame[wanted].to_delayed():
        yield part.compute(scheduler="sync").rename(columns=str).reset_index(drop=len(wanted) == len(names))[names]


def _dress(positions: list[int], floats: dict[Any, Any], imputed: bool, frame: pd.DataFrame, values: Any) -> Any:
    return FrameLayout(frame.astype(floats), positions).per_cell(values, imputed=imputed)
