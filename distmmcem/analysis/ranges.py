"""Each column's range, and whether it has holes or fractions. The first rows often settle a question without a pass."""

from dataclasses import dataclass, replace

import numpy as np

from distmmcem.common.arrays import UNSEEN, Flags, Floats
from distmmcem.common.progress import current_progress
from distmmcem.engine.batches import Block
from distmmcem.engine.rows import Rows
from distmmcem.engine.sizing import plan_blocks
from distmmcem.io.table.rows import RowSource, in_blocks
from distmmcem.io.table.table import Table

_FIRST_ROWS = 1000


@dataclass(frozen=True, eq=False)
class Ranges:
    """All are (d,), and of the rows that have a weight."""

    lowest: Floats  # infinite for a column that is never observed, as `highest` is
    highest: Floats
    holes: Flags
    fractions: Flags

    @classmethod
    def of(cls, rows: Rows, without_empty: bool = False) -> "Ranges":
        with rows.blocks(False, without_empty) as blocks:
            current_progress().stage("Looking at the columns")
            return blocks.map(_of_block).merge()

    @classmethod
    def of_first(cls, rows: Rows, without_empty: bool = False) -> "Ranges":
        table = replace(rows.table, cells=rows.table.cells[:_FIRST_ROWS, :])
        return cls.of(Rows(table, None if rows.weights is None else rows.weights[:_FIRST_ROWS]), without_empty)

    def __add__(self, later: "Ranges") -> "Ranges":
        return Ranges(
            np.minimum(self.lowest, later.lowest),
            np.maximum(self.highest, later.highest),
            self.holes | later.holes,
            self.fractions | later.fractions,
        )


def _of_block(block: Block) -> Ranges:
    cells = block.cells if block.weights.all() else block.cells[block.weights != 0]
    holes = np.isnan(cells)
    return Ranges(
        np.fmin.reduce(cells, axis=0, initial=np.inf).astype(np.float64),
        np.fmax.reduce(cells, axis=0, initial=-np.inf).astype(np.float64),
        np.asarray(holes.any(axis=0)),
        np.asarray(((cells != np.rint(cells)) & ~holes).any(axis=0)),
    )


def constant_columns(rows: Rows) -> dict[int, float]:
    """Their values by position, and NaN for those that are never observed.

    None is if all would be. Nor is a column of infinities, or one with limits: the fit then says what is wrong.
    """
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


def columns_with_holes(table: Table) -> list[int]:
    """Land has none."""
    ranges = Ranges.of(Rows(replace(table, levels={}, sides=None)), without_empty=table.layout.gridded)
    return np.flatnonzero(ranges.holes).tolist()


def _without_unseen(table: Table) -> RowSource:
    if not table.levels:
        return table.cells
    cells = table.cells if isinstance(table.cells, np.ndarray) else in_blocks(table.cells, plan_blocks(table.cells, 1))
    return np.where((cells == UNSEEN) & np.isin(range(table.shape[1]), list(table.levels)), np.nan, cells)
