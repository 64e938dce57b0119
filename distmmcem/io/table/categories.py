"""A table's categorical columns as its source holds them, for putting levels back in place of their positions."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from distmmcem.common.arrays import UNSEEN, Cells
from distmmcem.io.table.levels import Coding
from distmmcem.io.table.rows import Array, in_blocks
from distmmcem.io.table.values import Batch, Values, distinct


class Category(NamedTuple):
    label: str
    coding: Coding
    numeric: bool  # the source holds it as numbers or truths
    has_unseen: bool  # or may have

    @property
    def in_array(self) -> np.ndarray:
        """Its levels, as objects."""
        levels = self.coding.levels
        as_numbers = self.numeric and isinstance(levels[0], str)
        return np.array(self.coding.fills(pa.float64()).to_pylist() if as_numbers else levels, object)

    @property
    def has_text(self) -> bool:
        return isinstance(self.in_array[0], str) or (self.has_unseen and not self.numeric)


@dataclass(frozen=True, eq=False)
class Categories:
    columns: Mapping[int, Category]  # by position in the table as it was read
    values: Values  # of those columns

    @property
    def codings(self) -> dict[int, Coding]:
        return {j: each.coding for j, each in self.columns.items()}

    def decoded(self, cells: Array) -> Array:
        """With levels for positions, and what the source has for UNSEEN. It holds objects if any can be text."""
        dtype = object if any(each.has_text for each in self.columns.values()) else np.float64
        decode = partial(_decoded, {j: each.in_array for j, each in self.columns.items()}, dtype)
        originals = partial(
            self.values.mapped, partial(_as_objects, [*self.codings.values()]), len(self.columns), object
        )
        if isinstance(cells, np.ndarray):
            unseen = (cells[:, list(self.columns)] == UNSEEN).any()
            return decode(cells, np.asarray(originals()[:, :]) if unseen else None)
        import dask.array as da

        lengths = cells.chunks[0]
        given = [in_blocks(originals(), lengths)] if any(each.has_unseen for each in self.columns.values()) else []
        chunks, meta = (lengths, (cells.shape[1],)), np.empty((0, 0), dtype)
        result: da.Array = da.map_blocks(decode, in_blocks(cells, lengths), *given, chunks=chunks, meta=meta)
        return result


def _decoded(
    levels: Mapping[int, np.ndarray], dtype: type, cells: Cells, originals: np.ndarray | None = None
) -> np.ndarray:
    result: np.ndarray = cells.astype(dtype)
    for k, (j, own) in enumerate(levels.items()):
        known, unseen = cells[:, j] >= 0, cells[:, j] == UNSEEN
        result[known, j] = own.astype(dtype)[cells[known, j].astype(np.intp)]
        result[unseen, j] = np.nan if originals is None else originals[unseen, k]
    return result


def _as_objects(codings: list[Coding], batch: Batch) -> np.ndarray:
    found = (distinct(coding.typed(column)) for coding, column in zip(codings, batch, strict=True))
    return np.stack([np.array([*values.to_pylist(), np.nan], object)[indices] for indices, values in found], axis=1)
