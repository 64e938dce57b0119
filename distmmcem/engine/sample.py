"""A sample of a table's rows that is even, and the same to the last bit for any chunking."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from distmmcem.common.arrays import Floats, Integers
from distmmcem.engine.batches import Block
from distmmcem.engine.row_checks import MOST_COMPONENTS
from distmmcem.model.marks import NO_MARKS, Marks

LABELLED_ROWS = 50  # of each class, however rare its labels are


@dataclass(frozen=True, eq=False)
class Sample:
    """The rows with the smallest ranks, and those with the smallest of each known class, in the table's order.

    A rank is a uniform number that belongs to the row's position, divided by its weight. This is priority
    sampling (Duffield, Lund and Thorup, 2007).
    """

    cells: Floats
    weights: Floats
    ranks: Floats
    labels: Integers  # -1 where not known
    positions: Integers  # in the table
    capacity: int
    cutoffs: Floats  # the smallest rank left out, for each label. The last, which -1 finds, is that of all rows
    marks: Marks = NO_MARKS

    @classmethod
    def of(cls, block: Block, ranks: Floats, capacity: int, most: int | None = None) -> "Sample":
        """A row with an infinite rank is never taken. Those that are, at `most` so many, become float64."""
        cells, weights, first_row, labels, marks = block
        labels = np.broadcast_to(-1, len(cells)) if labels is None else labels
        positions, cutoffs = first_row + np.arange(len(cells)), np.full(MOST_COMPONENTS + 1, np.inf)
        everything = cls(cast(Floats, cells), weights, ranks, labels, positions, capacity, cutoffs, marks)
        return replace(everything.trimmed(min(capacity, most or capacity)), capacity=capacity)

    def trimmed(self, capacity: int) -> "Sample":
        cutoffs = self.cutoffs.copy()
        cutoffs[-1] = min(cutoffs[-1], _next_rank(self.ranks, capacity))
        for label in np.unique(self.labels[self.labels >= 0]):
            cutoffs[label] = min(cutoffs[label], _next_rank(self.ranks[self.labels == label], LABELLED_ROWS))
        smaller = replace(self, capacity=capacity, cutoffs=cutoffs)
        return smaller.only(np.flatnonzero(self.ranks < _for_labels(cutoffs, self.labels)))

    def only(self, rows: Integers) -> "Sample":
        cells, weights, ranks = self.cells[rows].astype(np.float64), self.weights[rows], self.ranks[rows]
        labels, positions = self.labels[rows], self.positions[rows]
        return Sample(cells, weights, ranks, labels, positions, self.capacity, self.cutoffs, self.marks[rows])

    def uncensored(self) -> "Sample":
        """With censored cells as missing, for what looks at the recorded values: a limit is no tie."""
        if self.marks.sides is None:
            return self
        return replace(
            self, cells=np.where(self.marks.censored, np.nan, self.cells), marks=replace(self.marks, sides=None)
        )

    def weigh(self, rows: "Sample") -> Floats:
        """Weights with which sums over `rows` estimate sums over the table; 0 for those not in this sample."""
        taken = rows.ranks < _for_labels(self.cutoffs, rows.labels)
        return np.where(taken, self.stand_for(rows.weights, rows.labels), 0.0)

    def stand_for(self, weights: Floats, labels: Integers) -> Floats:
        """The weights over the chances that such rows have of being taken."""
        return np.maximum(weights, 1 / _for_labels(self.cutoffs, labels))

    @property
    def is_full(self) -> bool:
        """Whether it has as many rows as it could. It may not if its parts had less capacity."""
        return bool(np.isinf(self.cutoffs[-1]) or np.count_nonzero(self.ranks < self.cutoffs[-1]) >= self.capacity)

    def scaled(self, factor: float) -> "Sample":
        """Had all weights been multiplied by `factor`."""
        return replace(self, weights=self.weights * factor, ranks=self.ranks / factor, cutoffs=self.cutoffs / factor)

    def __add__(self, later: "Sample") -> "Sample":
        names = ("cells", "weights", "ranks", "labels", "positions")
        cells, weights, ranks, labels, positions = (
            np.concatenate([getattr(self, n), getattr(later, n)]) for n in names
        )
        cutoffs, marks = np.minimum(self.cutoffs, later.cutoffs), Marks.joined([self.marks, later.marks])
        return Sample(cells, weights, ranks, labels, positions, self.capacity, cutoffs, marks).trimmed(self.capacity)


def _for_labels(cutoffs: Floats, labels: Integers) -> Floats:
    """A labelled row has two chances."""
    best: Floats = np.maximum(cutoffs[-1], cutoffs)
    return best[labels]


def _next_rank(ranks: Floats, count: int) -> float:
    """After the `count` smallest."""
    return float(np.partition(ranks, count)[count]) if len(ranks) > count else np.inf
