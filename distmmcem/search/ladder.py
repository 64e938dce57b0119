"""The ladder of samples between the first pass and the table: a search begins on few rows and goes on to more."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from distmmcem.engine.first_pass import FirstPass
from distmmcem.fitting.anchoring import Anchoring
from distmmcem.fitting.run import Run
from distmmcem.fitting.settings import Settings
from distmmcem.model.floor import Floor
from distmmcem.search.samples import Subsample
from distmmcem.search.starts import Starts

_LOWEST_ROWS, _ODD_ROWS = 2_000, 300
_ROWS_FOR_A_COLUMN = 10  # in each component, on the lowest rung
# For each component. Fewer than the first do not show one that has a hundredth of the largest's share, and more than
# the second show nothing new.
_CLIMBING_ROWS, _AMPLE_ROWS = 2_000, 12_500


class Ladder:
    """`starts.rows` are a few thousand. `wider` is the first pass's whole sample, if that is more."""

    def __init__(self, largest: Settings, found: FirstPass, floor: Floor, anchoring: Anchoring | None = None) -> None:
        """`largest` is the largest model that will be sought."""
        self._sample = sample = (largest.init == "complete_cases" and found.complete) or found.sample
        self._anchor, self._floor = anchoring.sample if anchoring and sample is found.sample else None, floor
        self.is_tied: Callable[[Run], bool] = lambda run: False
        """See `Subsample.is_tied`. It holds on every rung."""
        ends = np.stack([found.lowest, found.highest])
        n_rows = max(_LOWEST_ROWS, _ROWS_FOR_A_COLUMN * largest.n_components * sample.cells.shape[1])
        everything = self._rung(Subsample.of(sample, floor, whole=len(sample.cells) == found.n_rows))
        self.wider = everything if len(sample.cells) > n_rows + _ODD_ROWS else None
        if self.wider is None:
            self.starts = Starts(everything, largest, ends)
            return
        # An even sample would miss a rare cluster. So the rows that a pilot fit explains worst are all taken,
        # and the rest are sampled evenly and weighted up.
        even = sample.trimmed(n_rows)
        evenly = Starts(Subsample.of(even, floor), largest, ends)
        odd = evenly.oddest(sample.cells, evenly.pilot, _ODD_ROWS)
        weights = even.weigh(sample)
        weights[odd] = everything.weights[odd]
        kept = np.flatnonzero(weights)
        rows = Subsample(sample.cells[kept], weights[kept], floor, sample.labels[kept], marks=sample.marks[kept])
        self.starts = Starts(self._rung(rows), largest, ends)

    @property
    def lowest(self) -> Subsample:
        return self.starts.rows

    @cached_property
    def above(self) -> list[Subsample]:
        """The `wider` rows, and the sample of anchored EM if that has many more."""
        wider, most = self.wider, self._anchor
        if wider is None or most is None or most.n_rows < 1.5 * len(wider.cells):
            return [] if wider is None else [wider]
        return [wider, self._rung(Subsample(most.cells, most.weights, self._floor, most.labels, marks=most.marks))]

    def for_climbing(self, n_components: int) -> list[Subsample]:
        """The rungs above the lowest on which a model of this size has something to learn."""
        if self.wider is None:
            return []
        top = self.above[-1] if len(self.wider.cells) <= _AMPLE_ROWS * n_components else self.wider
        if len(top.cells) <= 2 * (n_rows := _CLIMBING_ROWS * n_components):
            return [top]
        return [self._rung(Subsample.of(self._sample.trimmed(n_rows), self._floor)), top]

    def _rung(self, rows: Subsample) -> Subsample:
        rows.is_tied = lambda run: self.is_tied(run)
        return rows
