"""A look at a table before any fit: each column's range and holes, and an even sample of the rows.

It needs no compiled kernel and nothing of size d x d, so it is quick to start and takes tables of any width.
"""

import operator
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from distmmcem.common.arrays import Cells, Floats, Integers
from distmmcem.common.sampling import sample_capacity
from distmmcem.io.table.rows import RowSource

if TYPE_CHECKING:
    from distmmcem.engine.batches import Block

_PIECE_CELLS = 2**17  # that stay in the processor's cache


class SampledRows(NamedTuple):
    cells: Floats
    positions: Integers  # in the table


@dataclass(frozen=True, eq=False)
class Overview:
    n_rows: int  # that have something observed. Only those are sampled
    n_observed: Integers  # (d,)
    lowest: Floats  # (d,), infinite for a column that is never observed, as `highest` is
    highest: Floats
    extreme_rows: Integers  # (2, d): where those first occur
    pieces: tuple[SampledRows, ...]

    @classmethod
    def of(cls, cells: RowSource) -> "Overview":
        """The sample does not depend on the chunks. If most rows are empty, it takes a second pass."""
        capacity = sample_capacity(cells.shape[1])
        found = _in_one_pass(cells, capacity / max(cells.shape[0], 1))
        if len(found.sample.cells) < min(found.n_rows, capacity / 4):
            found = _in_one_pass(cells, capacity / found.n_rows)
        return found

    @cached_property
    def sample(self) -> SampledRows:
        return SampledRows(*map(np.concatenate, zip(*self.pieces, strict=True)))

    def __add__(self, later: "Overview") -> "Overview":
        beyond = np.stack([later.lowest < self.lowest, later.highest > self.highest])
        return Overview(
            self.n_rows + later.n_rows,
            self.n_observed + later.n_observed,
            np.minimum(self.lowest, later.lowest),
            np.maximum(self.highest, later.highest),
            np.where(beyond, later.extreme_rows, self.extreme_rows),
            self.pieces + tuple(piece for piece in later.pieces if len(piece.cells)),
        )


def _in_one_pass(cells: RowSource, share: float) -> Overview:
    """Rows that only this process has are not worth a graph, and the engine takes a second to load."""
    if isinstance(cells, np.ndarray) or getattr(cells, "temporary", False):
        return _of_rows(share, cells, 0)
    from distmmcem.engine.blocks import open_blocks

    with open_blocks(cells) as blocks:
        return blocks.map(partial(_of_block, share)).merge(8 * cells.shape[1] * sample_capacity(cells.shape[1]))


def _of_block(share: float, block: "Block") -> Overview:
    return _of_rows(share, block.cells, block.first_row)


def _of_rows(share: float, cells: RowSource, first_row: int) -> Overview:
    length = max(_PIECE_CELLS // max(cells.shape[1], 1), 64)
    starts = range(0, max(cells.shape[0], 1), length)
    return reduce(operator.add, (_of_piece(share, np.asarray(cells[k : k + length, :]), first_row + k) for k in starts))


def _of_piece(share: float, cells: Cells, first_row: int) -> Overview:
    columns = np.ascontiguousarray(cells.T, np.float64)
    observed = columns == columns
    ends = np.stack([np.fmin.reduce(columns, axis=1, initial=np.inf), np.fmax.reduce(columns, axis=1, initial=-np.inf)])
    rows = (columns == ends[:, :, None]).argmax(axis=2) if len(cells) else np.zeros(ends.shape, np.int64)
    used = np.flatnonzero(observed.any(axis=0))
    taken = used[_ranks(first_row + used) < share]
    sample = SampledRows(cells[taken].astype(np.float64), first_row + taken)
    return Overview(len(used), np.count_nonzero(observed, axis=1), ends[0], ends[1], first_row + rows, (sample,))


def _ranks(positions: Integers) -> Floats:
    """Uniform on [0, 1), by the steps of SplitMix64."""
    bits = (positions.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return np.ldexp((bits >> np.uint64(11)).astype(np.float64), -53)
