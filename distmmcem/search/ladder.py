"""The ladder of samples between the first pass and the table: a search begins on few rows and goes on to more."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from distmmcem.engine.first_pass import FirstPass
from distmmcem.engine.sample import Sample
from distmmcem.fitting.anchoring import Anchoring
from distmmcem.fitting.checks import find_floor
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
    """The `lowest` rows are a few thousand. `wider` is the first pass's whole sample, if that is more."""

    def __init__(
        self,
        largest: Settings,
        found: FirstPass,
        floor: Floor,
        anchoring: Anchoring | None = None,
        scores: FirstPass | None = None,
    ) -> None:
        """`largest` is the largest model that will be sought. If it has factors, the starts see their `scores`."""
        self._sample = sample = (largest.init == "complete_cases" and found.complete) or found.sample
        self._anchor, self._floor = anchoring.sample if anchoring and sample is found.sample else None, floor
        self.is_tied: Callable[[Run], bool] = lambda run: False
        """See `Subsample.is_tied`. It holds on every rung."""
        seen, own_floor = (sample, floor) if scores is None else (scores.sample, find_floor(scores))
        ends, whole = np.stack([(scores or found).lowest, (scores or found).highest]), len(sample.cells) == found.n_rows
        n_rows = max(_LOWEST_ROWS, _ROWS_FOR_A_COLUMN * largest.n_components * seen.cells.shape[1])
        weights, self.wider = sample.weigh(sample), None
        if len(sample.cells) > n_rows + _ODD_ROWS:
            self.wider, whole = self._rung(Subsample.of(sample, floor, whole)), False
            # An even sample would miss a rare cluster. So the rows that a pilot fit explains worst are all taken,
            # and the rest are sampled evenly and weighted up.
            even = seen.trimmed(n_rows)
            evenly = Starts(Subsample.of(even, own_floor), largest, ends)
            odd, weights = evenly.oddest(seen.cells, evenly.pilot, _ODD_ROWS), even.weigh(sample)
            weights[odd] = self.wider.weights[odd]

        def lowest(rows: Sample, floor: Floor) -> Subsample:
            kept = slice(None) if weights.all() else np.flatnonzero(weights)
            return Subsample(rows.cells[kept], weights[kept], floor, rows.labels[kept], whole, rows.marks[kept])

        self.lowest = self._rung(lowest(sample, floor))
        self.starts = Starts(self.lowest if scores is None else lowest(seen, own_floor), largest, ends)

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
