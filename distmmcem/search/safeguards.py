"""What `resolution="auto"` does where plain maximum likelihood is not sound, and how that is told.

The likelihood is unbounded on ties and on exact relations: the remedy is the `Resolution` term, for all the models
that are compared. A component's regressions go wild where few rows determine them: the remedy is the `WeakPrior`,
for that model alone.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property
from itertools import compress

import numpy as np

from distmmcem.common.arrays import Floats
from distmmcem.engine.sample import Sample
from distmmcem.fitting.preparation import PreparedTable
from distmmcem.fitting.run import Run, mixture_of
from distmmcem.fitting.settings import Settings
from distmmcem.kernels.outputs import describe_rows
from distmmcem.model.dense import invert_all
from distmmcem.model.parameters import Parameters
from distmmcem.model.terms.base import Term
from distmmcem.model.terms.prior import Prior
from distmmcem.model.terms.resolution import Resolution
from distmmcem.model.terms.weak_prior import WeakPrior
from distmmcem.search.partitions import Partition, Points
from distmmcem.search.relations import Relation, find_relations
from distmmcem.search.spurious import find_twins
from distmmcem.search.steps import find_step, fine_steps, tally, widest_step
from distmmcem.search.subsample import Subsample

_FEW_ROWS = 2_000
_FEW_PASSES = 6
_MOST_WIDTH = 100  # beyond which one Gaussian on sparse rows is too slow to be worth it for the relations
_CLEAR_GAIN = 4.0  # in a criterion
_REACH = 0.5  # ranges beyond the observed range
_PRIOR_SHARE = 0.25  # of one Gaussian's covariance


class RestsOnTiesError(Exception):
    """The search must begin again, with the resolution."""


class Safeguards:
    def __init__(self, table: PreparedTable, settings: Settings, alone: bool) -> None:
        """`settings` have seen the data. They are `alone` unless they are one model of a grid."""
        self._table, self._settings, self._alone = table, settings, alone
        self._sample, self._spreads = table.first_pass.sample, table.floor.spreads
        self.enabled = settings.family.find(Resolution) is None and not table.checkpoint.is_version_1
        self.enabled &= len(self._spreads) > 0

    # Ties

    def with_resolution(self, settings: Settings) -> Settings:
        return settings.adding(self._resolution)

    def is_unbounded(self, settings: Settings) -> bool:
        """Whether every fit of this model must collapse."""
        can_collapse = not (settings.family.covariance.diagonal or settings.family.find(Prior))
        return self._is_plain(settings) and can_collapse and any(relation.exact for relation in self.relations)

    def has_ties(self, settings: Settings) -> bool:
        """On which a plain fit could collapse."""
        return self._is_plain(settings) and bool(self._resolution.steps.any())

    def has_heap(self, parameters: Parameters) -> bool:
        """Of a fit with the resolution: whether a component is about as narrow as that allows."""
        return bool(self._narrow(parameters, 0.5).any())

    def rests_on_ties(self, run: Run) -> bool:
        """Whether a component is narrower than rounding alone would make it, and far narrower than the table."""
        return self._is_plain(run.settings) and bool(self._narrow(run.result.parameters, 1.0).any())

    def collapsed_on_ties(self, run: Run, n_rows: float) -> bool:
        """On more rows than would lie in a plane by chance."""
        parameters = run.result.parameters
        many = parameters.weights * n_rows >= 2 * (parameters.means.shape[1] + 1)
        return self._is_plain(run.settings) and bool((self._narrow(parameters, 1.0).any(axis=1) & many).any())

    def has_twins_for_ties(self, run: Run, collapsed: Run | None, n_rows: float) -> bool:
        """Whether it spends a component on nothing, where one that does something collapses."""
        return bool(collapsed and find_twins(run.result.parameters) and self.collapsed_on_ties(collapsed, n_rows))

    def is_beaten_by_heap(
        self, leader: Run, collapsed: Iterable[Run], rows: Subsample, criterion: Callable[[Run], float]
    ) -> bool:
        """Whether the sound `leader` only leads because fits with a component on a real heap have collapsed."""

        def bounded(run: Run) -> Run:
            return rows.advance(rows.run_from(self._widened(run), self.with_resolution(run.settings)), _FEW_PASSES)

        heaps = [run for run in collapsed if self.collapsed_on_ties(run, rows.size)]
        to_beat = criterion(bounded(leader)) - _CLEAR_GAIN * rows.unit if heaps else 0.0
        return any(
            criterion(run) < to_beat and not rows.flaw(run) and self.has_heap(run.result.parameters)
            for run in map(bounded, heaps)
        )

    @cached_property
    def relations(self) -> list[Relation]:
        def covariance() -> Floats | None:
            cells = self._exact
            affordable = 0 < cells.shape[1] <= _MOST_WIDTH and 0 < np.isnan(cells).mean() < 0.5
            return self._one_gaussian(25).covariances[0] if affordable else None

        return find_relations(self._exact, self._spreads, covariance)

    # Wild conditionals

    def can_take_prior(self, settings: Settings) -> bool:
        return self.enabled and not settings.family.find(Prior) and self._next_count(settings) is not None

    def with_weak_prior(self, settings: Settings) -> Settings:
        """Or with a stronger one, if it has one."""
        count = self._next_count(settings)
        assert count is not None
        return settings.adding(WeakPrior(count, count * _PRIOR_SHARE * self._regular_gaussian.covariances[0]))

    def softened(self, parameters: Parameters) -> Parameters:
        """A start from a fit that may have collapsed, or have spread without limit in a column that it lacks."""
        whole = self._regular_gaussian.covariances[0]
        scales = np.minimum(1, np.sqrt(100 * whole.diagonal() / parameters.covariances.diagonal(0, 1, 2)))
        capped = parameters.covariances * scales[:, :, None] * scales[:, None, :]
        return replace(parameters, covariances=capped + 0.1 * _PRIOR_SHARE * whole)

    def is_wild(self, run: Run) -> bool:
        """Whether it fills the sample's holes with values far outside their columns, where one Gaussian does not."""
        if not (self.can_take_prior(run.settings) and len(self._incomplete.cells)):
            return False
        mixture = mixture_of(run.settings.family, run.result.parameters)
        cells, marks = self._incomplete.cells, self._incomplete.marks
        rows = describe_rows(cells, mixture, fill=True, deviations=True, marks=marks)
        if (
            rows.deviations * np.isnan(cells) > 2 * (self._table.first_pass.highest - self._table.first_pass.lowest)
        ).any():
            return True
        excess = self._excess(rows.filled)
        return bool(excess.max() > _REACH and (excess - self._excess_of_one_gaussian).max() > _REACH)

    def _is_plain(self, settings: Settings) -> bool:
        held = "covariances" in settings.family.options().get("fixed", ())
        return self.enabled and settings.family.find(Resolution) is None and not held

    def _narrow(self, parameters: Parameters, share: float) -> np.ndarray:
        """(G, d): whether rounding accounts for more than this `share` of a variance, given the other columns."""
        variances = 1 / invert_all(parameters.covariances)[0].diagonal(0, 1, 2)
        centred = parameters.means - np.average(parameters.means, axis=0, weights=parameters.weights)
        overall = parameters.average_covariance.diagonal() + np.average(centred**2, axis=0, weights=parameters.weights)
        steps = self._resolution.steps
        narrow: np.ndarray = (share * variances < steps**2 / 12) & (variances < 0.25 * overall)
        # A tight cluster of finer values than the rest of its column is no tie.
        for g, j in np.argwhere(narrow & ~self._related).tolist():
            mean, reach = parameters.means[g, j], 2 * np.sqrt(parameters.covariances[g, j, j])
            n_levels = np.diff(np.searchsorted(self._levels[j], [mean - reach, mean + reach])).item()
            narrow[g, j] = n_levels <= 3 + 8 * reach / steps[j]
        return narrow

    @cached_property
    def _levels(self) -> list[Floats]:
        return [tally(values, np.ones(len(values)))[0] for values in self._exact.T]

    @cached_property
    def _related(self) -> np.ndarray:
        columns = [j for each in self.relations if each.exact for j in (each.column, *each.others)]
        return np.isin(np.arange(len(self._spreads)), columns)

    def _widened(self, run: Run) -> Parameters:
        parameters, rounding = run.result.parameters, np.diag(self._resolution.steps**2 / 12)
        return replace(parameters, covariances=parameters.covariances + rounding)

    @cached_property
    def _resolution(self) -> Resolution:
        sample, frequencies = self._sample, self._settings.weight_kind == "frequency"
        counts = sample.weights if frequencies and self._table.first_pass.whole_weights else np.ones(len(sample.cells))
        fine = fine_steps(self._spreads, self._table.first_pass.highest - self._table.first_pass.lowest)
        steps = np.array([find_step(values, counts, each) for values, each in zip(self._exact.T, fine, strict=True)])
        if (scales := self._table.rows.encoding.scales) is not None:
            for j, scale in compress(enumerate(scales), scales.bent):
                steps[j] = max(steps[j], widest_step(self._exact[:, j] + self._table.origin[j], counts, scale))
        if self._alone and len(self._table.first_pass.distinct) <= self._settings.n_components:
            # With a component for each distinct row, those are heaps, unless three or more lie on a scale.
            gaps = list(map(np.diff, self._levels))
            on_scale = [len(each) > 1 and np.ptp(each) < 0.02 * each.min() for each in gaps]
            steps = np.where(on_scale, steps, fine * (steps > 0))
        return Resolution("auto", np.where(self._related & (steps == 0), fine, steps))

    def _next_count(self, settings: Settings) -> float | None:
        """Of imaginary rows: two, and if that is not enough, twice what determines a covariance."""
        prior, one_row = settings.family.find(WeakPrior), min(1.0, float(self._sample.weights.mean()))
        counts = (2 * one_row, 2 * (len(self._spreads) + 2) * one_row)
        return next((count for count in counts if prior is None or count > prior.count), None)

    @cached_property
    def _regular_gaussian(self) -> Parameters:
        one_row = float(self._few_rows.weights.mean())
        return self._one_gaussian(10, self._resolution, WeakPrior(one_row, one_row * np.diag(self._points.scale**2)))

    def _one_gaussian(self, n_passes: int, *terms: Term) -> Parameters:
        rows, settings = self._few_rows, self._settings.for_model("VVV", 1, *terms)
        together = Partition(self._points, np.zeros(len(rows.cells), np.int64), 1)
        start = together.parameters(settings.family.covariance, rows.floor)
        return rows.advance(rows.run_from(start, settings), n_passes).result.parameters

    @cached_property
    def _few_rows(self) -> Subsample:
        few = self._sample.trimmed(_FEW_ROWS)
        return Subsample(few.cells, few.weigh(few), self._table.floor, marks=few.marks)

    @cached_property
    def _points(self) -> Points:
        rows, found = self._few_rows, self._table.first_pass
        return Points(rows.cells, rows.weights, found.lowest, found.highest)

    @cached_property
    def _exact(self) -> Floats:
        return self._sample.uncensored().cells

    @cached_property
    def _incomplete(self) -> Sample:
        return self._sample.only(np.flatnonzero(np.isnan(self._sample.cells).any(axis=1)))

    def _excess(self, filled: Floats) -> Floats:
        """How far each filled hole lies outside its column's range, in units of that."""
        lowest, highest = self._table.first_pass.lowest, self._table.first_pass.highest
        filled = np.where(self._incomplete.marks.censored, lowest, filled)
        excess: Floats = np.maximum(np.maximum(filled - highest, lowest - filled), 0) / (highest - lowest)
        return excess

    @cached_property
    def _excess_of_one_gaussian(self) -> Floats:
        mixture = mixture_of(self._settings.for_model("VVV", 1).family, self._regular_gaussian)
        rows = self._incomplete
        return self._excess(describe_rows(rows.cells, mixture, fill=True, marks=rows.marks).filled)
