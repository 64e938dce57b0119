"""Columns of numbers that are held as text, since some cells give only a limit, such as <0.5."""

from dataclasses import replace

import numpy as np
import pyarrow as pa

from distmmcem.common.arrays import Floats
from distmmcem.io.columns.arrow import column_cells
from distmmcem.io.columns.decoding import Decoding
from distmmcem.io.columns.numbers import Cells, missing_words, read_cells
from distmmcem.io.table.levels import Spelling
from distmmcem.io.table.values import is_text, plain


def read_written(column: pa.Array, spelling: Spelling) -> Cells:
    """A code stands for a number, and not for a limit. Outside a text file, nothing tells what 1,234 means."""
    column, decoding = plain(column), Decoding.of(spelling.codes)
    if pa.types.is_temporal(column.type):
        column = column.cast(pa.string())
    if not is_text(column.type):
        none = np.zeros(len(column), bool)
        return Cells(column_cells(column, decoding).astype(np.float64), none, none, none.astype(np.int8))
    cells = read_cells(column.cast(pa.string()), spelling.decimal or ".", missing_words(spelling.codes))
    values = np.where(cells.sides == 0, decoding(cells.values), cells.values)
    if spelling.decimal is not None:
        return replace(cells, values=values)
    doubtful = cells.two_faced
    return Cells(np.where(doubtful, np.nan, values), cells.words | doubtful, doubtful, cells.sides * ~doubtful)


def numbers_in(spelling: Spelling, column: pa.Array) -> Floats:
    return read_written(column, spelling).values


def sides_in(spelling: Spelling, column: pa.Array) -> Floats:
    return read_written(column, spelling).sides.astype(np.float64)
