"""One pass over a text table: its numbers, and what each column turned out to hold."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, pairwise

import numpy as np

from distmmcem.common.arrays import Floats
from distmmcem.errors import DataWarning, warn
from distmmcem.io.read.text.dialect import Dialect, Row, split_rows
from distmmcem.io.read.text.numbers import OTHER_MARK, Cells, marks_of, read_cells
from distmmcem.io.read.text.stream import TextFile

_BATCH_CELLS = 2**18
_SUMMARY_ROW = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)
_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}:\d\d")


@dataclass(frozen=True, eq=False)
class Batch:
    first_row: int  # among the rows of data, from 0
    lines: tuple[int, ...]
    columns: list[tuple[str, ...]]

    def place(self, index: int) -> str:
        return f"row {self.first_row + index + 1:,} (line {self.lines[index]:,})"


def read_batches(file: TextFile, dialect: Dialect) -> Iterator[Batch]:
    width, first_row = dialect.width, 0
    with file.lines() as lines:
        rows = split_rows(lines, dialect.delimiter, dialect.first_line)
        while batch := list(islice(rows, max(1, _BATCH_CELLS // width))):
            if any(len(cells) != width for _, cells in batch):
                batch = [(line, fitted) for line, cells in batch if (fitted := _fit(file.name, dialect, line, cells))]
            if batch:
                _warn_of_swallowed_rows(file.name, dialect, batch)
                numbers, cells = zip(*batch, strict=True)
                yield Batch(first_row, numbers, list(zip(*cells, strict=True)))
                first_row += len(batch)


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


def _fit(name: str, dialect: Dialect, line: int, cells: list[str]) -> list[str] | None:
    """A row at the table's width, if it differs only by empty cells that no column has a name for."""
    width = dialect.width
    if len(cells) != width and not "".join(cells).strip():
        return None
    named = width if dialect.names is None else max(j + 1 for j, each in enumerate(dialect.names) if each or j == 0)
    if len(cells) >= named and not "".join(cells[width:]).strip():
        return (cells + [""] * width)[:width]
    raise ValueError(
        f"{name}, line {line:,}: {dialect.delimiter.join(cells)[:60]!r} has {len(cells)} cell(s), but the table has "
        f"{named}. Complete or remove the line, or set delimiter= or skip_rows= if the layout was misjudged."
    )


@dataclass
class Column:
    """What has been seen of one column."""

    name: str
    grouping_is_sure: bool
    n_numbers: int = 0
    n_words: int = 0
    whole: bool = True
    like_ids: bool = False
    plain: bool = True
    first_word: str = ""
    complaint: str | None = None  # about its first cell that is not clearly a number

    @property
    def kind(self) -> str | None:
        """None for numbers. Unless words outnumber them by far, the words are mistakes."""
        if self.n_numbers > 0.1 * self.n_words or self.n_words == 0:
            return None
        return "dates or times" if _DATE.match(self.first_word) else "text"

    def note(self, cells: Cells, texts: tuple[str, ...], batch: Batch, decimal: str) -> None:
        numbers = cells.values[~np.isnan(cells.values)]
        self.n_numbers += len(numbers)
        self.n_words += int(cells.words.sum())
        self.whole = self.whole and bool(((np.abs(numbers) < 2**53) & (numbers == np.rint(numbers))).all())
        self.like_ids |= cells.like_ids
        self.plain &= cells.plain
        doubtful = cells.words if self.grouping_is_sure else cells.words | cells.two_faced
        if self.complaint is None and doubtful.any():
            index = int(doubtful.argmax())
            text = self.first_word = texts[index].strip()
            if not cells.words[index]:
                problem = "could have a decimal mark or a thousands separator. Set decimal='.' or decimal=','"
            elif marks_of(text):
                problem = f"has the decimal mark {OTHER_MARK[decimal]!r}, not {decimal!r}. Correct it, or set decimal="
            else:
                problem = "is not a number. Correct it, or add it to missing_values="
                problem += ". If that line is a second header line, remove it" * (batch.first_row + index == 0)
            self.complaint = f"column {self.name!r}, {batch.place(index)}: {text[:40]!r} {problem}."


def parse(
    file: TextFile, dialect: Dialect, missing: frozenset[str], columns: list[Column], needed: list[int]
) -> Iterator[Floats]:
    """Batches of all columns, with NaN for words. A fault in a `needed` column ends the pass at once."""
    last_row: list[str] = []
    for batch in read_batches(file, dialect):
        values = np.empty((len(batch.lines), len(columns)))
        for j, (column, texts) in enumerate(zip(columns, batch.columns, strict=True)):
            cells = read_cells(texts, dialect.decimal, missing)
            column.note(cells, texts, batch, dialect.decimal)
            values[:, j] = cells.values
        require_clean(file, [columns[j] for j in needed])
        last_row = [texts[-1].strip() for texts in batch.columns]
        yield values
    for cell, column in zip(last_row, columns, strict=False):
        if column.kind and _SUMMARY_ROW.fullmatch(cell):
            warn(
                f"The last row of {file.name} is labelled {cell!r} and is read as data. Remove it if it is a summary.",
                DataWarning,
            )


def require_clean(file: TextFile, columns: list[Column], hint: str = "") -> None:
    for column in columns:
        if column.complaint is not None:
            raise ValueError(f"{file.name}, {column.complaint}{hint}")
