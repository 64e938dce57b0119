"""How a text table is laid out, from its first lines. What they leave open is an error that names the option."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice, pairwise

from distmmcem.io.options import TextOptions
from distmmcem.io.read.text.numbers import is_two_faced, marks_of
from distmmcem.io.read.text.stream import TextFile

_DELIMITERS = ("\t", ";", "|", ",", " ")
_HEAD_LINES, _HEAD_CHARACTERS = 1000, 2**17
INDEX = "index"

Row = tuple[int, list[str]]
"""The line on which a row begins, from 1, and its cells."""


@dataclass(frozen=True)
class Dialect:
    delimiter: str
    decimal: str
    first_line: int  # of the data
    width: int
    names: list[str] | None  # "" for a column that has none
    has_index: bool  # the first column is R's or pandas' unnamed one
    grouping_is_sure: list[bool]  # whether the other mark in a column can only separate thousands


def split_rows(lines: Iterable[str], delimiter: str, first_line: int = 1) -> Iterator[Row]:
    """The rows from `first_line` on. Blank lines are no rows, but a line of delimiters is."""
    lines = islice(lines, first_line - 1, None)
    if delimiter == " ":
        lines = (line.strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    line = first_line
    try:
        for cells in reader:
            if cells and (len(cells) > 1 or cells[0].strip() or cells[0] == ""):
                yield line, cells
            line = first_line + reader.line_num
    except csv.Error as error:
        raise ValueError(
            f"Line {line:,} cannot be split ({error}). Look there for a quote that is not closed."
        ) from None


def find_dialect(file: TextFile, options: TextOptions, missing: frozenset[str]) -> Dialect:
    with file.lines() as lines:
        head, size = [], 0
        for line in islice(lines, options.skip_rows, options.skip_rows + _HEAD_LINES):
            head.append(line)
            if (size := size + len(line)) > _HEAD_CHARACTERS and len(head) > 30:
                break
    delimiters: Iterable[str] = _DELIMITERS if options.delimiter is None else [options.delimiter]
    if head and (hint := re.fullmatch(r'"?sep=(.)"?\s*', head[0])):  # for Excel
        head[0], delimiters = "\n", [options.delimiter or hint[1]]
    readings = [_Reading(head, delimiter, options.skip_rows, missing) for delimiter in delimiters]
    best = max(readings, key=lambda reading: reading.merit)
    if not best.rows:
        raise ValueError(f"{file.name} is empty. Check the path.")
    if options.delimiter is None:
        best.require_not_one_column(file.name)

    start, header = best.find_header(file.name, options.header)
    body = best.rows[start:]
    if not body:
        raise ValueError(f"{file.name} has no rows of data. Check the path, or set header=.")
    if header is not None and header[0] == "#" and len(header) == best.width + 1:  # NumPy's, split at spaces
        header = header[1:]
    names = None if header is None else [_clean_name(name) for name in header]
    if names is not None and len(names) == best.width - 1:  # R's write.table, or a delimiter at the end of each row
        ends_empty = sum(cells[-1] == "" for _, cells in body) > len(body) / 2
        names = [*names, ""] if ends_empty else ["", *names]
    width = best.width if names is None else max(best.width, len(names))
    has_index = names is not None and len(names) > 1 and names[0] in ("", "Unnamed: 0")
    proofs = [Counter(marks_of(cells[j]) for _, cells in body if j < len(cells)) for j in range(width)]
    decimal = options.decimal or _find_decimal(best.delimiter, proofs, body)
    groups_digits = any(
        "," in cell and "." in cell and marks_of(cell) == decimal for _, cells in body for cell in cells
    )
    sure = [options.decimal is not None or groups_digits or proof[decimal] > 0 for proof in proofs]
    return Dialect(best.delimiter, decimal, body[0][0], width, names, has_index, sure)


class _Reading:
    """The first lines as one delimiter splits them."""

    def __init__(self, head: list[str], delimiter: str, skipped: int, missing: frozenset[str]) -> None:
        self.delimiter, self._missing = delimiter, missing
        try:
            self.rows = [
                (skipped + line, [cell.strip() for cell in cells]) for line, cells in split_rows(head, delimiter)
            ]
        except ValueError:
            self.rows = []
        with_numbers = [cells for _, cells in self.rows if any(map(marks_of, cells))] or [
            cells for _, cells in self.rows
        ]
        widths = Counter(map(len, with_numbers))
        self.width = max(widths, key=lambda width: (widths[width], width), default=0)
        regular = [cells for cells in with_numbers if len(cells) == self.width]
        kinds = [Counter(map(self._kind, column)) for column in zip(*regular, strict=True)]
        self.numeric = [j for j, kind in enumerate(kinds) if kind["number"] >= max(kind["word"], 1)]
        n_words = sum(kind["word"] > kind["number"] for kind in kinds)
        self.merit = (round(len(self.numeric) * len(regular) / max(len(self.rows), 1), 1), -n_words, len(regular))

    def require_not_one_column(self, name: str) -> None:
        """1,5 on each line is one column or two, and only a header of two names settles it."""
        digits = [re.fullmatch(r"[-+]?\d+(,\d+([eE][-+]?\d+)?)?", ",".join(cells)) for _, cells in self.rows]
        others = [cells for (_, cells), match in zip(self.rows, digits, strict=True) if not match]
        if self.delimiter == "," and self.width == 2 and all(len(cells) == 1 for cells in others):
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
                told = self._is_header(place, kinds)
            if told is None:
                raise ValueError(
                    f"{name}, line {line}: {self.delimiter.join(cells)[:60]!r} could be a header or a row of data. "
                    "Set header=True if it names the columns, or header=False."
                )
            return (place + 1, cells) if told else (place, None)
        return len(self.rows), None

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
        below = Counter(self._kind(later[j]) for j in self.numeric if j < len(later))
        return set_off and (below["word"] > below["number"] or len(later) < self.width - 1)

    def _is_header(self, place: int, kinds: Counter[str]) -> bool | None:
        """None if that cannot be told."""
        cells, below = self.rows[place][1], [row for _, row in self.rows[place + 1 :] if len(row) == self.width]
        if not self.numeric or kinds["word"] > kinds["number"] or len(cells) != self.width:
            return any(self._kind(cell) == "word" for cell in cells)
        counted = cells[1:] if cells[0] == "" else cells
        if counted == list(map(str, range(len(counted)))):  # as pandas calls columns, unless the data is like that
            whole = all(re.fullmatch(r"-?\d*", cell) for row in below for cell in row)
            return True if cells[0] == "" or len(cells) > 3 or not whole else None
        places = [j for j in self.numeric if self._kind(cells[j]) == "number"]
        columns = [[_rough_value(row[j]) for row in below if marks_of(row[j])] for j in places]
        if _could_be_names([cells[j] for j in places], columns):
            return True if kinds["word"] else None
        return None if kinds["word"] else False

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


def _find_decimal(delimiter: str, proofs: list[Counter[str]], body: list[Row]) -> str:
    points, commas = (sum(proof[mark] for proof in proofs) for mark in ".,")
    if points or commas:
        return "." if points >= commas else ","
    unsure = any(is_two_faced(cell) for _, cells in body for cell in cells)
    # Semicolons are used where the comma is the decimal mark. The other mark is doubtful, and is reported later.
    return "," if delimiter == ";" and unsure else "."


def _clean_name(name: str) -> str:
    """Without NumPy's comment sign, or the apostrophe that keeps a spreadsheet from running a name."""
    return re.sub(r"^# +|^'(?=[=+@-])", "", name)


def _rough_value(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return 0.0
