"""What one task reads: a batch of consecutive blocks, one at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby, pairwise
from typing import NamedTuple, cast

import numpy as np

from distmmcem.common.arrays import Cells, Floats, Integers
from distmmcem.engine.row_checks import checked_labels, checked_weights
from distmmcem.io.table.rows import RowSource
from distmmcem.model.marks import NO_MARKS, Marks


class Block(NamedTuple):
    cells: Cells
    weights: Floats
    first_row: int
    labels: Integers | None = None  # -1 where the component is not known
    marks: Marks = NO_MARKS

    @classmethod
    def checked(cls, first_row: int, cells: Cells, weights: np.ndarray | None, labels: np.ndarray | None) -> "Block":
        return cls(
            cells,
            np.ones(len(cells)) if weights is None else checked_weights(weights, first_row),
            first_row,
            None if labels is None else checked_labels(labels, first_row),
        )


def single_block(ends: Integers, cells: Cells, weights: np.ndarray | None, labels: np.ndarray | None) -> list[Block]:
    """The batch of cells that Dask has read."""
    return [Block.checked(int(ends[0, 0]), cells, weights, labels)]


class BatchReader:
    """Makes the batches of a source that can be sliced. It goes into every task, so it is kept small."""

    def __init__(self, cells: RowSource, lengths: tuple[int, ...]) -> None:
        self._cells = cells
        self._runs = np.array([(length, len(list(run))) for length, run in groupby(lengths)]).T

    def __call__(self, ends: Integers, weights: np.ndarray | None, labels: np.ndarray | None) -> "_Batch":
        (first, stop), cuts = ends[0].tolist(), np.repeat(*self._runs).cumsum()
        return _Batch(self._cells, [first, *cuts[(first < cuts) & (cuts < stop)].tolist(), stop], weights, labels)


@dataclass(frozen=True, eq=False)
class _Batch:
    cells: RowSource  # of the whole table
    cuts: list[int]
    weights: np.ndarray | None  # of the batch
    labels: np.ndarray | None

    def __iter__(self) -> Iterator[Block]:
        for first, stop in pairwise(self.cuts):
            own = slice(first - self.cuts[0], stop - self.cuts[0])
            beside = (None if each is None else each[own] for each in (self.weights, self.labels))
            yield Block.checked(first, cast(Cells, self.cells[first:stop, :]), *beside)
