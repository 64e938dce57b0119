"""Columns of a text table to carry into an output: as numbers where that loses nothing, else as they were written."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
import pyarrow as pa

from distmmcem.io.codes import EachColumn
from distmmcem.io.columns.numbers import are_plain
from distmmcem.io.formats.text.parsing import Column, Piece, Unguarding, read_batches
from distmmcem.io.formats.text.parts import Part


def read_records(
    parts: list[Part], places: Mapping[str, int], codes: EachColumn, names: list[str]
) -> Iterator[pd.DataFrame]:
    columns = {places[name]: Column(name, codes[places[name]]) for name in names}
    types, unguarded = _find_types(parts, columns), Unguarding(parts)
    for pieces in read_batches(parts, list(columns)):
        pieces = [piece._replace(texts=unguarded(j, piece.texts)) for j, piece in zip(columns, pieces, strict=True)]
        each = zip(columns.values(), pieces, types, strict=True)
        yield pd.DataFrame({column.name: _carried(column, piece, dtype) for column, piece, dtype in each})


def _find_types(parts: list[Part], columns: dict[int, Column]) -> list[str]:
    """One for all batches. This pass ends as soon as every column is known to be text."""
    types = ["Int64"] * len(columns)
    for pieces in read_batches(parts, list(columns)):
        for j, (column, piece) in enumerate(zip(columns.values(), pieces, strict=True)):
            if types[j] == "string":
                continue
            values = column.read(piece)
            written = values if piece.stored is None else np.where(np.isnan(piece.stored), values, np.nan)
            if column.complaint or column.n_limits or not are_plain(piece.texts, written):
                types[j] = "string"
            elif not (np.isnan(values) | ((np.abs(values) < 2**53) & (values == np.rint(values)))).all():
                types[j] = "float64"
        if set(types) == {"string"}:
            break
    return [dtype if column.n_numbers else "string" for dtype, column in zip(types, columns.values(), strict=True)]


def _carried(column: Column, piece: Piece, dtype: str) -> pd.Series:
    if dtype == "string":
        texts: pd.Series = piece.texts.to_pandas(types_mapper={pa.string(): pd.StringDtype("pyarrow")}.get)
        return texts
    return pd.Series(piece.cells(column.codes).values, dtype=dtype)
