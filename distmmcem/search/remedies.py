"""What the default does where plain maximum likelihood is not sound.

On ties and relations the likelihood is unbounded: the remedy is the `Resolution` term, for all the models that are
compared. Where few rows determine a component, it collapses or its regressions go wild: the remedy is the `WeakPrior`,
or on a wide table the `LeastVariance`, for that model alone.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from distmmcem.common.arrays import Floats
from distmmcem.engine.sample import Sample
from distmmcem.fitting.preparation import PreparedTable
from distmmcem.fitting.run import Run
from distmmcem.fitting.settings import Settings
from distmmcem.model.parameters import Parameters
from distmmcem.model.shapes import softened
from distmmcem.model.terms.least_variance import LeastVariance
from distmmcem.model.terms.prior import Prior
from distmmcem.model.terms.resolution import Resolution
from distmmcem.model.terms.weak_prior import WeakPrior
from distmmcem.search.directions import Directions, is_wide
from distmmcem.search.ties import Ties

_OVER_ROUNDING = 2.0  # times its variance
_REACH = 0.5  # ranges beyond the observed range
_PRIOR_SHARE = 0.25  # of one Gaussian's covariance


class Diagnosis(NamedTuple):
    """What a stage returns when it cannot go on as it is."""

    ties: bool = False  # all models need the bound
    unsound: Sequence[Settings] = ()  # these must be steadied


class Remedies:
    def __init__(self, table: PreparedTable, models: Sequence[Settings], directions: Directions) -> None:
        """The `models` have seen the data."""
        self._table, self._settings = table, models[0]
        self.ties = Ties(table, models[0], alone=len(models) == 1)
        self.directions = directions
        resolution, family = models[0].family.find(Resolution), models[0].family
        refused = (resolution and resolution.given is None) or family.find(Prior) or models[0].start_is_given
        self._may_steady = len(table.origin) > 0 and not (refused or table.checkpoint.is_plain)

    def beforehand(self, models: Sequence[Settings]) -> list[Settings]:
        """With the remedies that need no search to tell: by counting, or from the runs that a release has saved."""
        checkpoint, ties = self._table.checkpoint, self.ties
        if checkpoint.is_inherited:
            bound, counts = checkpoint.has_steps, list(map(checkpoint.prior_count, models))
            models = [self._with_prior(own, count) if count else own for own, count in zip(models, counts, strict=True)]
        else:
            # Without holes, a collapse shows at once. With them it takes hundreds of iterations.
            bound, has_holes = any(map(ties.is_unbounded, models)), np.isnan(self._table.first_pass.sample.cells).any()
            models = [
                self.steadied(each) if has_holes and self.is_too_rich(each) and self.can_steady(each) else each
                for each in models
            ]
        return [ties.bounded(each) if bound and ties.is_open(each) else each for each in models]

    def is_too_rich(self, settings: Settings) -> bool:
        """Whether a wide table has too few rows that observe a pair of columns for this model's correlations."""
        if not self._takes_least_variance(settings):
            return False
        found, n_covariances = (
            self._table.first_pass,
            settings.n_components if settings.covariance_type[-1] == "V" else 1,
        )
        return bool(
            found.n_rows * np.mean(~np.isnan(found.sample.cells)) ** 2 < 2 * (len(found.lowest) + 1) * n_covariances
        )

    def may_need_bound(self, settings: Settings) -> bool:
        """The least variance is no less than rounding's, so a model that can take it needs nothing more."""
        return self.ties.is_open(settings) and not (self._may_steady and self._takes_least_variance(settings))

    def can_steady(self, settings: Settings) -> bool:
        if self._takes_least_variance(settings):
            return self._may_steady and not settings.family.find(LeastVariance)
        return self._may_steady and not settings.family.factors and self._next_count(settings) is not None

    def steadied(self, settings: Settings) -> Settings:
        """With the least variance, or with the weak prior, or with a stronger one if it has that."""
        if self._takes_least_variance(settings):
            steps = self.ties.resolution.steps
            return settings.adding(
                LeastVariance(np.maximum(self.directions.factors.noise, _OVER_ROUNDING * steps**2 / 12))
            )
        count = self._next_count(settings)
        assert count is not None
        return self._with_prior(settings, count)

    def softened(self, parameters: Parameters) -> Parameters:
        return softened(parameters, self._one_gaussian, 0.1 * _PRIOR_SHARE)

    def is_wild(self, run: Run) -> bool:
        """Whether it fills the sample's holes with values far outside their columns, where one Gaussian does not."""
        if not (self.can_steady(run.settings) and len(self._incomplete.cells)):
            return False
        cells, marks, found = self._incomplete.cells, self._incomplete.marks, self._table.first_pass
        rows = run.settings.component.describe(run.result.parameters, cells, fill=True, deviations=True, marks=marks)
        if (rows.deviations * np.isnan(cells) > 2 * (found.highest - found.lowest)).any():
            return True
        excess = self._excess(rows.filled)
        return bool(excess.max() > _REACH and (excess - self._excess_of_one_gaussian).max() > _REACH)

    def _takes_least_variance(self, settings: Settings) -> bool:
        return is_wide(len(self._table.origin)) and settings.family.has_pairs

    def _with_prior(self, settings: Settings, count: float) -> Settings:
        return settings.adding(WeakPrior(count, count * _PRIOR_SHARE * self._one_gaussian.average_covariance))

    def _next_count(self, settings: Settings) -> float | None:
        prior = settings.family.find(WeakPrior)
        return next((count for count in self._counts if prior is None or count > prior.count * (1 + 1e-6)), None)

    @cached_property
    def _counts(self) -> tuple[float, float]:
        """Of imaginary rows: two, and if that is not enough, twice what determines a covariance."""
        one_row = min(1.0, float(self._table.first_pass.sample.weights.mean()))
        return 2 * one_row, 2 * (len(self._table.origin) + 2) * one_row

    @cached_property
    def _one_gaussian(self) -> Parameters:
        few = self.ties.few
        one_row = float(few.rows.weights.mean())
        return self.ties.one_gaussian(
            10, self.ties.resolution, WeakPrior(one_row, one_row * np.diag(few.points.scale**2))
        )

    @cached_property
    def _incomplete(self) -> Sample:
        sample = self._table.first_pass.sample
        return sample.only(np.flatnonzero(np.isnan(sample.cells).any(axis=1)))

    def _excess(self, filled: Floats) -> Floats:
        """How far each filled hole lies outside its column's range, in units of that."""
        lowest, highest = self._table.first_pass.lowest, self._table.first_pass.highest
        filled = np.where(self._incomplete.marks.censored, lowest, filled)
        excess: Floats = np.maximum(np.maximum(filled - highest, lowest - filled), 0) / (highest - lowest)
        return excess

    @cached_property
    def _excess_of_one_gaussian(self) -> Floats:
        rows, component = self._incomplete, self._settings.for_model("VVV", 1).component
        return self._excess(component.describe(self._one_gaussian, rows.cells, fill=True, marks=rows.marks).filled)
