"""One pass over some columns of a text table: their numbers, and what each turned out to hold."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distmmcem.common.arrays import Floats
from distmmcem.errors import DataWarning, warn
from distmmcem.io.codes import Code
from distmmcem.io.columns.decoding import Decoding
from distmmcem.io.columns.kinds import Kind, are_stray, kind_of_words
from distmmcem.io.columns.numbers import OTHER_MARK, Cells, like_ids, limit_in, marks_of, missing_words, read_cells
from distmmcem.io.formats.text.batches import Batch
from distmmcem.io.formats.text.parts import Part
from distmmcem.io.marks import FORMULA, GUARDED, PLAIN_NUMBER

_BATCH_CELLS = 2**19
_SUMMARY_ROW = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)


class Piece(NamedTuple):
    """One column of one batch."""

    part: Part
    batch: Batch
    first_row: int  # among the part's rows of data, from 0
    place: int | None  # among its columns
    texts: pa.Array
    stored: Floats | None

    def cells(self, codes: tuple[Code, ...]) -> Cells:
        """Only the words among the codes count here. Numbers that a sheet stores are taken as they are."""
        decimal, missing = self.part.dialect.decimal, missing_words(codes)
        if self.stored is None:
            return read_cells(self.texts, decimal, missing)
        written = np.isnan(self.stored)
        cells = read_cells(pc.if_else(written, self.texts, ""), decimal, missing)
        return replace(cells, values=np.where(written, cells.values, self.stored))

    def as_written(self, codes: tuple[Code, ...], decimal: str) -> pa.Array:
        """Null where missing, with this decimal mark in numbers."""
        cells, texts, own = self.cells(codes), self.texts, self.part.dialect.decimal
        stored = np.zeros(len(texts), bool) if self.stored is None else ~np.isnan(self.stored)
        if (other := ~np.isnan(cells.values) & np.where(stored, decimal != ".", decimal != own)).any():
            marked = pc.replace_substring(pc.replace_substring(texts, decimal, ""), OTHER_MARK[decimal], decimal)
            texts = pc.if_else(other, marked, texts)
        return pc.if_else(np.isnan(cells.values) & ~cells.words, pa.scalar(None, pa.string()), texts)


def read_batches(parts: list[Part], wanted: list[int]) -> Iterator[list[Piece]]:
    """A column that a part lacks is missing there."""
    for part in parts:
        places, first_row = [part.places[j] for j in wanted], 0
        own = {place: k for k, place in enumerate([place for place in places if place is not None] or [0])}
        n_cells = _BATCH_CELLS * (1 + part.dialect.width // 1000)  # each column of a batch costs some Python
        for batch in part.batches(part.dialect, list(own), n_cells):
            yield [
                Piece(part, batch, first_row, None, pa.nulls(len(batch.lines), pa.string()), None)
                if place is None
                else Piece(
                    part,
                    batch,
                    first_row,
                    place,
                    batch.texts[own[place]],
                    batch.stored[own[place]] if batch.stored else None,
                )
                for place in places
            ]
            first_row += len(batch.lines)


@dataclass(frozen=True, eq=False)
class Unguarding:
    """Takes off the apostrophes that make text inert in a spreadsheet, as our own CSV files have them.

    In a column that also has a formula without one they are the user's text, and taking them off would join two values.
    """

    parts: list[Part]
    _is_guarded: dict[int, bool] = field(default_factory=dict)

    def __call__(self, column: int, texts: pa.Array) -> pa.Array:
        if not pc.starts_with(texts, "'").true_count:
            return texts
        if column not in self._is_guarded:
            runs = (
                each.texts.filter(pc.match_substring_regex(each.texts, f"^{FORMULA}"))
                for (each,) in read_batches(self.parts, [column])
            )
            self._is_guarded[column] = not any(
                pc.match_substring_regex(each, PLAIN_NUMBER).false_count for each in runs
            )
        return pc.replace_substring_regex(texts, GUARDED, r"\1") if self._is_guarded[column] else texts


@dataclass
class Column:
    """What has been seen of one column."""

    name: str
    codes: tuple[Code, ...]
    n_numbers: int = 0
    n_limits: int = 0
    n_words: int = 0
    like_ids: bool = False
    first_word: str = ""
    complaint: str | None = None  # about its first cell that is not clearly a number

    @property
    def kind(self) -> Kind | None:
        """None for numbers, among which words are mistakes."""
        if self.n_words == 0:
            return Kind.LIMITS if self.n_limits else None
        return None if self.mostly_numbers else kind_of_words(self.first_word)

    @property
    def is_empty(self) -> bool:
        return self.n_numbers + self.n_limits + self.n_words == 0

    @property
    def mostly_numbers(self) -> bool:
        return are_stray(self.n_words + self.n_limits, self.n_numbers)

    def read(self, piece: Piece) -> Floats:
        """Its numbers and limits, with NaN for words."""
        cells = piece.cells(self.codes)
        n_limits = int(np.count_nonzero(cells.sides))
        self.n_limits += n_limits
        self.n_numbers += len(cells.values) - int(np.count_nonzero(np.isnan(cells.values))) - n_limits
        self.n_words += int(np.count_nonzero(cells.words))
        self.like_ids = self.like_ids or like_ids(piece.texts, cells.values)
        self.first_word = self.first_word or (piece.texts[cells.words.argmax()].as_py().strip() if self.n_words else "")
        if self.complaint is None:
            self.complaint = self._complaint(piece, cells)
        return cells.values

    def _complaint(self, piece: Piece, cells: Cells) -> str | None:
        dialect, doubtful = piece.part.dialect, cells.words
        if piece.place is not None and cells.two_faced.any() and not dialect.grouping_is_sure(piece.place):
            doubtful = doubtful | cells.two_faced
        if not doubtful.any():
            return None
        index, decimal = int(doubtful.argmax()), dialect.decimal
        text, row = piece.texts[index].as_py().strip(), piece.first_row + index
        if not cells.words[index]:
            problem = "could have a decimal mark or a thousands separator. Set decimal='.' or decimal=','"
        elif marks_of(limit_in(text) or text):
            problem = f"has the decimal mark {OTHER_MARK[decimal]!r}, not {decimal!r}. Correct it, or set decimal="
        else:
            problem = "is not a number. Correct it, add it to missing_values=, or name the column in categorical="
            problem += ". If that line is a second header line, remove it" * (row == 0)
        place = f"row {row + 1:,} (line {piece.batch.lines[index]:,})"
        return f"{piece.part.name}, column {self.name!r}, {place}: {text[:40]!r} {problem}."


def parse(parts: list[Part], columns: dict[int, Column], needed: list[int]) -> Iterator[list[pa.Array]]:
    """Batches of the `columns`, by position. A fault in a `needed` one ends the pass at once."""
    decodings, last_rows = [Decoding.of(column.codes) for column in columns.values()], {}
    for pieces in read_batches(parts, list(columns)):
        each = zip(decodings, columns.values(), pieces, strict=True)
        values = [pa.array(decode(column.read(piece))) for decode, column, piece in each]
        require_clean([columns[j] for j in needed])
        last_rows[pieces[0].part.name] = pieces[0].batch.last_row
        yield values
    for name, cells in last_rows.items():
        if label := next(filter(_SUMMARY_ROW.fullmatch, map(str.strip, cells)), None):
            warn(
                f"The last row of {name} is labelled {label!r} and is read as data. Remove it if it is a summary.",
                DataWarning,
            )


def require_clean(columns: list[Column], hint: str = "") -> None:
    for column in columns:
        if column.complaint is not None:
            raise ValueError(column.complaint + hint)
