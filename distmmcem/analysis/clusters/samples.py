"""The rows on the driver from which clusters are merged and fitted again."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from distmmcem.analysis.clusters.grouping import require_rows
from distmmcem.analysis.prediction import finite_block
from distmmcem.common.arrays import Flags, Floats, Integers
from distmmcem.common.progress import current_progress
from distmmcem.engine.first_pass import Wanted, run_first_pass
from distmmcem.engine.rows import Rows
from distmmcem.fitting.fit import Fit
from distmmcem.model.marks import NO_LEVEL, NO_MARKS, Marks

MOST_RESAMPLED = 20_000


@dataclass(frozen=True, eq=False)
class EvenSample:
    """All the rows of a small table. The weights add up to about the table's: Kish's size, for survey weights."""

    cells: Floats
    weights: Floats
    labels: Integers
    marks: Marks = NO_MARKS

    @classmethod
    def of(cls, fit: Fit, rows: Rows, most: int) -> "EvenSample":
        """One pass."""
        current_progress().stage("Drawing a sample")
        table, holes = rows.table, fit.family.models_holes
        with rows._replace(model_encoding=fit.encoding).blocks(holes) as blocks:
            checked = blocks.map(partial(finite_block, tuple(rows.encoding.numeric_labels)))
            found = run_first_pass(checked, table.shape[1], fit.seed, Wanted(holes=holes))
        require_rows(found.total_weight)
        sample = found.sample.scaled(found.kish_factor if fit.settings.weight_kind == "survey" else 1.0).trimmed(most)
        return cls(sample.cells, sample.weigh(sample), sample.labels, sample.marks)

    @property
    def incomplete(self) -> Flags:
        """The rows with a missing or censored cell."""
        codes = self.marks.codes
        lack_levels = codes is not None and (codes == NO_LEVEL).any(axis=1)
        return np.asarray((np.isnan(self.cells) | self.marks.censored).any(axis=1) | lack_levels)

    @property
    def n_resampled(self) -> int:
        return int(np.clip(round(self.weights.sum()), min(len(self.cells), MOST_RESAMPLED), MOST_RESAMPLED))

    def resampled(self, generator: np.random.Generator) -> "EvenSample":
        """With replacement. The weights are how often each row was drawn."""
        counts = generator.multinomial(self.n_resampled, self.weights / self.weights.sum())
        return self._weighted(counts.astype(np.float64))

    def halved(self, generator: np.random.Generator) -> "EvenSample":
        """A random half varies as much as a resample does, and has no repeats for a component to collapse onto.

        A column that would not vary in it brings the rows of its two extremes.
        """
        if (self.weights == np.rint(self.weights)).all():
            weights = generator.binomial(self.weights.astype(np.int64), 0.5).astype(np.float64)
        else:
            weights = self.weights / max(self.weights.mean(), 1) * (generator.random(len(self.weights)) < 0.5)
        drawn = self.cells[weights > 0]
        flat = ~(np.fmax.reduce(drawn, initial=-np.inf) > np.fmin.reduce(drawn, initial=np.inf))
        for column in self.cells.T[flat & ~np.isnan(self.cells).all(axis=0)]:
            ends = [np.nanargmin(column), np.nanargmax(column)]
            weights[ends] = np.maximum(weights[ends], 1)
        return self._weighted(weights)

    def _weighted(self, weights: Floats) -> "EvenSample":
        kept = weights > 0
        return EvenSample(self.cells[kept], weights[kept], self.labels[kept], self.marks[kept])
