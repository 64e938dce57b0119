"""How a text table is laid out, from its first lines. What they leave open is an error that names the option."""

import logging
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from itertools import chain, islice, pairwise

from distmmcem.errors import DataWarning, warn
from distmmcem.io.columns.numbers import is_two_faced, limit_in, marks_of
from distmmcem.io.formats.text.rows import Row, long_cells, split_rows
from distmmcem.io.formats.text.stream import TextFile
from distmmcem.io.formats.text.units import are_units
from distmmcem.io.marks import GUARDED
from distmmcem.io.options import Renamed, TextOptions

_DELIMITERS = ("\t", ";", "|", ",", " ")
HEAD_LINES, _HEAD_CHARACTERS = 1000, 2**17
_LONG_LINE, _HEAD_LONG_LINES = 2**15, 8
_FIRST_COLUMNS = 500  # of a wide table, these are looked at, and as many of the others
_MOST_SUBHEADINGS = 3
_BEYOND_LIMIT = re.compile(r"[<>\u2264\u2265]?=? ?[-+]?[.,]?\d[\d.,]*\W*")  # such as <0.5, which is data
INDEX = "index"


class NoRowsError(ValueError):
    """Among several files, such a one is passed over."""


@dataclass(frozen=True, eq=False)
class Dialect:
    delimiter: str
    decimal: str
    decimal_is_shown: bool  # by some cell, or by the user
    first_line: int  # of the data
    width: int
    names: list[str] | None  # "" for a column that has none
    has_index: bool  # the first column is R's or pandas' unnamed one
    groups_digits: bool  # some cell has both marks, or the user has named the decimal one
    head: list[list[str]]  # the first rows of data
    written: list[list[str]]  # the same, without the cells that a sheet stores as numbers

    def grouping_is_sure(self, column: int) -> bool:
        """Whether the other mark in this column can only separate thousands."""
        return self.groups_digits or any(
            marks_of(limit_in(cell) or cell) == self.decimal for cell in _column(self.written, column)
        )

    def varies(self, column: int) -> bool:
        """Whether its first rows hold different numbers."""
        return len({_rough_value(cell) for cell in _column(self.head, column) if marks_of(cell)}) > 1


def find_dialect(file: TextFile, options: TextOptions, missing: frozenset[str]) -> Dialect:
    head = _read_head(file, options.skip_rows)
    delimiters: Iterable[str] = _DELIMITERS if options.delimiter is None else [options.delimiter]
    if head and (hint := re.fullmatch(r'"?sep=(.)"?\s*', head[0])):  # for Excel
        head[0], delimiters = "\n", [options.delimiter or hint[1]]
    readings, faults = [], []
    for delimiter in delimiters:
        try:
            with long_cells():
                rows = list(split_rows(head, delimiter, 1 + options.skip_rows))
            readings.append(_Reading(rows, delimiter, missing))
        except ValueError as error:
            faults.append(error)
    if not readings:
        raise ValueError(f"{file.name}, {faults[0]}")
    if any(reading.is_grid_of_words for reading in readings):  # spaces in them part no columns
        readings = [reading for reading in readings if reading.delimiter != " " or reading.is_grid]
    best = max(readings, key=lambda reading: reading.merit)
    if options.delimiter is None and best.rows:
        best.require_not_one_column(file.name)
    return _dialect_of(file.name, best, options, dict(best.rows))


def find_sheet_dialect(
    name: str, head: list[Row], written: Mapping[int, list[str]], options: TextOptions, missing: frozenset[str]
) -> Dialect:
    """Only the cells that are `written` as text, by line, say anything about the decimal mark."""
    return _dialect_of(name, _Reading(head, ",", missing), options, written)


def _read_head(file: TextFile, skipped: int) -> list[str]:
    head, size, n_long = [], 0, 0
    with closing(file.blocks(_LONG_LINE)) as blocks:
        for line in islice((line for block in blocks for line in block.split()), skipped, skipped + HEAD_LINES):
            head.append(line)
            size, n_long = size + len(line), n_long + (len(line) > _LONG_LINE)
            if (size > _HEAD_CHARACTERS and len(head) > 30) or n_long == _HEAD_LONG_LINES:
                break
    return head


def _dialect_of(name: str, reading: "_Reading", options: TextOptions, by_line: Mapping[int, list[str]]) -> Dialect:
    if not reading.rows:
        raise NoRowsError(f"{name} is empty. Check the path.")
    start, header = reading.find_header(name, options.header)
    body = reading.rows[start if header is None else reading.past_subheadings(name, start) :]
    if not body:
        raise NoRowsError(f"{name} has no rows of data. Check the path, or set header=.")
    if header is not None and header[0] == "#" and len(header) == reading.width + 1:  # NumPy's, split at spaces
        header = header[1:]
    names = None if header is None else [_clean_name(name, j == 0) for j, name in enumerate(header)]
    if names is not None and len(names) == reading.width - 1:  # R's write.table, or a delimiter at the end of each row
        ends_empty = sum(cells[-1] == "" for _, cells in body) > len(body) / 2
        names = [*names, ""] if ends_empty else ["", *names]
    width = reading.width if names is None else max(reading.width, len(names))
    has_index = names is not None and len(names) > 1 and names[0] in ("", "Unnamed: 0")

    written = [by_line[line] for line, _ in body]
    marked = [cell for j in _looked_at(width) for cell in _column(written, j) if "," in cell or "." in cell]
    shown = options.decimal or _shown_decimal(marked) or _shown_decimal(list(map(limit_in, marked)))
    # Semicolons are used where the comma is the decimal mark. The other mark is doubtful, and is reported later.
    decimal = shown or (
        "," if reading.delimiter == ";" and any(is_two_faced(limit_in(cell) or cell) for cell in marked) else "."
    )
    groups_digits = options.decimal is not None or any(
        "," in cell and "." in cell and marks_of(cell) == decimal for cell in marked
    )
    head = [cells for _, cells in body]
    return Dialect(
        reading.delimiter, decimal, bool(shown), body[0][0], width, names, has_index, groups_digits, head, written
    )


class _Reading:
    """The first lines as one delimiter splits them."""

    def __init__(self, rows: list[Row], delimiter: str, missing: frozenset[str]) -> None:
        self.delimiter, self._missing = delimiter, missing
        self.rows = [(line, list(map(str.strip, cells))) for line, cells in rows]
        with_numbers = [cells for _, cells in self.rows if any(marks_of(cells[j]) for j in _looked_at(len(cells)))] or [
            cells for _, cells in self.rows
        ]
        widths = Counter(map(len, with_numbers))
        self.width = max(widths, key=lambda width: (widths[width], width), default=0)
        regular = [cells for cells in with_numbers if len(cells) == self.width]
        kinds = {j: Counter(map(self._kind, _column(regular, j))) for j in _looked_at(self.width)}
        self.numeric = [j for j, kind in kinds.items() if kind["number"] >= max(kind["word"], 1)]
        n_words = sum(kind["word"] > kind["number"] for kind in kinds.values())
        # In a table without numbers, only a steady count of columns tells the delimiter.
        share = round(len(self.numeric) * len(regular) / max(len(self.rows), 1), 1)
        n_even = sum(len(cells) == self.width for _, cells in self.rows)
        steady = share == 0 and delimiter != " " and n_even > 0.9 * len(self.rows)
        self.merit = (share, self.width if steady else -n_words, len(regular))
        self.is_grid = n_even == len(self.rows)
        self.is_grid_of_words = self.is_grid and steady and self.width > 1

    def require_not_one_column(self, name: str) -> None:
        """1,5 on each line is one column or two, and only a header of two names settles it."""
        if self.delimiter != "," or self.width != 2:
            return
        digits = [re.fullmatch(r"[-+]?\d+(,\d+([eE][-+]?\d+)?)?", ",".join(cells)) for _, cells in self.rows]
        others = [cells for (_, cells), match in zip(self.rows, digits, strict=True) if not match]
        if all(len(cells) == 1 for cells in others):
            line, cells = next(row for row in self.rows if len(row[1]) == 2)
            raise ValueError(
                f"{name}, line {line}: {','.join(cells)!r} could be two columns or one with a decimal comma. "
                "Set delimiter=',' for two, or delimiter=';' for one."
            )

    def find_header(self, name: str, told: bool | None) -> tuple[int, list[str] | None]:
        """The place of the first row of data, and the header above it, if any. Titles above those are passed over."""
        for place, (line, cells) in enumerate(self.rows):
            kinds = Counter(self._kind(cells[j]) for j in self.numeric if j < len(cells))
            if self._is_title(place, kinds):
                continue
            if told is None:
                told = self._is_header(name, place, kinds)
            if told is None:
                raise ValueError(
                    f"{name}, line {line}: {self.delimiter.join(cells)[:60]!r} could be a header or a row of data. "
                    "Set header=True if it names the columns, or header=False."
                )
            return (place + 1, cells) if told else (place, None)
        return len(self.rows), None

    def past_subheadings(self, name: str, place: int) -> int:
        """The place of the first row of data, if units or descriptions stand under the header from `place` on."""
        for line, cells in self.rows[place : place + _MOST_SUBHEADINGS]:
            above = self._above_numbers(cells)
            words = {cell for cell in above if self._kind(cell) == "word"}
            below = (cell for _, row in self.rows[place + 1 :] for cell in self._above_numbers(row))
            if not words or not words.isdisjoint(below):  # a word that comes again is a code in the data
                break
            shown = f"{name}, line {line}: {self.delimiter.join(cells)[:60]!r}"
            if are_units(above):
                logging.getLogger("distmmcem").info("%s is taken for the columns' units.", shown)
            elif _is_rule(cells) or (len(words) > 1 and not any(map(_BEYOND_LIMIT.fullmatch, above))):
                warn(
                    f"{shown} has no numbers, and is passed over as a second line of the header. If it is a row of "
                    "data, add its words to missing_values=.",
                    DataWarning,
                )
            else:
                break
            place += 1
        return place

    def _above_numbers(self, cells: list[str]) -> list[str]:
        return [cells[j] for j in self.numeric if j < len(cells)]

    def _is_title(self, place: int, kinds: Counter[str]) -> bool:
        line, cells = self.rows[place]
        filled = [cell for cell in cells if cell]
        if not any(self._kind(cell) == "word" for cell in cells):
            return not filled
        if len(cells) == self.width and kinds["number"] and not kinds["word"] and not cells[0].startswith("#"):
            return False
        if len(cells) < self.width - 1 or (self.width > 1 and filled == cells[:1]):
            return True
        # A line that would do for a header is a title if it is set off from a better one that follows.
        if place + 1 == len(self.rows):
            return False
        next_line, following = self.rows[place + 1]
        set_off = next_line > line + 1 or not any(following) or cells[0].startswith("#") or len(cells) != len(following)
        set_off = set_off or len(filled) < sum(map(bool, following)) - 1
        later = next((cells for _, cells in self.rows[place + 1 :] if any(cells)), [])
        if kinds["word"] == len(self.numeric) and cells[0].startswith("#") == "".join(later).startswith("#"):
            units = self._above_numbers(later)
            if are_units(units) and max(map(len, units)) > 1:  # A, B and C are names, though units too
                return False
        below = Counter(self._kind(later[j]) for j in self.numeric if j < len(later))
        return set_off and (below["word"] > below["number"] or len(later) < self.width - 1)

    def _is_header(self, name: str, place: int, kinds: Counter[str]) -> bool | None:
        """None if that cannot be told."""
        cells, below = self.rows[place][1], [row for _, row in self.rows[place + 1 :] if len(row) == self.width]
        if self._comes_again(cells, below):
            return None
        if not self.numeric or kinds["word"] > kinds["number"] or len(cells) != self.width:
            return any(self._kind(cell) == "word" for cell in cells)
        counted = cells[1:] if cells[0] == "" else cells
        if counted == list(map(str, range(len(counted)))):  # as pandas calls columns, unless the data is like that
            whole = [all(re.fullmatch(r"-?\d*", cell) for cell in _column(below, j)) for j in _looked_at(self.width)]
            if cells[0] and all(whole) and len(cells) <= 3:
                return None
            written = [cell for row in below for cell in self._above_numbers(row) if marks_of(cell)]
            if cells[0] and (any(whole) or sum(map(str.isdigit, written)) > len(written) / 5):
                warn(
                    f"{name}: the first row counts 0, 1, 2 and so on, and is taken for the columns' numbers. If it is "
                    "a row of data, set header=False.",
                    DataWarning,
                )
            return True
        places = [j for j in self.numeric[:_FIRST_COLUMNS] if self._kind(cells[j]) == "number"]
        columns = [[_rough_value(row[j]) for row in below if marks_of(row[j])] for j in places]
        if _could_be_names([cells[j] for j in places], columns):
            return True if kinds["word"] else None
        return None if kinds["word"] else False

    def _comes_again(self, cells: list[str], below: list[list[str]]) -> bool:
        """Whether a line of words is like the rows below it: it has limits above limits, or else their levels."""
        if len(cells) != self.width:
            return False
        words = [j for j in self.numeric or _looked_at(self.width) if self._kind(cells[j]) == "word"]
        if words and all(limit_in(cells[j]) for j in words):
            return any(limit_in(row[j]) for row in below for j in words)
        again = [j for j in words if cells[j] in _column(below, j) and not self.numeric]
        return len(again) > len(words) / 2

    def _kind(self, cell: str) -> str:
        return "missing" if cell.lower() in self._missing else "number" if marks_of(cell) else "word"


def _could_be_names(cells: list[str], columns: list[list[float]]) -> bool:
    """Names may be numbers, such as years or wavelengths. Those form a series, or are unlike the values below."""
    first = list(map(_rough_value, cells))
    far = [
        len(rest) > 4 and abs(value - (min(rest) + max(rest)) / 2) > 1.5 * (max(rest) - min(rest))
        for value, rest in zip(first, columns, strict=True)
    ]
    if sum(far) > len(far) / 2:
        return True
    steps = {later - earlier for earlier, later in pairwise(first)}
    if not (steps and all(map(str.isdigit, cells)) and (min(steps) > 0 or max(steps) < 0)):
        return False
    values = list(chain(*columns))
    fractions = sum(value % 1 != 0 for value in values) > 0.8 * len(values)
    return all(1800 <= value <= 2200 for value in first) or (
        len(first) > 2 and (fractions or (len(steps) == 1 and min(first) > 9))
    )


def _is_rule(cells: list[str]) -> bool:
    """Nothing but dashes: a line drawn under the header, or the units of pure numbers."""
    return not "".join(cells).strip("-=\u2013\u2014")


def _shown_decimal(cells: list[str]) -> str | None:
    marks = Counter(map(marks_of, cells))
    return None if not (marks["."] or marks[","]) else "." if marks["."] >= marks[","] else ","


def _looked_at(width: int) -> Sequence[int]:
    if width <= 2 * _FIRST_COLUMNS:
        return range(width)
    return [*range(_FIRST_COLUMNS), *range(_FIRST_COLUMNS, width, width // _FIRST_COLUMNS)]


def _column(rows: list[list[str]], position: int) -> list[str]:
    return [cells[position] for cells in rows if position < len(cells)]


def _clean_name(name: str, is_first: bool) -> str:
    """Without the sign before NumPy's header, or the apostrophe that keeps a spreadsheet from running a name."""
    if (bare := re.sub(r"^# +", "", name)) != name:
        return bare if is_first and not bare.startswith("of ") else Renamed.of(name, bare)
    return re.sub(GUARDED, r"\1", name)


def _rough_value(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return 0.0
