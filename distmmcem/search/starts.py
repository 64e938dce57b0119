"""Where EM may begin on a sample: partitions of its rows, and the starts that they give."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.optimize import linear_sum_assignment

from distmmcem.common.arrays import Floats, Integers
from distmmcem.fitting.run import Run
from distmmcem.fitting.settings import Settings
from distmmcem.kernels.posteriors import RowOutputs
from distmmcem.kernels.simd.streams import Purpose, stream_key
from distmmcem.model import split_merge
from distmmcem.model.covariance import MODELS
from distmmcem.model.marks import NO_MARKS, Marks
from distmmcem.model.parameters import Parameters
from distmmcem.model.partition import Partition
from distmmcem.model.terms.base import Term
from distmmcem.model.terms.categorical import TABLE, Categorical
from distmmcem.model.terms.noise import Noise
from distmmcem.search.agglomeration import agglomerate, cut
from distmmcem.search.directions import is_wide
from distmmcem.search.partitions import Points
from distmmcem.search.samples import Subsample

NO_SEED = 0
"""In place of the user's seed, for all that must be the same for every seed."""
_AGGLOMERATED_ROWS = 1_000
_PILOT_COMPONENTS = 8


def generator_for(settings: Settings, seed: int, round_: int) -> np.random.Generator:
    """Each model and each round has its own numbers, so the order in which threads reach them makes no difference."""
    model, key = list(MODELS).index(settings.covariance_type), stream_key(seed, Purpose.STARTS)
    return np.random.default_rng([int(key), settings.n_components, model, round_])


class Starts:
    def __init__(self, rows: Subsample, settings: Settings, ends: Floats) -> None:
        """Of the `settings`, the terms and any given start matter. `ends` are the table's extremes, (2, d)."""
        self.rows, self.settings, self.ends = rows, settings, ends
        self._noise, self._categorical = settings.family.find(Noise), settings.family.find(Categorical)
        codes = rows.marks.codes if self._categorical else None
        indicators = None if codes is None else settings.family.encoding(()).indicators(codes)
        self.points = Points(rows.cells, rows.weights, ends[0], ends[1], indicators)

    def is_settled(self, n_components: int) -> bool:
        """Whether the labels leave nothing to search for."""
        return n_components == self.settings.family.n_classes and bool(self.rows.labels.min() >= 0)

    def first_partitions(self, n_groups: int, generator: np.random.Generator) -> Iterator[Integers]:
        """Around the labelled rows if there are any, else by agglomeration; and for noise, one without outliers."""
        if self.settings.family.n_classes and self.rows.labels.max() >= 0:
            yield self.points.around_labels(self.rows.labels, n_groups, generator)
        else:
            yield self._agglomerated(n_groups)
        if self._noise:
            yield self._without_outliers(n_groups, generator)

    def partitions(self, n_groups: int, generator: np.random.Generator) -> Iterator[Integers]:
        """The one by any given means; or else the first ones, and then endless random ones."""
        if (means := self.settings.means_init) is not None:
            yield self.points.nearest(self.points.place(means))
            return
        yield from self.first_partitions(n_groups, generator)
        while n_groups > 1:
            if self._noise:
                yield self._without_outliers(n_groups, generator)
            yield self.points.k_means(n_groups, generator)
            yield self.points.around_random_rows(n_groups, generator)
            yield self.points.around_random_rows(n_groups, generator)

    def from_partition(self, labels: Integers, settings: Settings) -> Parameters:
        """With the parts that the user has given in place."""
        size = settings.n_components
        start = settings.component.start(Partition(self.points.standardised, labels, size), self.rows.floor)
        tables = {TABLE: self.points.shares_in(labels, size)} if settings.family.find(Categorical) else {}
        start = replace(start, tables=tables)
        if settings.family.keeps_order:  # its term puts them in place, in the order that suits
            start = settings.family.completed(start)
        return self.settings.overriding(replace(start, proportions=start.weights, tables=tables))

    def grown(self, parameters: Parameters, generator: np.random.Generator) -> Iterator[Parameters]:
        """Endless random ways to add a component: by a split, as a halo, at an odd row or at any."""
        n_components, odd, component = len(parameters.weights), None, self.settings.component
        while True:
            g = int(generator.choice(n_components, p=parameters.weights / parameters.weights.sum()))
            kind = generator.random()
            if kind < 0.35:
                yield component.split(parameters, g, self.points.scale, axis=int(generator.geometric(0.6)) - 1)
            elif kind < 0.5:
                yield split_merge.peel(parameters, g)
            else:
                if odd is None:
                    odd = self.oddest(self.rows.cells, parameters, max(1, len(self.rows.cells) // 20))
                row = generator.choice(odd) if kind < 0.8 else generator.integers(len(self.rows.cells))
                yield split_merge.add(parameters, self._filled[row], 0.2 / n_components, self._tables_near(int(row)))

    def shrunk(self, parameters: Parameters, count: int) -> list[Parameters]:
        """The `count` merges that lose the least."""
        pairs, unions = self.settings.component.unions(parameters, count)
        return [
            split_merge.replaced(parameters, pair, unions.reordered(np.array([k])))
            for k, pair in enumerate(pairs.tolist())
        ]

    def matched_to_labels(self, start: Parameters, settings: Settings) -> Parameters:
        """In the order that best explains the labelled rows."""
        if not settings.family.n_classes or settings.means_init is not None:
            return start
        known, size = self.rows.labels >= 0, len(start.weights)
        posteriors = self._describe(start, self.rows.cells[known], self.rows.marks[known]).posteriors
        agreement = (self.rows.labels[known] == np.arange(size)[:, None]) @ posteriors
        return start.reordered(linear_sum_assignment(agreement.round(6), maximize=True)[1])

    def oddest(self, cells: Floats, parameters: Parameters, count: int) -> Integers:
        """The rows of least density, allowing for the number and the units of their observed cells."""
        observed = ~np.isnan(cells)
        log_density = self._describe(parameters, cells).log_density + observed @ np.log(self.points.scale)
        n_observed = observed.sum(axis=1)
        per_cell = (log_density / np.maximum(n_observed, 1))[n_observed > 0]
        excess = log_density - n_observed * (np.median(per_cell) if len(per_cell) else 0.0)
        return np.sort(np.argsort(excess.round(5), kind="stable")[:count])

    @cached_property
    def pilot(self) -> Parameters:
        """A quick fit that does not depend on what is sought, nor on the columns' units."""
        n_rows, n_columns = self.rows.cells.shape
        if n_columns == 0:
            return split_merge.without_columns()
        size = int(np.clip(n_rows // (10 * n_columns), 1, _PILOT_COMPONENTS))
        settings = self.settings.for_model("EEI" if is_wide(n_columns) else "EEE", size)
        labels = self.points.k_means(size, generator_for(settings, NO_SEED, 1))
        return self.plain_fit(labels, settings, 10).result.parameters

    def plain_fit(self, labels: Integers, settings: Settings, n_passes: int) -> Run:
        """Whatever start the user has given."""
        partition = Partition(self.points.standardised, labels, settings.n_components)
        start = settings.component.start(partition, self.rows.floor)
        return self.rows.advance(self.rows.run_from(start, settings), n_passes)

    def _describe(
        self, parameters: Parameters, cells: Floats, marks: Marks = NO_MARKS, fill: bool = False
    ) -> RowOutputs:
        """By the Gaussians, and by any levels in the `marks`."""
        terms: list[Term] = [self._categorical] if self._categorical and marks.codes is not None else []
        component = self.settings.for_model("VVI", len(parameters.weights), *terms).component
        return component.describe(split_merge.of_gaussians(parameters), cells, fill=fill, marks=marks)

    def _tables_near(self, row: int) -> dict[str, Floats]:
        alone = self.rows.weights.mean() * (np.arange(len(self.rows.cells)) == row)
        return {TABLE: self.points.level_shares(alone[None])} if self._categorical else {}

    def _agglomerated(self, n_groups: int) -> Integers:
        if n_groups == 1:
            return np.zeros(len(self.rows.cells), np.int64)
        chosen, joins = self._hierarchy
        labels = np.full(len(self.rows.cells), -1)
        labels[chosen] = cut(joins, min(n_groups, len(chosen)))
        return labels

    def _without_outliers(self, n_groups: int, generator: np.random.Generator) -> Integers:
        inliers, points = self._inliers
        labels = np.full(len(self.rows.cells), -1)
        labels[inliers] = points.k_means(n_groups, generator)
        return labels

    @cached_property
    def _inliers(self) -> tuple[Integers, Points]:
        """The rows that one Gaussian keeps from the noise, and at least half of all."""
        assert self._noise is not None
        rows, settings = self.rows, self.settings.for_model("VVI", 1, self._noise)
        fitted = self.plain_fit(self._agglomerated(1), settings, 20).result.parameters
        noisiness = settings.component.describe(fitted, rows.cells).posteriors[:, -1].round(6)
        kept = np.flatnonzero(noisiness <= max(0.5, np.median(noisiness)))
        return kept, Points(rows.cells[kept], rows.weights[kept], self.ends[0], self.ends[1])

    @cached_property
    def _filled(self) -> Floats:
        cells = self.rows.cells
        return self._describe(self.pilot, cells, fill=True).filled if np.isnan(cells).any() else cells

    @cached_property
    def _hierarchy(self) -> tuple[Integers, Integers]:
        n_rows = len(self.rows.cells)
        rows = np.arange(n_rows)
        if n_rows > _AGGLOMERATED_ROWS:
            generator = np.random.default_rng(stream_key(NO_SEED, Purpose.STARTS, 1))
            rows = np.sort(generator.choice(n_rows, _AGGLOMERATED_ROWS, replace=False))
        levels = self.points.coordinates[rows, self.rows.cells.shape[1] :]
        return rows, agglomerate(np.hstack([self.points.place(self._filled[rows]), levels]))
