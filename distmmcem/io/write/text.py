"""Results as CSV. Arrow makes the text, a column at a time."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from distmmcem.io.marks import FORMULA, PLAIN_NUMBER
from distmmcem.io.table.levels import UNTICKED
from distmmcem.io.write.results import Output, Span, as_strings, require_flat

_PIECE_CELLS = 2**19
_TEXT = pa.large_string()
_COMMA, _QUOTE, _APOSTROPHE, _LINE_END, _NOTHING = (pa.scalar(each, _TEXT) for each in (",", '"', "'", "\r\n", ""))
_SHORT = 1e10  # from here on, Arrow writes a float with an exponent


def write_csv(path: Path, output: Output, span: Span) -> None:
    boxes = {str(output.table.labels[j]) for j, levels in output.table.levels.items() if UNTICKED in levels}
    with path.open("wb") as file, ThreadPoolExecutor(min(pa.cpu_count(), 8)) as threads:
        for number, frame in enumerate(output.frames({}, span)):
            if number == 0:
                require_flat(frame)
                names = _guarded(pa.array(list(map(str, frame.columns)), _TEXT))
                file.write(_lines([names[j : j + 1] for j in range(len(names))]))
            for columns in _pieces(frame):
                cells = threads.map(_cells, columns)
                # R reads a blank among text as text, and mice would take that for an observed level.
                marks = ("NA" if output.copies and column.name not in boxes else "" for column in columns)
                file.write(
                    _lines([each.fill_null(mark) if mark else each for each, mark in zip(cells, marks, strict=True)])
                )


def _pieces(frame: pd.DataFrame) -> Iterator[list[pd.Series]]:
    length = max(_PIECE_CELLS // frame.shape[1], 1000)
    for start in range(0, len(frame), length):
        yield [column for _, column in frame.iloc[start : start + length].items()]


def _lines(columns: list[pa.Array]) -> pa.Buffer:
    rows = pc.binary_join_element_wise(*columns, _COMMA, null_handling="replace")
    if len(columns) == 1:  # a blank line would be no row
        rows = pc.if_else(pc.equal(rows, _NOTHING), pa.scalar('""', _TEXT), rows)
    ended = pa.concat_arrays([rows, pa.array([""], _TEXT)])
    return pc.binary_join(pa.LargeListArray.from_arrays([0, len(ended)], ended), _LINE_END)[0].as_buffer()


def _cells(column: pd.Series) -> pa.Array:
    """Null where a value is missing."""
    if column.dtype.kind == "f":
        return _floats(_as_arrow(column).to_numpy(zero_copy_only=False))
    if column.dtype.kind in "iu":
        return _as_arrow(column).cast(_TEXT)
    cells = _as_arrow(as_strings(column)).cast(_TEXT)
    return cells if column.dtype.kind in "bmM" else _guarded(cells)


def _as_arrow(column: pd.Series) -> pa.Array:
    values = pa.array(column)
    return values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values


def _floats(values: np.ndarray) -> pa.Array:
    """The fewest digits that give the value back: 31 and not 31.0. That does not depend on the other cells."""
    values = values.astype(np.promote_types(values.dtype, np.float32)) + 0  # without the sign of zero
    cells = pa.array(values, from_pandas=True).cast(_TEXT)
    if (long := (np.abs(values) >= _SHORT) & (np.abs(values) <= 2**53)).any():
        written = [str(int(value)) if value.is_integer() else str(value) for value in values[long].tolist()]
        cells = pc.replace_with_mask(cells, pa.array(long), pa.array(written, _TEXT))
    return cells


def _guarded(cells: pa.Array) -> pa.Array:
    """In quotes where it needs them, and inert: a spreadsheet runs a cell that begins with = + - or @."""
    runs = pc.match_substring_regex(cells, f"^'*{FORMULA}")
    if runs.true_count:
        runs = pc.and_not(runs, pc.match_substring_regex(cells, PLAIN_NUMBER))
        cells = pc.if_else(runs, pc.binary_join_element_wise(_APOSTROPHE, cells, _NOTHING), cells)
    breaks = pc.match_substring_regex(cells, '[,"\r\n]')
    if breaks.true_count:
        quoted = pc.binary_join_element_wise(_QUOTE, pc.replace_substring(cells, '"', '""'), _QUOTE, _NOTHING)
        cells = pc.if_else(breaks, quoted, cells)
    return cells
