"""Excel workbooks. A sheet's layout and its text follow the rules for text files; its numbers are taken as stored."""

import datetime
import math
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import IO, Any

import numpy as np
import pyarrow as pa

from distmmcem.errors import DataWarning, counted, listed, needs_extra, warn
from distmmcem.io.columns.numbers import marks_of, missing_words
from distmmcem.io.formats.text.batches import Batch
from distmmcem.io.formats.text.dialect import HEAD_LINES, Dialect, find_sheet_dialect
from distmmcem.io.formats.text.parts import Part
from distmmcem.io.formats.text.reader import all_missing_words, read_parts
from distmmcem.io.options import ReadOptions
from distmmcem.io.places.place import Place
from distmmcem.io.table.table import Table

Value = int | float | str
"""Of a cell: a number, or text, which is empty if the cell is."""
Rows = list[list[Value]]


def read(place: Place, options: ReadOptions) -> Table:
    """`variable` names the sheet."""
    with needs_extra("excel", "Reading .xlsx"):
        import openpyxl
    name, place = place.name, place.on_disk()
    with warnings.catch_warnings(), place.open() as file:
        warnings.simplefilter("ignore")  # about styles and extensions
        try:
            results, formulas = (openpyxl.load_workbook(file, read_only=True, data_only=each) for each in (True, False))
            for sheet in (*results.worksheets, *formulas.worksheets):
                sheet.reset_dimensions()  # some programs store wrong ones
            title = _choose_sheet(name, results, options)
            rows, left = _read_sheet(name, results[title], formulas[title])
            merged = _merged_ranges(file, title)
        except (zipfile.BadZipFile, zlib.error, KeyError, SyntaxError) as error:
            raise ValueError(f"{name} cannot be read as a workbook ({error}). Open it and save it again.") from None

    head = list(enumerate(rows, 1))[options.text.skip_rows :][:HEAD_LINES]
    shown = [(line, list(map(str, row))) for line, row in head]
    written = {line: [value.strip() if isinstance(value, str) else "" for value in row] for line, row in head}
    dialect = find_sheet_dialect(name, shown, written, options.text, all_missing_words(options))
    if merged := [each for each in merged if dialect.first_line <= each.min_row <= len(rows)]:
        _fill_down(name, rows, left, merged)
    part = Part(name, dialect, partial(_batches, rows))
    return read_parts(name, [part], (place.version, title), replace(options, variable=None))


def _choose_sheet(name: str, book: Any, options: ReadOptions) -> str:
    filled = [sheet.title for sheet in book.worksheets if any(each is not None for row in sheet.values for each in row)]
    tables = [title for title in filled if _count_numbers(book[title]) > 3] or filled  # the others are notes
    title = options.variable or (tables[0] if len(tables) == 1 else options.fitted.get("variable"))
    if title not in filled:
        raise ValueError(
            f"{name} has data in {counted(len(filled), 'sheet')}: {listed(filled)}. Choose one with variable=."
        )
    return str(title)


def _count_numbers(sheet: Any) -> int:
    return sum(bool(marks_of(str(_value(cell)))) for row in sheet.iter_rows(max_row=HEAD_LINES) for cell in row)


def _read_sheet(name: str, results: Any, formulas: Any) -> tuple[Rows, int]:
    """Rows of one length, without empty ones at the end or empty columns on either side; and the first column."""
    rows = []
    for cells, unevaluated in zip(results.iter_rows(), formulas.iter_rows(), strict=True):
        for cell, formula in zip(cells, unevaluated, strict=True):
            if formula.data_type == "f" and cell.value is None and cell.data_type == "n":
                raise ValueError(
                    f"{name}: the formula in {formula.coordinate} has no stored result. Open and save the workbook."
                )
        rows.append(list(map(_value, cells)))
    while rows and all(value == "" for value in rows[-1]):
        rows.pop()
    used = {j for row in rows for j, value in enumerate(row) if value != ""} or {0}
    first, end = min(used), max(used) + 1
    return [[*row, *[""] * (end - len(row))][first:end] for row in rows], first


def _merged_ranges(file: IO[bytes], title: str) -> list[Any]:
    """openpyxl knows them only if it holds every cell, which is slow. Most workbooks have none."""
    import openpyxl

    with zipfile.ZipFile(file) as archive:
        if not any(b"mergeCell " in archive.read(each) for each in archive.namelist() if "worksheets/" in each):
            return []
    return sorted(openpyxl.load_workbook(file)[title].merged_cells.ranges, key=lambda each: each.bounds)


def _fill_down(name: str, rows: Rows, left: int, merged: list[Any]) -> None:
    """A range shows one value for all its rows, and stores it in the first."""
    for each in merged:
        if 0 <= (j := each.min_col - 1 - left) < len(rows[0]):
            for row in rows[each.min_row : each.max_row]:
                row[j] = rows[each.min_row - 1][j]
    warn(
        f"{name} has the merged cells {listed(map(str, merged), 3)}. Such a value counts in each of its rows, but only "
        "in its first column. Unmerge them if that is wrong.",
        DataWarning,
    )


def _value(cell: Any) -> Value:
    value = cell.value
    if cell.data_type == "e":  # whatever it is called, it is missing
        return str(value) if str(value).lower() in missing_words(()) else "#N/A"
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat().removesuffix("T00:00:00")
    return "" if value is None else str(value)


def _batches(rows: Rows, dialect: Dialect, wanted: list[int], n_cells: int) -> Iterator[Batch]:
    length = max(1, n_cells // len(wanted))
    for start in range(dialect.first_line - 1, len(rows), length):
        some = rows[start : start + length]
        yield Batch(
            range(start + 1, start + 1 + len(some)),
            [pa.array([str(row[j]) for row in some], pa.string()) for j in wanted],
            list(map(str, some[-1])),
            [np.array([math.nan if isinstance(row[j], str) else row[j] for row in some], np.float64) for j in wanted],
        )
