"""Excel workbooks. A sheet is written out as CSV in memory, so that both follow the same rules."""

import csv
import datetime
import io
import warnings
from dataclasses import replace
from typing import Any

from distmmcem.errors import listed, needs_extra
from distmmcem.io.options import ReadOptions
from distmmcem.io.read.text.numbers import marks_of
from distmmcem.io.read.text.reader import read_text
from distmmcem.io.read.text.stream import TextFile
from distmmcem.io.table import Table

Sheet = list[tuple[Any, ...]]
"""Rows of openpyxl's cells."""


def read_excel(name: str, content: bytes, options: ReadOptions) -> Table:
    """`variable` names the sheet."""
    sheets, formulas = _load(content, data_only=True), _load(content, data_only=False)
    filled = [title for title, rows in sheets.items() if any(cell.value is not None for row in rows for cell in row)]
    tables = [title for title in filled if _count_numbers(sheets[title]) > 3] or filled  # the others are notes
    title = options.variable or (tables[0] if len(tables) == 1 else options.fitted.get("variable"))
    if title not in filled:
        raise ValueError(f"{name} has data in {len(filled)} sheet(s): {listed(filled)}. Choose one with variable=.")

    text, rows, lines = io.StringIO(), sheets[title], []
    width = max(j + 1 for row in rows for j, cell in enumerate(row) if cell.value is not None)
    margin = min(j for row in rows for j, cell in enumerate(row) if cell.value is not None)
    for row, unevaluated in zip(rows, formulas[title], strict=True):
        for cell, formula in zip(row, unevaluated, strict=True):
            if formula.data_type == "f" and cell.value is None and cell.data_type == "n":
                raise ValueError(
                    f"{name}: the formula in {formula.coordinate} has no stored result. Open and save the workbook."
                )
        texts = [*(_as_text(cell.value) for cell in row), *[""] * width][margin:width]
        lines.append(texts)
    while not any(lines[-1]):
        lines.pop()
    csv.writer(text).writerows(lines)

    data = text.getvalue().encode()
    as_text = replace(options, variable=None, text=replace(options.text, delimiter=",", encoding=None))
    return read_text(TextFile(name, lambda: io.BytesIO(data), "utf-8"), hash(data), as_text)


def _load(content: bytes, data_only: bool) -> dict[str, Sheet]:
    with needs_extra("excel", "Reading .xlsx"):
        import openpyxl
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about styles and extensions
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs store wrong ones
        return {sheet.title: list(sheet.iter_rows()) for sheet in book.worksheets}


def _count_numbers(rows: Sheet) -> int:
    return sum(bool(marks_of(_as_text(cell.value))) for row in rows[:1000] for cell in row)


def _as_text(value: object) -> str:
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat().removesuffix("T00:00:00")
    return "" if value is None else str(value)
