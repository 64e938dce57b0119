"""The rows of a text file, in batches of columns."""

import re
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import islice, pairwise

import pyarrow as pa

from distmmcem.common.arrays import Floats
from distmmcem.errors import DataWarning, counted, warn
from distmmcem.io.columns.numbers import marks_of
from distmmcem.io.formats.text.dialect import Dialect
from distmmcem.io.formats.text.rows import Row, long_cells, split_columns, split_rows
from distmmcem.io.formats.text.stream import Lines, TextFile

_CELL_CHARACTERS = 8  # roughly


@dataclass(frozen=True, eq=False)
class Batch:
    """Some rows of the columns that were asked for."""

    lines: Sequence[int]
    texts: list[pa.Array]
    last_row: list[str]  # with all its cells
    stored: list[Floats] | None = None  # in a sheet: the cells that are numbers already, and NaN for the others


def split_batches(file: TextFile, dialect: Dialect, wanted: list[int], n_cells: int) -> Iterator[Batch]:
    with closing(file.blocks(_CELL_CHARACTERS * n_cells)) as blocks:
        for whole in blocks:
            block = whole.starting_at(dialect.first_line)
            if columns := split_columns(block, dialect.delimiter, dialect.width, wanted):
                yield Batch(range(block.first, block.first + len(columns[0])), columns, _last_row(block, dialect))
                continue
            rows = split_rows(block.split(), dialect.delimiter, block.first, lambda: next(blocks, _END).split())
            while batch := _take(file.name, rows, max(1, n_cells // dialect.width)):
                if batch := [(line, fitted) for line, cells in batch if (fitted := _fit(file, dialect, line, cells))]:
                    _warn_of_swallowed_rows(file.name, dialect, batch)
                    texts = [pa.array([cells[j] for _, cells in batch], pa.string()) for j in wanted]
                    yield Batch([line for line, _ in batch], texts, batch[-1][1])


_END = Lines(0, 0, "")


def _take(name: str, rows: Iterator[Row], count: int) -> list[Row]:
    try:
        with long_cells():
            return list(islice(rows, count))
    except ValueError as error:
        raise ValueError(str(error) if str(error).startswith(name) else f"{name}, {error}") from None


def _last_row(block: Lines, dialect: Dialect) -> list[str]:
    text = block.text.rstrip("\r\n")
    with long_cells():
        return next(split_rows([text[max(text.rfind("\n"), text.rfind("\r")) + 1 :]], dialect.delimiter, 1))[1]


def _warn_of_swallowed_rows(name: str, dialect: Dialect, batch: list[Row]) -> None:
    """A cell may span lines, but one that holds what look like whole rows comes from a stray quote."""
    spanning = [row for row, following in pairwise(batch) if following[0] > row[0] + 1]
    for line, cells in [*spanning, batch[-1]]:
        for cell in cells:
            breaks = len(cell.strip().splitlines()) - 1
            if breaks > 0 and cell.count(dialect.delimiter) >= breaks * (dialect.width - 1):
                pieces = re.split(f"[\r\n{re.escape(dialect.delimiter)}]", cell)
                if sum(bool(marks_of(piece.strip())) for piece in pieces) >= breaks:
                    warn(
                        f"{name}, line {line:,}: a quoted cell runs on over lines that look like rows, "
                        "and those are not read as data. If the quote is a stray one, remove it.",
                        DataWarning,
                    )


def _fit(file: TextFile, dialect: Dialect, line: int, cells: list[str]) -> list[str] | None:
    """A row at the table's width, if it differs only by empty cells that no column has a name for."""
    width = dialect.width
    if len(cells) == width:
        return cells
    if not "".join(cells).strip():
        return None
    named = width if dialect.names is None else max(j + 1 for j, each in enumerate(dialect.names) if each or j == 0)
    if len(cells) >= named and not "".join(cells[width:]).strip():
        return (cells + [""] * width)[:width]
    raise ValueError(
        f"{file.name}, line {line:,}: {dialect.delimiter.join(cells)[:60]!r} has {counted(len(cells), 'cell')}, "
        f"but the table has {named}. Complete or remove the line, or set delimiter= or skip_rows= if the layout was "
        "misjudged."
    )
