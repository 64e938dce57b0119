"""The search for a good maximum on a sample: diverse candidates, a race, and split and merge from the winner."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import islice

import numpy as np
from scipy.optimize import linear_sum_assignment

from distmmcem.common.arrays import Floats, Integers
from distmmcem.engine.first_pass import FirstPass
from distmmcem.fitting.run import Run, mixture_of
from distmmcem.fitting.settings import Settings
from distmmcem.kernels.outputs import RowOutputs, describe_rows
from distmmcem.kernels.simd.streams import Purpose, stream_key
from distmmcem.kernels.workspace import Mixture
from distmmcem.model.covariance import MODELS
from distmmcem.model.family import Family
from distmmcem.model.floor import Floor
from distmmcem.model.marks import Marks
from distmmcem.model.parameters import Parameters
from distmmcem.model.terms.categorical import TABLE, Categorical
from distmmcem.model.terms.noise import Noise
from distmmcem.search import split_merge
from distmmcem.search.agglomeration import agglomerate, cut
from distmmcem.search.partitions import Partition, Points
from distmmcem.search.racing import TO_CONVERGENCE, Budget, race, ranked
from distmmcem.search.subsample import Subsample

_SCREENING_ROWS = 2_000
_ODD_ROWS = 300
_AGGLOMERATED_ROWS = 1_000
_PILOT_COMPONENTS = 8
_MOST_CANDIDATES = 30
_MOST_ROUNDS = 6


class Search:
    """`rows` are a few thousand. `wider` is the first pass's whole sample, if that is more."""

    def __init__(self, settings: Settings, first_pass: FirstPass, floor: Floor, seed: int) -> None:
        """`settings` are those of the largest model that will be sought."""
        self._settings, self._first_pass, self._seed = settings, first_pass, seed
        self._noise, self._categorical = settings.family.find(Noise), settings.family.find(Categorical)
        self.sample = sample = (settings.init == "complete_cases" and first_pass.complete) or first_pass.sample
        self.collapsed: dict[Family, Run] = {}
        """For each model, the best of its candidates that collapsed."""
        self.candidates: dict[Family, list[Run]] = {}
        """What `best` last found for each."""
        n_rows = max(_SCREENING_ROWS, 10 * settings.n_components * sample.cells.shape[1])
        everything = Subsample.of(sample, floor, whole=len(sample.cells) == first_pass.n_rows)
        self.wider = everything if len(sample.cells) > n_rows + _ODD_ROWS else None
        if self.wider is None:
            self._use(everything)
            return
        # An even sample would miss a rare cluster. So the rows that a pilot fit explains worst are all taken,
        # and the rest are sampled evenly and weighted up.
        even = sample.trimmed(n_rows)
        self._use(Subsample.of(even, floor))
        odd = self._oddest(sample.cells, self._pilot, _ODD_ROWS)
        weights = even.weigh(sample)
        weights[odd] = everything.weights[odd]
        kept = np.flatnonzero(weights)
        self._use(Subsample(sample.cells[kept], weights[kept], floor, sample.labels[kept], marks=sample.marks[kept]))

    def best(self, settings: Settings, known: Run | None = None, most: int = _MOST_CANDIDATES) -> list[Run]:
        """Candidates for one model, the best first."""
        generator = self.generator(settings)
        n_candidates = self._affordable(settings, most) if isinstance(settings.n_init, str) else settings.n_init
        n_candidates = 1 if self.is_settled(settings.n_components) else n_candidates
        partitions = islice(self._partitions(settings.n_components, generator), n_candidates)
        distinct = {_canonical(labels).tobytes(): labels for labels in partitions}
        starts = [self.start_from(labels, settings) for labels in distinct.values()]
        runs = self.race([] if known is None else [known], starts, settings)
        for _ in range(_MOST_ROUNDS if settings.n_components > 1 and n_candidates > 2 else 0):
            leader = runs[0]
            starts = list(islice(self._split_and_merged(leader.result.parameters, generator), n_candidates // 2))
            runs = ranked(self.rows, [*self.race([leader], starts, settings), *runs[1:]])
            if runs[0].score.objective - leader.score.objective < 1e-4 * leader.score.n_rows:
                break
        self.candidates[settings.family] = runs
        return runs

    def race(
        self, runs: list[Run], starts: list[Parameters], settings: Settings, budget: Budget = TO_CONVERGENCE
    ) -> list[Run]:
        entries = [self.rows.run_from(self.matched_to_labels(start, settings), settings) for start in starts]
        runs = race(self.rows, [*runs, *entries], budget)
        if collapsed := [run for run in (*runs, self.collapsed.get(settings.family)) if run and run.result.degenerate]:
            self.collapsed[settings.family] = max(collapsed, key=lambda run: run.score.objective)
        return runs

    def is_settled(self, n_components: int) -> bool:
        """Whether the labels leave nothing to search for."""
        return n_components == self._settings.family.n_classes and bool(self.rows.labels.min() >= 0)

    def generator(self, settings: Settings, round_: int = 0) -> np.random.Generator:
        """Each model has its own numbers, so the order in which threads reach them makes no difference."""
        model = list(MODELS).index(settings.covariance_type)
        key = stream_key(self._seed, Purpose.STARTS)
        return np.random.default_rng([int(key), settings.n_components, model, round_])

    def start_from(self, labels: Integers, settings: Settings) -> Parameters:
        """With the parts that the user has given in place."""
        partition = Partition(self.points, labels, settings.n_components)
        start = replace(partition.parameters(settings.family.covariance, self.rows.floor), tables=partition.tables)
        if settings.family.keeps_order:  # its term puts them in place, in the order that suits
            start = settings.family.completed(start)
        return Parameters(
            start.weights if settings.weights_init is None else settings.weights_init,
            start.means if settings.means_init is None else settings.means_init,
            start.covariances if settings.covariances_init is None else settings.covariances_init,
            partition.tables if settings.family.find(Categorical) else {},
        )

    def first_partitions(self, n_groups: int, generator: np.random.Generator) -> Iterator[Integers]:
        """Around the labelled rows if there are any, else by agglomeration; and for noise, one without outliers."""
        if self._settings.family.n_classes and self.rows.labels.max() >= 0:
            yield self.points.around_labels(self.rows.labels, n_groups, generator)
        else:
            yield self._agglomerated(n_groups)
        if self._noise:
            yield self._without_outliers(n_groups, generator)

    def _agglomerated(self, n_groups: int) -> Integers:
        if n_groups == 1:
            return np.zeros(len(self.rows.cells), np.int64)
        chosen, joins = self._hierarchy
        labels = np.full(len(self.rows.cells), -1)
        labels[chosen] = cut(joins, min(n_groups, len(chosen)))
        return labels

    def grown(self, parameters: Parameters, generator: np.random.Generator) -> Iterator[Parameters]:
        """Endless ways to add a component."""
        n_components, odd = len(parameters.weights), None
        while True:
            g = int(generator.choice(n_components, p=parameters.weights / parameters.weights.sum()))
            kind = generator.random()
            if kind < 0.35:
                yield split_merge.split(parameters, g, self.points.scale, axis=int(generator.geometric(0.6)) - 1)
            elif kind < 0.5:
                yield split_merge.peel(parameters, g)
            else:
                if odd is None:
                    odd = self._oddest(self.rows.cells, parameters, max(1, len(self.rows.cells) // 20))
                row = generator.choice(odd) if kind < 0.8 else generator.integers(len(self.rows.cells))
                yield split_merge.add(parameters, self._filled[row], 0.2 / n_components, self._tables_near(int(row)))

    def _tables_near(self, row: int) -> dict[str, Floats]:
        alone = self.rows.weights.mean() * (np.arange(len(self.rows.cells)) == row)
        return {TABLE: self.points.level_shares(alone[None])} if self._categorical else {}

    def _split_and_merged(self, parameters: Parameters, generator: np.random.Generator) -> Iterator[Parameters]:
        """Two components joined, and a new one elsewhere."""
        ways = [self.grown(smaller, generator) for smaller in split_merge.merges(parameters, 3)]
        while True:
            yield from map(next, ways)

    def _partitions(self, n_groups: int, generator: np.random.Generator) -> Iterator[Integers]:
        yield from self.first_partitions(n_groups, generator)
        while n_groups > 1:
            if self._noise:
                yield self._without_outliers(n_groups, generator)
            yield self.points.k_means(n_groups, generator)
            yield self.points.around_random_rows(n_groups, generator)
            yield self.points.around_random_rows(n_groups, generator)

    def _without_outliers(self, n_groups: int, generator: np.random.Generator) -> Integers:
        inliers, points = self._inliers
        labels = np.full(len(self.rows.cells), -1)
        labels[inliers] = points.k_means(n_groups, generator)
        return labels

    def matched_to_labels(self, start: Parameters, settings: Settings) -> Parameters:
        """In the order that best explains the labelled rows."""
        if not settings.family.n_classes or settings.means_init is not None:
            return start
        known, size = self.rows.labels >= 0, len(start.weights)
        posteriors = self._posteriors(self.rows.cells[known], self.rows.marks[known], start)
        agreement = (self.rows.labels[known] == np.arange(size)[:, None]) @ posteriors
        return start.reordered(linear_sum_assignment(agreement.round(6), maximize=True)[1])

    def _posteriors(self, cells: Floats, marks: Marks, start: Parameters) -> Floats:
        """By the Gaussians and any levels."""
        size, terms = len(start.weights), [self._categorical] if self._categorical else []
        tables = {name: table[:size] for name, table in start.tables.items()}
        family = self._settings.for_model("VVI", size, *terms).family
        mixture = mixture_of(family, Parameters(start.weights, start.means, start.covariances, tables))
        return describe_rows(cells, mixture, posteriors=True, marks=marks).posteriors

    def _affordable(self, settings: Settings, most: int) -> int:
        n_rows, n_columns = self.rows.cells.shape
        work = (
            n_rows
            * settings.n_components
            * (n_columns + 4)
            * (8 if settings.family.covariance.diagonal else n_columns + 4)
        )
        return int(np.clip(3e8 / work, 3, most))

    def _use(self, rows: Subsample) -> None:
        self.rows = rows
        codes, found = rows.marks.codes, self._first_pass
        indicators = (
            None if codes is None or not self._categorical else self._settings.family.encoding(()).indicators(codes)
        )
        self.points = Points(rows.cells, rows.weights, found.lowest, found.highest, indicators)

    @cached_property
    def _pilot(self) -> Parameters:
        """A quick fit that does not depend on what is sought, nor on the columns' units."""
        n_rows, n_columns = self.rows.cells.shape
        if n_columns == 0:
            return Parameters(np.ones(1), np.empty((1, 0)), np.empty((1, 0, 0)))
        size = int(np.clip(n_rows // (10 * n_columns), 1, _PILOT_COMPONENTS))
        settings = self._settings.for_model("EEE" if n_columns <= 100 else "EEI", size)
        labels = self.points.k_means(size, self.generator(settings, round_=1))
        start = Partition(self.points, labels, size).parameters(settings.family.covariance, self.rows.floor)
        return self.rows.advance(self.rows.run_from(start, settings), 10).result.parameters

    @cached_property
    def _inliers(self) -> tuple[Integers, Points]:
        """The rows that one Gaussian keeps from the noise, and at least half of all."""
        assert self._noise is not None
        rows, settings = self.rows, self._settings.for_model("VVI", 1, self._noise)
        start = Partition(self.points, self._agglomerated(1), 1).parameters(settings.family.covariance, rows.floor)
        fitted = mixture_of(settings.family, rows.advance(rows.run_from(start, settings), 20).result.parameters)
        noisiness = describe_rows(rows.cells, fitted, posteriors=True).posteriors[:, -1].round(6)
        kept = np.flatnonzero(noisiness <= max(0.5, np.median(noisiness)))
        return kept, Points(rows.cells[kept], rows.weights[kept], self._first_pass.lowest, self._first_pass.highest)

    @cached_property
    def _filled(self) -> Floats:
        cells = self.rows.cells
        return _describe(cells, self._pilot, fill=True).filled if np.isnan(cells).any() else cells

    @cached_property
    def _hierarchy(self) -> tuple[Integers, Integers]:
        n_rows = len(self.rows.cells)
        rows = np.arange(n_rows)
        if n_rows > _AGGLOMERATED_ROWS:
            generator = np.random.default_rng(stream_key(self._seed, Purpose.STARTS, 1))
            rows = np.sort(generator.choice(n_rows, _AGGLOMERATED_ROWS, replace=False))
        levels = self.points.coordinates[rows, self.rows.cells.shape[1] :]
        return rows, agglomerate(np.hstack([self.points.place(self._filled[rows]), levels]))

    def _oddest(self, cells: Floats, parameters: Parameters, count: int) -> Integers:
        """The rows of least density, allowing for the number and the units of their observed cells."""
        observed = ~np.isnan(cells)
        log_density = _describe(cells, parameters).log_density + observed @ np.log(self.points.scale)
        n_observed = observed.sum(axis=1)
        per_cell = (log_density / np.maximum(n_observed, 1))[n_observed > 0]
        excess = log_density - n_observed * (np.median(per_cell) if len(per_cell) else 0.0)
        return np.sort(np.argsort(excess.round(5), kind="stable")[:count])


def _describe(cells: Floats, parameters: Parameters, fill: bool = False) -> RowOutputs:
    """By the Gaussians alone."""
    gaussians = Parameters(parameters.weights, parameters.means, parameters.covariances)
    return describe_rows(cells, Mixture.of(gaussians, diagonal_model=True), fill=fill)


def _canonical(labels: Integers) -> Integers:
    """Each row's label as the position of its group's first row, so that renaming groups changes nothing."""
    _, firsts, groups = np.unique(labels, return_index=True, return_inverse=True)
    return firsts[groups]
