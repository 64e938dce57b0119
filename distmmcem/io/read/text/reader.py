"""CSV and its relatives. A file is parsed once; its numbers stay in memory or, if many, in a temporary file."""

import atexit
import os
import shutil
import tempfile
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, partial

import dask
import numpy as np
import pandas as pd

from distmmcem.common.progress import current_progress
from distmmcem.errors import DataWarning, listed, warn
from distmmcem.io.options import ReadOptions, choose_numeric
from distmmcem.io.read.decoding import Decoding
from distmmcem.io.read.layouts import TabularLayout
from distmmcem.io.read.npy import BinaryRows
from distmmcem.io.read.text.dialect import INDEX, Dialect, find_dialect
from distmmcem.io.read.text.numbers import missing_words, read_cells
from distmmcem.io.read.text.parsing import Column, parse, read_batches, require_clean
from distmmcem.io.read.text.stream import TextFile
from distmmcem.io.table import RowSource, Table, some_columns

_MOST_BYTES_IN_MEMORY = 2**26
_SPILLED: dict[Hashable, "_Parsed"] = {}
"""Large files by their version and options. Lazy results may need them until the process ends."""


@dataclass(frozen=True, eq=False)
class _Parsed:
    cells: RowSource  # of all columns
    columns: list[Column]


def read_text(file: TextFile, version: Hashable, options: ReadOptions) -> Table:
    """`version` changes whenever the file does."""
    options.refuse("a text file", "variable", "feature_dim", "mask")
    missing = missing_words(options.missing_values)
    dialect = find_dialect(file, options.text, missing)
    labels = _labels(dialect)
    data = list(range(dialect.has_index, dialect.width))
    needed = [] if options.columns is None else [data[j] for j in options.choose([labels[j] for j in data])[0]]

    key = (version, options.text, options.missing_values)
    parsed = _SPILLED.get(key)
    if parsed is None:
        columns = [Column(str(label), sure) for label, sure in zip(labels, dialect.grouping_is_sure, strict=True)]
        batches = map(Decoding.of(options.missing_values), parse(file, dialect, missing, columns, needed))
        parsed = _Parsed(_collect(batches, file.name, dialect.width), columns)
        if isinstance(parsed.cells, BinaryRows):
            _SPILLED[key] = parsed

    # Delimiters at the end of every line make no column.
    while len(data) > 1 and _is_padding(dialect, parsed.columns[data[-1]], data[-1]):
        data.pop()
    positions, names, left_out = choose_numeric(
        [labels[j] for j in data], [parsed.columns[j].kind for j in data], options
    )
    chosen = [data[position] for position in positions]
    require_clean(file, [parsed.columns[j] for j in chosen], " Or choose others with columns=." * (not needed))
    if options.lenient and not needed and (ids := [labels[j] for j in chosen if parsed.columns[j].like_ids]):
        warn(
            f"Column {listed(ids)} has leading zeros or very many digits, as ids have, and is read as numbers. If it "
            "is no measurement, list the others with columns=.",
            DataWarning,
        )
    everything: dict[str, int] = {}
    for j in [*range(dialect.has_index), *data]:
        everything[f"{labels[j]}_{j}" if str(labels[j]) in everything else str(labels[j])] = j
    records = partial(_records, file, dialect, missing, parsed.columns, everything)
    layout = TabularLayout(list(everything), list(everything)[: dialect.has_index], records)
    return Table(some_columns(parsed.cells, chosen), names, layout, left_out=left_out)


def _labels(dialect: Dialect) -> Sequence[Hashable]:
    if dialect.names is None:
        return range(dialect.width)
    names = [*dialect.names, *[""] * (dialect.width - len(dialect.names))]
    if dialect.has_index:
        names[0] = INDEX if INDEX not in names else f"unnamed_{INDEX}"
    return [name or f"column_{j}" for j, name in enumerate(names)]


def _is_padding(dialect: Dialect, column: Column, position: int) -> bool:
    unnamed = dialect.names is not None and not "".join(dialect.names[position:])
    return unnamed and column.n_numbers + column.n_words == 0


def _collect(batches: Iterator[np.ndarray], name: str, width: int) -> RowSource:
    held: list[np.ndarray] = []
    n_rows, path = 0, None
    for batch in batches:
        held.append(batch)
        n_rows += len(batch)
        current_progress().stage(f"Reading {os.path.basename(name)}: {n_rows:,} rows")
        if n_rows * width * 8 > _MOST_BYTES_IN_MEMORY:
            path = path or os.path.join(tempfile.mkdtemp(dir=_scratch_folder()), "parsed-text")
            _append(path, held, name)
    if path is None:
        return np.concatenate(held or [np.empty((0, width))])
    return BinaryRows(path, (n_rows, width), np.dtype(np.float64))


def _append(path: str, held: list[np.ndarray], name: str) -> None:
    try:
        with open(path, "ab") as file:
            while held:
                file.write(held.pop(0).tobytes())
    except OSError as error:
        shutil.rmtree(os.path.dirname(path), ignore_errors=True)
        raise OSError(
            f"The numbers of {name} could not be kept in {path} ({error}). Point TMPDIR at a larger disk."
        ) from None


@cache
def _scratch_folder() -> str:
    folder = tempfile.mkdtemp(prefix="distmmcem-", dir=dask.config.get("temporary-directory", None))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


def _records(
    file: TextFile,
    dialect: Dialect,
    missing: frozenset[str],
    columns: list[Column],
    places: dict[str, int],
    names: list[str],
) -> Iterator[pd.DataFrame]:
    """Columns to carry into an output: as numbers where that loses nothing, else exactly as they were written."""

    def carried(column: Column, texts: tuple[str, ...]) -> pd.Series | np.ndarray:
        if column.complaint or not column.plain or not column.n_numbers:
            return pd.Series(texts, dtype="string")
        values = read_cells(texts, dialect.decimal, missing).values
        return pd.Series(values).astype("Int64") if column.whole else values

    for batch in read_batches(file, dialect):
        yield pd.DataFrame({name: carried(columns[places[name]], batch.columns[places[name]]) for name in names})
