"""A sample of a table's rows that is even, and the same to the last bit for any chunking."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distmmcem.arrays import Floats, Integers
from distmmcem.engine.row_checks import MOST_COMPONENTS

LABELLED_ROWS = 50  # of each class, however rare its labels are


@dataclass(frozen=True, eq=False)
class Sample:
    """The rows with the smallest tickets, and those with the smallest of each known class, in the table's order.

    A ticket is a uniform number that belongs to the row's position, divided by its weight. This is priority
    sampling (Duffield, Lund and Thorup, 2007).
    """

    cells: Floats
    weights: Floats
    tickets: Floats
    labels: Integers  # -1 where not known
    capacity: int
    cutoffs: Floats  # the smallest ticket left out, for each label. The last, which -1 finds, is that of all rows

    @classmethod
    def of(cls, cells: Any, weights: Floats, tickets: Floats, labels: Integers | None, capacity: int) -> "Sample":
        """A row with an infinite ticket is never taken."""
        cutoffs = np.full(MOST_COMPONENTS + 1, np.inf)
        return cls(
            cells, weights, tickets, np.broadcast_to(-1, len(cells)) if labels is None else labels, capacity, cutoffs
        ).trimmed(capacity)

    def trimmed(self, capacity: int) -> "Sample":
        cutoffs = self.cutoffs.copy()
        cutoffs[-1] = min(cutoffs[-1], _next_ticket(self.tickets, capacity))
        for label in np.unique(self.labels[self.labels >= 0]):
            cutoffs[label] = min(cutoffs[label], _next_ticket(self.tickets[self.labels == label], LABELLED_ROWS))
        smaller = replace(self, capacity=capacity, cutoffs=cutoffs)
        return smaller.only(np.flatnonzero(self.tickets < smaller._cutoffs_for(self)))

    def only(self, rows: Integers) -> "Sample":
        cells, weights, tickets = self.cells[rows].astype(np.float64), self.weights[rows], self.tickets[rows]
        return Sample(cells, weights, tickets, self.labels[rows], self.capacity, self.cutoffs)

    def weigh(self, rows: "Sample") -> Floats:
        """Weights with which sums over `rows` estimate sums over the table; 0 for those not in this sample."""
        cutoffs = self._cutoffs_for(rows)
        return np.where(rows.tickets < cutoffs, np.maximum(rows.weights, 1 / cutoffs), 0.0)

    def __add__(self, later: "Sample") -> "Sample":
        names = ("cells", "weights", "tickets", "labels")
        cells, weights, tickets, labels = (np.concatenate([getattr(self, n), getattr(later, n)]) for n in names)
        both = Sample(cells, weights, tickets, labels, self.capacity, np.minimum(self.cutoffs, later.cutoffs))
        return both.trimmed(self.capacity)

    def _cutoffs_for(self, rows: "Sample") -> Floats:
        cutoffs: Floats = np.maximum(self.cutoffs[-1], self.cutoffs)
        return cutoffs[rows.labels]


def _next_ticket(tickets: Floats, count: int) -> float:
    """After the `count` smallest."""
    return float(np.partition(tickets, count)[count]) if len(tickets) > count else np.inf
