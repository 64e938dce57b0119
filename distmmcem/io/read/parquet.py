"""Parquet files and folders of them."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset

from distmmcem.common.arrays import Cells, Integers
from distmmcem.common.host import whereabouts
from distmmcem.io.options import ReadOptions, choose_numeric
from distmmcem.io.read.decoding import Decoding
from distmmcem.io.read.frames import frame_cells
from distmmcem.io.read.layouts import TabularLayout
from distmmcem.io.table import Table

_SCANNING = {"batch_size": 2**16, "batch_readahead": 1, "fragment_readahead": 1, "use_threads": False}


@dataclass(frozen=True, eq=False)
class ParquetRows:
    """Read in batches, so that even one huge row group takes bounded memory."""

    files: list[pyarrow.dataset.Fragment]
    groups: Integers  # for each row group: its file, its number there, its length
    schema: pa.Schema
    names: list[str]
    decoding: Decoding
    ndim = 2
    dtype = np.dtype(np.float64)

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.groups[:, 2].sum()), len(self.names)

    @property
    def lengths(self) -> tuple[int, ...]:
        return tuple(self.groups[:, 2].tolist())

    def __getitem__(self, key: tuple[slice, slice]) -> Cells:
        start, stop, _ = key[0].indices(self.shape[0])
        ends = np.cumsum(self.groups[:, 2])
        pieces: list[Cells] = [np.empty((0, len(self.names)))]
        for (file, number, length), end in zip(self.groups.tolist(), ends.tolist(), strict=True):
            if end > start and (position := end - length) < stop:
                for batch in _batches(self.files[file], [number], self.schema, self.names):
                    wanted = batch[max(start - position, 0) : stop - position]
                    pieces.append(frame_cells(wanted.to_pandas(ignore_metadata=True), self.decoding))
                    if (position := position + len(batch)) >= stop:
                        break
        return np.concatenate(pieces)[:, key[1]]


def read_parquet(name: str, file_system: fsspec.AbstractFileSystem | None, path: str, options: ReadOptions) -> Table:
    options.refuse("Parquet", "variable", "feature_dim", "mask")
    try:
        find = partial(pyarrow.dataset.dataset, path, filesystem=file_system, format="parquet")
        dataset = find(partitioning="hive")
        stored = [file.physical_schema for file in dataset.get_fragments()]
        in_files = {column for each in stored for column in each.names}
        if keys := [(key, pa.string()) for key in dataset.schema.names if key not in in_files]:  # 007 stays 007
            dataset = find(partitioning=pyarrow.dataset.partitioning(pa.schema(keys), flavor="hive"))
        files = sorted(dataset.get_fragments(), key=lambda file: _natural(file.path))
        schema = pa.unify_schemas([dataset.schema, *stored], promote_options="permissive")
        groups = [(place, group.id, group.num_rows) for place, file in enumerate(files) for group in file.row_groups]
    except pa.ArrowException as error:
        cause = str(error).partition("\n")[0]
        raise ValueError(f"{name} cannot be read as Parquet ({cause}). Copy or write it again.") from None

    described = (schema.pandas_metadata or {}).get("index_columns", [])
    index = [each for each in described if isinstance(each, str)]
    fields = [field for field in schema if field.name not in index]
    kinds = [_kind(field.type) if field.name in in_files else "a folder's name" for field in fields]
    flags = [pa.types.is_boolean(field.type) for field in fields]
    positions, names, left_out = choose_numeric([field.name for field in fields], kinds, options, flags)
    chosen = [fields[position].name for position in positions]
    rows = ParquetRows(
        files, np.array(groups, np.int64).reshape(-1, 3), schema, chosen, Decoding.of(options.missing_values)
    )

    shown = {"index" if each == "__index_level_0__" and "index" not in schema.names else each: each for each in index}
    columns = shown | {field.name: field.name for field in fields}
    # pandas stores an evenly spaced index as a description. 0, 1, 2... says nothing.
    counted = {
        str(each["name"] or "index"): range(each["start"], each["stop"], each["step"])
        for each in described
        if isinstance(each, dict) and len(files) == 1 and (each["name"] or (each["start"], each["step"]) != (0, 1))
    }
    counted = {key: steps for key, steps in counted.items() if len(steps) == rows.shape[0] and key not in columns}
    layout = TabularLayout([*counted, *columns], [*counted, *shown], partial(_records, files, schema, columns, counted))
    return Table(rows, names, layout, left_out=left_out)


def _batches(
    file: pyarrow.dataset.Fragment, groups: list[int] | None, schema: pa.Schema, names: list[str]
) -> Iterator[pa.RecordBatch]:
    try:
        part = file if groups is None else file.subset(row_group_ids=groups)
        yield from part.to_batches(schema=schema, columns=names, **_SCANNING)
        return
    except (OSError, pa.ArrowException) as error:
        cause = str(error).partition("\n")[0]
    raise OSError(
        f"{file.path} could not be read on {whereabouts()} ({cause}). Check that it is whole and visible there."
    )


def _records(
    files: list[pyarrow.dataset.Fragment],
    schema: pa.Schema,
    columns: dict[str, str],
    counted: dict[str, range],
    names: list[str],
) -> Iterator[pd.DataFrame]:
    """In Arrow's own types, so that nothing changes on the way."""
    stored, position = [name for name in names if name in columns], 0
    for file in files:
        for batch in _batches(file, None, schema, [columns[name] for name in stored]):
            arrays = (each.dictionary_decode() if pa.types.is_dictionary(each.type) else each for each in batch.columns)
            frame: dict[str, object] = dict(zip(stored, map(pd.arrays.ArrowExtensionArray, arrays), strict=True))
            frame |= {name: np.asarray(steps[position : position + len(batch)]) for name, steps in counted.items()}
            yield pd.DataFrame(frame)[names]
            position += len(batch)


def _kind(kind: pa.DataType) -> str | None:
    types = pa.types
    if any(
        test(kind) for test in (types.is_integer, types.is_floating, types.is_decimal, types.is_boolean, types.is_null)
    ):
        return None
    return "dates or times" if types.is_temporal(kind) else "categories" if types.is_dictionary(kind) else "text"


def _natural(path: str) -> list[int | str]:
    """part.10 comes after part.9."""
    return [int(part) if place % 2 else part for place, part in enumerate(re.split(r"(\d+)", path))]
