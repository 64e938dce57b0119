"""Constant and empty columns. They have no variance to fit, so an imputer passes them around its mixture."""

from dataclasses import dataclass, replace

import dask.array as da
import numpy as np

from distmmcem.analysis.ranges import Ranges
from distmmcem.common.arrays import UNSEEN, Floats, Source
from distmmcem.engine.blocks import in_blocks
from distmmcem.engine.rows import Rows
from distmmcem.engine.sizing import plan_blocks
from distmmcem.io.table import Array, Layout, RowSource, Table, some_columns

Constants = dict[int, float]
"""By the column's position; NaN for one that is never observed."""


def find_constants(rows: Rows) -> Constants:
    """None is if all would be. Nor is a column of infinities, or one with limits: the fit then says what is wrong."""
    table = rows.table
    rows = rows._replace(table=replace(table, cells=_without_unseen(table), levels={}, sides=None))
    first = Ranges.of_first(rows)
    if (first.lowest < first.highest).all():
        return {}
    ranges = Ranges.of(rows)
    empty, constant = ranges.lowest > ranges.highest, (ranges.lowest == ranges.highest) & np.isfinite(ranges.lowest)
    constant[list(table.sides.columns if table.sides else ())] = False
    if (empty | constant).all():
        return {}
    return {int(j): np.nan if empty[j] else float(ranges.lowest[j]) for j in np.flatnonzero(empty | constant)}


def without_constants(table: Table, constants: Constants) -> Table:
    """The other columns. Results for each cell get the constant ones back."""
    if not constants:
        return table
    kept = [j for j in range(table.shape[1]) if j not in constants]
    return replace(table.only(kept), layout=_Widened(table, constants))


def _without_unseen(table: Table) -> RowSource:
    if not table.levels:
        return table.cells
    cells = table.cells if isinstance(table.cells, np.ndarray) else in_blocks(table.cells, plan_blocks(table.cells, 1))
    return np.where((cells == UNSEEN) & np.isin(range(table.shape[1]), list(table.levels)), np.nan, cells)


@dataclass(frozen=True, eq=False)
class _Widened(Layout):
    whole: Table
    constants: Constants

    @property
    def gridded(self) -> bool:
        return self.whole.layout.gridded

    def per_row(self, values: Array, name: str) -> Source:
        return self.whole.layout.per_row(values, name)

    def per_cell(self, values: Array, *, imputed: bool) -> Source:
        positions, cells = sorted(self.constants), self.whole.cells
        fills = np.array([self.constants[j] for j in positions], values.dtype)
        order = np.argsort([*(j for j in range(cells.shape[1]) if j not in self.constants), *positions])
        if isinstance(values, da.Array):
            lengths, meta = values.chunks[0], np.empty((0, 0), values.dtype)
            blocks = in_blocks(values, lengths), in_blocks(some_columns(cells, positions), lengths)
            values = da.map_blocks(_widened, *blocks, fills, order, imputed, chunks=(lengths, len(order)), meta=meta)
        else:
            values = _widened(values, np.asarray(cells[:, :])[:, positions], fills, order, imputed)
        return self.whole.layout.per_cell(values, imputed=imputed)

    def stacked(self, tables: list[Source]) -> Source:
        return self.whole.layout.stacked(tables)


def _widened(values: Floats, given: Floats, fills: Floats, order: np.ndarray, imputed: bool) -> Floats:
    """On a grid, the `values` of land are NaN, and land is not filled."""
    filled = np.where(np.isnan(given) & ~np.isnan(values[:, :1]), fills, given)
    added = filled if imputed else np.where(np.isnan(filled), np.nan, 0)
    return np.hstack([values, added], dtype=values.dtype)[:, order]
