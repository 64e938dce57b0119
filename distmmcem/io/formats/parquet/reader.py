"""One or many Parquet files as a table. They may differ in their index, and in their columns' types and order."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa

from distmmcem.io.columns.arrow import kind_of_field
from distmmcem.io.columns.assembly import choose_columns
from distmmcem.io.columns.decoding import Decoding
from distmmcem.io.columns.kinds import Kind
from distmmcem.io.columns.roles import Stored
from distmmcem.io.formats.parquet.rows import ParquetFile, ParquetRows, ParquetValues
from distmmcem.io.options import ReadOptions, warn_of_absent_columns
from distmmcem.io.places.listing import Listing, partition_values
from distmmcem.io.places.place import Place
from distmmcem.io.table.table import Table, TabularLayout
from distmmcem.io.table.values import Sliced, Values

_UNNAMED_INDEX = "__index_level_0__"


def read(place: Place, options: ReadOptions) -> Table:
    return _read_files([ParquetFile.open(place, {})], options)


def read_several(name: str, listing: Listing, options: ReadOptions) -> Table:
    """The folders below the one that was given add columns, and those above it do not."""
    keys = ({key: pa.scalar(each, pa.string()) for key, each in partition_values(own).items()} for own in listing.names)
    return _read_files(list(map(ParquetFile.open, listing.files, keys)), options)


def _read_files(files: list[ParquetFile], options: ReadOptions) -> Table:
    filled = [file for file in files if sum(file.lengths)] or files  # a file without rows may have any types
    fields: dict[str, dict[pa.DataType, tuple[pa.Field, str]]] = {}
    for file in filled:
        for field in file.fragment.physical_schema:
            fields.setdefault(field.name, {}).setdefault(field.type, (field, file.name))
    types = {name: _common_type(list(found)) for name, found in fields.items()}
    kinds, seen_in = {}, {}
    for name, found in fields.items():
        kinds[name], seen_in[name] = _kind(list(found.values()))
    for key in (key for file in filled for key in file.constants if key not in fields):
        types[key], kinds[key] = pa.string(), Kind.FOLDER
    for file in filled:
        for key in file.constants.keys() & fields.keys() - file.stored.keys():
            kinds[key], seen_in[key] = Kind.FOLDER, file.name
    return read_parquet_files(filled, types, kinds, seen_in, options)


def read_parquet_files(
    files: list[ParquetFile],
    types: dict[str, pa.DataType],
    kinds: Mapping[str, Kind | None],
    seen_in: Mapping[str, str],
    options: ReadOptions,
) -> Table:
    """`types` are those in which the table's columns are carried into an output."""
    options.refuse("Parquet", "variable", "feature_dim", "mask")
    options.refuse_text_options("Parquet")
    index = list(
        dict.fromkeys(each for file in files for each in _index_of(file) if isinstance(each, str) and each in types)
    )
    labels = [name for name in types if name not in index]
    codes = partial(options.codes_by_column, labels, groups=dict.fromkeys(index, ()))

    def rows(positions: list[int]) -> ParquetRows:
        return ParquetRows(files, [labels[j] for j in positions], list(map(Decoding.of, codes(positions))))

    def values(positions: list[int]) -> Values:
        common = [pa.string() if kinds[labels[j]] is Kind.FOLDER else types[labels[j]] for j in positions]
        return Sliced(ParquetValues(rows(positions), common))

    odd = {j: seen_in[name] for j, name in enumerate(labels) if seen_in.get(name)}
    found = choose_columns(Stored(labels, [kinds[name] for name in labels], codes, rows, values, seen_in=odd), options)
    chosen = [labels[position] for position in found.positions]
    warn_of_absent_columns(
        {
            file.name: [name for name in chosen if name not in file.stored and name not in file.constants]
            for file in files
        }
    )

    # pandas stores an evenly spaced index as a description. 0, 1, 2... says nothing.
    for file in files:
        for name, steps in _counted(file).items():
            if name not in types and (name != _UNNAMED_INDEX or (len(files) == 1 and steps != range(len(steps)))):
                types, index = {**types, name: pa.int64()}, [*index, name]
    shown = {"index" if each == _UNNAMED_INDEX and "index" not in types else each: each for each in index}
    columns = shown | {name: name for name in labels}
    records = partial(_records, files, types, columns)
    return found.table(TabularLayout(list(columns), list(shown), records, types, records))


def _index_of(file: ParquetFile) -> list[object]:
    return list((file.fragment.physical_schema.pandas_metadata or {}).get("index_columns", []))


def _counted(file: ParquetFile) -> dict[str, range]:
    described = [each for each in _index_of(file) if isinstance(each, dict)]
    found = {
        str(each["name"] or _UNNAMED_INDEX): range(each["start"], each["stop"], each["step"]) for each in described
    }
    return {name: steps for name, steps in found.items() if len(steps) == sum(file.lengths) and name not in file.stored}


def _kind(found: list[tuple[pa.Field, str]]) -> tuple[Kind | None, str]:
    """Of a column, from each of its types and a file that has it; and that file, if others hold numbers there."""
    kinds = [(kind_of_field(field), name) for field, name in found if not pa.types.is_null(field.type)]
    if not (others := [(kind, name) for kind, name in kinds if kind not in (None, Kind.TRUTHS)]):
        return Kind.TRUTHS if {kind for kind, _ in kinds} == {Kind.TRUTHS} else None, ""
    return others[0][0], others[0][1] if len(others) < len(kinds) else ""


def _common_type(types: list[pa.DataType]) -> pa.DataType:
    plain = [each.value_type if pa.types.is_dictionary(each) else each for each in types]
    try:
        return pa.unify_schemas([pa.schema({"": each}) for each in plain], promote_options="permissive").types[0]
    except pa.ArrowException:
        return pa.string()


def _records(
    files: list[ParquetFile],
    types: Mapping[str, pa.DataType],
    columns: Mapping[str, str],
    names: list[str],
    first: int = 0,
) -> Iterator[pd.DataFrame]:
    """In Arrow's own types, so that nothing changes on the way."""
    for file in files:
        position, counted, own = max(first, 0), _counted(file), ParquetRows([file], [columns[n] for n in names], [])
        for arrays in own.batches(position, own.shape[0]):
            frame, rows = {}, slice(position, position := position + len(arrays[0]))
            for name, array in zip(names, arrays, strict=True):
                values = pa.array(np.asarray(counted[columns[name]][rows])) if columns[name] in counted else array
                frame[name] = pd.arrays.ArrowExtensionArray(_as_type(values, types[columns[name]], name, file))
            yield pd.DataFrame(frame)
        first -= own.shape[0]


def _as_type(values: pa.Array, wanted: pa.DataType, name: str, file: ParquetFile) -> pa.Array:
    try:
        return pa.nulls(len(values), wanted) if pa.types.is_null(values.type) else values.cast(wanted)
    except pa.ArrowException:
        raise ValueError(
            f"Column {name!r} holds {values.type} in {file.name}, which cannot be joined with the other files' "
            "values without loss. Name the columns to carry with --keep."
        ) from None
