"""What the default does where plain maximum likelihood is not sound.

On ties and relations the likelihood is unbounded: the remedy is the `Resolution` term, for all the models that are
compared. Where few rows determine a component, it collapses or its regressions go wild: the remedy is the `WeakPrior`,
for that model alone.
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
from distmmcem.model.terms.prior import Prior
from distmmcem.model.terms.resolution import Resolution
from distmmcem.model.terms.weak_prior import WeakPrior
from distmmcem.search.directions import is_wide
from distmmcem.search.ties import Ties

_REACH = 0.5  # ranges beyond the observed range
_PRIOR_SHARE = 0.25  # of one Gaussian's covariance


class Diagnosis(NamedTuple):
    """What a stage returns when it cannot go on as it is."""

    ties: bool = False  # all models need the bound
    unsound: Sequence[Settings] = ()  # these need a weak prior, or a stronger one


class Remedies:
    def __init__(self, table: PreparedTable, settings: Settings, alone: bool) -> None:
        """The arguments are those of `Ties`."""
        self.ties, self._table, self._settings = Ties(table, settings, alone), table, settings
        resolution = settings.family.find(Resolution)
        self._may_take_prior = resolution is None or resolution.given is not None
        self._may_take_prior &= not (
            settings.family.find(Prior) or settings.start_is_given or table.checkpoint.is_plain
        )
        self._may_take_prior &= len(table.origin) > 0

    def beforehand(self, models: Sequence[Settings]) -> list[Settings]:
        """With the remedies that need no search to tell: by counting, or from the runs that a release has saved."""
        checkpoint = self._table.checkpoint
        saved = [checkpoint.safeguards(each) if checkpoint.is_inherited else None for each in models]
        if any(each[0] if each else self.ties.is_unbounded(own) for each, own in zip(saved, models, strict=True)):
            models = [self.ties.bounded(each) if self.ties.is_open(each) else each for each in models]
        counts = [
            each[1] if each else self._counts[-1] * self.is_too_rich(own)
            for each, own in zip(saved, models, strict=True)
        ]
        return [
            self._with_prior(own, count) if count and self.can_take_prior(own) else own
            for own, count in zip(models, counts, strict=True)
        ]

    def is_too_rich(self, settings: Settings) -> bool:
        """Whether a wide table has too few rows for this model's correlations.

        Its search is made in a few directions, and would not show that. Two columns count only where both are observed.
        """
        found, n_columns = self._table.first_pass, len(self._table.origin)
        if settings.family.covariance.diagonal or not is_wide(n_columns):
            return False
        n_rows = found.n_rows * np.mean(~np.isnan(found.sample.cells)) ** 2
        return bool(
            n_rows / (settings.n_components if settings.covariance_type[-1] == "V" else 1) < 2 * (n_columns + 1)
        )

    def can_take_prior(self, settings: Settings) -> bool:
        return self._may_take_prior and self._next_count(settings) is not None

    def with_weak_prior(self, settings: Settings) -> Settings:
        """Or with a stronger one, if it has one."""
        count = self._next_count(settings)
        assert count is not None
        return self._with_prior(settings, count)

    def softened(self, parameters: Parameters) -> Parameters:
        return softened(parameters, self._one_gaussian, 0.1 * _PRIOR_SHARE)

    def is_wild(self, run: Run) -> bool:
        """Whether it fills the sample's holes with values far outside their columns, where one Gaussian does not."""
        if not (self.can_take_prior(run.settings) and len(self._incomplete.cells)):
            return False
        cells, marks, found = self._incomplete.cells, self._incomplete.marks, self._table.first_pass
        rows = run.settings.component.describe(run.result.parameters, cells, fill=True, deviations=True, marks=marks)
        if (rows.deviations * np.isnan(cells) > 2 * (found.highest - found.lowest)).any():
            return True
        excess = self._excess(rows.filled)
        return bool(excess.max() > _REACH and (excess - self._excess_of_one_gaussian).max() > _REACH)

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
