"""The search for a good maximum on a sample: diverse candidates, a race, and moves from the winner."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import islice

import numpy as np
from scipy.optimize import linear_sum_assignment

from distmmcem.arrays import Floats, Integers
from distmmcem.engine.survey import Survey
from distmmcem.fitting import moves
from distmmcem.fitting.agglomeration import agglomerate, cut
from distmmcem.fitting.arena import PATIENT, Arena, Pace
from distmmcem.fitting.loop import Run
from distmmcem.fitting.partitions import Cloud, Partition
from distmmcem.fitting.settings import Settings
from distmmcem.kernels.outputs import RowOutputs, describe_rows
from distmmcem.kernels.streams import Purpose, stream_key
from distmmcem.kernels.workspace import Mixture
from distmmcem.model.covariance import MODELS
from distmmcem.model.mstep import Floor
from distmmcem.model.values import Parameters

_SCREENING_ROWS = 2_000
_ODD_ROWS = 300
_AGGLOMERATED_ROWS = 1_000
_PILOT_COMPONENTS = 8
_MOST_CANDIDATES = 30
_MOST_ROUNDS = 6


class Search:
    """`arena` has a few thousand rows. `wider` has the survey's whole sample, if that is more."""

    def __init__(self, settings: Settings, survey: Survey, floor: Floor, seed: int) -> None:
        """`settings` are those of the largest model that will be sought."""
        self._settings, self._survey, self._seed = settings, survey, seed
        sample = survey.sample
        n_rows = max(_SCREENING_ROWS, 10 * settings.n_components * sample.cells.shape[1])
        everything = Arena(sample, sample.weigh(sample), floor, whole=len(sample.cells) == survey.n_rows)
        self.wider = everything if len(sample.cells) > n_rows + _ODD_ROWS else None
        if self.wider is None:
            self._use(everything)
            return
        # An even sample would miss a rare cluster. So the rows that a pilot fit explains worst are all taken,
        # and the rest are sampled evenly and weighted up.
        even = sample.trimmed(n_rows)
        self._use(Arena(even, even.weigh(even), floor, whole=False))
        odd = self._oddest(sample.cells, self._pilot, _ODD_ROWS)
        weights = even.weigh(sample)
        weights[odd] = everything.weights[odd]
        self._use(Arena(sample.only(np.flatnonzero(weights)), weights[weights > 0], floor, whole=False))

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
            starts = list(islice(self._rearranged(leader.result.parameters, generator), n_candidates // 2))
            runs = self.arena.ranked([*self.race([leader], starts, settings), *runs[1:]])
            if runs[0].score.objective - leader.score.objective < 1e-4 * leader.score.n_rows:
                break
        return runs

    def race(self, runs: list[Run], starts: list[Parameters], settings: Settings, pace: Pace = PATIENT) -> list[Run]:
        if settings.n_classes and settings.means_init is None:
            starts = list(map(self._matched_to_labels, starts))
        return self.arena.race([*runs, *(self.arena.enter(start, settings) for start in starts)], pace)

    def is_settled(self, n_components: int) -> bool:
        """Whether the labels leave nothing to search for."""
        return n_components == self._settings.n_classes and bool(self.arena.labels.min() >= 0)

    def generator(self, settings: Settings, round_: int = 0) -> np.random.Generator:
        """Each model has its own numbers, so the order in which threads reach them makes no difference."""
        model = list(MODELS).index(settings.covariance_type)
        key = stream_key(self._seed, Purpose.STARTS)
        return np.random.default_rng([int(key), settings.n_components, model, round_])

    def start_from(self, labels: Integers, settings: Settings) -> Parameters:
        """With the parts that the user has given in place."""
        start = Partition(self.cloud, labels, settings.n_components).parameters(settings.model, self.arena.floor)
        given = {name: getattr(settings, f"{name}_init") for name in ("weights", "means", "covariances")}
        return replace(start, **{name: value for name, value in given.items() if value is not None})

    def first_partitions(self, n_groups: int, generator: np.random.Generator) -> Iterator[Integers]:
        """Around the labelled rows if there are any, else by agglomeration; and for noise, one without outliers."""
        if self._settings.n_classes and self.arena.labels.max() >= 0:
            yield self.cloud.around_labels(self.arena.labels, n_groups, generator)
        else:
            yield self._agglomerated(n_groups)
        if self._settings.noise:
            yield self._without_outliers(n_groups, generator)

    def _agglomerated(self, n_groups: int) -> Integers:
        if n_groups == 1:
            return np.zeros(len(self.arena.cells), np.int64)
        rows, joins = self._hierarchy
        labels = np.full(len(self.arena.cells), -1)
        labels[rows] = cut(joins, min(n_groups, len(rows)))
        return labels

    def grown(self, parameters: Parameters, generator: np.random.Generator) -> Iterator[Parameters]:
        """Endless ways to add a component."""
        n_components, odd = len(parameters.weights), None
        while True:
            g = int(generator.choice(n_components, p=parameters.weights / parameters.weights.sum()))
            kind = generator.random()
            if kind < 0.35:
                yield moves.split(parameters, g, self.cloud.scale, axis=int(generator.geometric(0.6)) - 1)
            elif kind < 0.5:
                yield moves.peel(parameters, g)
            else:
                if odd is None:
                    odd = self._oddest(self.arena.cells, parameters, max(1, len(self.arena.cells) // 20))
                row = generator.choice(odd) if kind < 0.8 else generator.integers(len(self.arena.cells))
                yield moves.add(parameters, self._filled[row], 0.2 / n_components)

    def _rearranged(self, parameters: Parameters, generator: np.random.Generator) -> Iterator[Parameters]:
        """Two components joined, and a new one elsewhere."""
        ways = [self.grown(smaller, generator) for smaller in moves.merges(parameters, 3)]
        while True:
            yield from map(next, ways)

    def _partitions(self, n_groups: int, generator: np.random.Generator) -> Iterator[Integers]:
        yield from self.first_partitions(n_groups, generator)
        while n_groups > 1:
            if self._settings.noise:
                yield self._without_outliers(n_groups, generator)
            yield self.cloud.k_means(n_groups, generator)
            yield self.cloud.around_random_rows(n_groups, generator)
            yield self.cloud.around_random_rows(n_groups, generator)

    def _without_outliers(self, n_groups: int, generator: np.random.Generator) -> Integers:
        rows, cloud = self._inliers
        labels = np.full(len(self.arena.cells), -1)
        labels[rows] = cloud.k_means(n_groups, generator)
        return labels

    def _matched_to_labels(self, start: Parameters) -> Parameters:
        """In the order that best explains the labelled rows."""
        known, size = self.arena.labels >= 0, len(start.weights)
        posteriors = _describe(self.arena.cells[known], start, posteriors=True).posteriors
        agreement = (self.arena.labels[known] == np.arange(size)[:, None]) @ posteriors
        return start.reordered(linear_sum_assignment(agreement.round(6), maximize=True)[1])

    def _affordable(self, settings: Settings, most: int) -> int:
        n_rows, n_columns = self.arena.cells.shape
        work = n_rows * settings.n_components * (n_columns + 4) * (8 if settings.model.diagonal else n_columns + 4)
        return int(np.clip(3e8 / work, 3, most))

    def _use(self, arena: Arena) -> None:
        self.arena = arena
        self.cloud = Cloud(arena.cells, arena.weights, self._survey.lowest, self._survey.highest)

    @cached_property
    def _pilot(self) -> Parameters:
        """A quick fit that does not depend on what is sought, nor on the columns' units."""
        n_rows, n_columns = self.arena.cells.shape
        size = int(np.clip(n_rows // (10 * n_columns), 1, _PILOT_COMPONENTS))
        settings = self._settings.plain(size, "EEE" if n_columns <= 100 else "EEI")
        labels = self.cloud.k_means(size, self.generator(settings, round_=1))
        start = Partition(self.cloud, labels, size).parameters(settings.model, self.arena.floor)
        return self.arena.advance(self.arena.enter(start, settings), 10).result.parameters

    @cached_property
    def _inliers(self) -> tuple[Integers, Cloud]:
        """The rows that one Gaussian keeps from the noise, and at least half of all."""
        arena, backdrop = self.arena, self._settings.backdrop
        assert backdrop is not None
        settings = replace(self._settings.plain(1, "VVI"), noise=True, backdrop=replace(backdrop, n_classes=0))
        start = Partition(self.cloud, self._agglomerated(1), 1).parameters(settings.model, arena.floor)
        fitted = arena.advance(arena.enter(start, settings), 20).result.parameters
        noisiness = describe_rows(arena.cells, Mixture.of(fitted, True), posteriors=True).posteriors[:, -1].round(6)
        rows = np.flatnonzero(noisiness <= max(0.5, np.median(noisiness)))
        return rows, Cloud(arena.cells[rows], arena.weights[rows], self._survey.lowest, self._survey.highest)

    @cached_property
    def _filled(self) -> Floats:
        cells = self.arena.cells
        return _describe(cells, self._pilot, fill=True).filled if np.isnan(cells).any() else cells

    @cached_property
    def _hierarchy(self) -> tuple[Integers, Integers]:
        n_rows = len(self.arena.cells)
        rows = np.arange(n_rows)
        if n_rows > _AGGLOMERATED_ROWS:
            generator = np.random.default_rng(stream_key(self._seed, Purpose.STARTS, 1))
            rows = np.sort(generator.choice(n_rows, _AGGLOMERATED_ROWS, replace=False))
        return rows, agglomerate(self.cloud.as_points(self._filled[rows]))

    def _oddest(self, cells: Floats, parameters: Parameters, count: int) -> Integers:
        """The rows of least density, allowing for the number and the units of their observed cells."""
        observed = ~np.isnan(cells)
        log_density = _describe(cells, parameters).log_density + observed @ np.log(self.cloud.scale)
        n_observed = observed.sum(axis=1)
        excess = log_density - n_observed * np.median((log_density / np.maximum(n_observed, 1))[n_observed > 0])
        return np.sort(np.argsort(excess.round(5), kind="stable")[:count])


def _describe(cells: Floats, parameters: Parameters, **wanted: bool) -> RowOutputs:
    """By the Gaussians alone."""
    gaussians = Parameters(parameters.weights, parameters.means, parameters.covariances)
    return describe_rows(cells, Mixture.of(gaussians, diagonal_model=True), **wanted)


def _canonical(labels: Integers) -> Integers:
    """Each row's label as the position of its group's first row, so that renaming groups changes nothing."""
    _, firsts, groups = np.unique(labels, return_index=True, return_inverse=True)
    return firsts[groups]
