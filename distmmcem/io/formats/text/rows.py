"""Lines of text to rows of cells. Python's `csv` sets the rules; Arrow is used where it would do the same."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from distmmcem.io.formats.text.stream import MOST_LINE_CHARACTERS, Lines, count_lines

_MOST_SPANNING_CHARACTERS = 2**17  # of a cell with line breaks in it. More come from a stray quote

Row = tuple[int, list[str]]
"""The line on which a row begins, from 1, and its cells."""


@contextmanager
def long_cells() -> Iterator[None]:
    """Around the use of `split_rows`. The limit is the whole process's, so it is put back."""
    before = csv.field_size_limit(MOST_LINE_CHARACTERS)
    try:
        yield
    finally:
        csv.field_size_limit(before)


def split_rows(
    lines: list[str], delimiter: str, first_line: int, more: Callable[[], list[str]] = list
) -> Iterator[Row]:
    """Blank lines are no rows, but a line of delimiters is. `more` is asked for lines if these end inside a row."""

    def supply(part: list[str]) -> Iterable[str]:
        while part:
            yield from (each.strip() + "\n" for each in part) if delimiter == " " else part
            part = more() if first_line + reader.line_num > line else []

    reader, line = csv.reader(supply(lines), delimiter=delimiter, skipinitialspace=True), first_line
    try:
        for cells in reader:
            following = first_line + reader.line_num
            if following > line + 1 and max(map(len, cells)) > _MOST_SPANNING_CHARACTERS:
                raise csv.Error(f"a cell of several lines has over {_MOST_SPANNING_CHARACTERS:,} characters")
            if cells and (len(cells) > 1 or cells[0].strip() or cells[0] == ""):
                yield line, cells
            line = following
    except csv.Error as error:
        raise ValueError(
            f"line {line:,} cannot be split ({error}). Look there for a quote that is not closed."
        ) from None


def split_columns(block: Lines, delimiter: str, width: int, wanted: list[int]) -> list[pa.Array] | None:
    """The wanted columns, if each line is one row of `width` cells, but for blank lines at the end."""
    text = block.text.rstrip("\r\n")
    if not text or width == 1 or delimiter == " " or not delimiter.isascii():
        return None
    spaced = " " in text
    if spaced and '"' in text and _has_space_at_quote(text, delimiter):
        return None
    names = [str(j) for j in wanted]
    # One more row, which a quote that is still open would swallow.
    data = f"{text}\n{delimiter * (width - 1)}\n".encode()
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=len(data), column_names=list(map(str, range(width)))),
            pyarrow.csv.ParseOptions(delimiter=delimiter, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(
                check_utf8=False, column_types=dict.fromkeys(names, pa.string()), include_columns=names
            ),
        )
    except pa.ArrowInvalid:
        return None
    n_lines = block.length - max(count_lines(block.text[len(text) :]) - 1, 0)
    if len(table) != n_lines + 1:
        return None
    columns = [column.combine_chunks()[:-1] for column in table.columns]
    return [pc.ascii_ltrim(each, " ") if spaced and pc.starts_with(each, " ").true_count else each for each in columns]


def _has_space_at_quote(text: str, delimiter: str) -> bool:
    """At the start of a cell. Arrow takes a quote after a space for a letter, and cannot tell what was quoted."""
    ends = rf"\r\n{re.escape(delimiter)}"
    return bool(re.search(rf'"(?:(?<= ")(?<![^{ends} ] ")|(?<![^{ends}]") )', text))
