"""The few leading directions of a wide table, in which its groups are sought: the factors of its sample.

In all its columns each step is dear, and the start decides everything: EM can hardly move a row out of a component that
has been fitted to it.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from distmmcem.columns.extremes import without_extremes
from distmmcem.common.arrays import Floats
from distmmcem.common.progress import current_progress
from distmmcem.engine.first_pass import FirstPass
from distmmcem.fitting.preparation import PreparedTable
from distmmcem.kernels.factors.outputs import factor_scores
from distmmcem.model.factors.loadings import Factors
from distmmcem.model.marks import Marks
from distmmcem.model.terms.factors import CommonFactors
from distmmcem.search.factor_analysis import MOST_FACTORS, factor_analysis, one_component

MOST_PAIRED = 200
"""Columns, beyond which the search's sample cannot determine a covariance for each of several components."""


def is_wide(n_columns: int) -> bool:
    return n_columns > MOST_FACTORS


def suits_factors(term: CommonFactors) -> bool:
    """Of a wide table: whether it has very many columns, or those share most of their variance."""
    assert term.first is not None
    return len(term.variances) > MOST_PAIRED or bool(np.mean(term.first.residuals / term.variances) < 0.5)


class Directions:
    """They are found when they are first asked for."""

    def __init__(self, table: PreparedTable, n_components: int, term: CommonFactors | None = None) -> None:
        """For mixtures of up to so many components, whose means lie in one direction less."""
        self._table, self._found, self._fewest = table, table.first_pass, max(n_components - 1, 1)
        self._asked = term or CommonFactors("auto")

    @cached_property
    def term(self) -> CommonFactors:
        current_progress().stage("Finding the factors")
        found, (n_rows, n_columns) = self._found, self._cells.shape
        weights, ends = found.sample.weigh(found.sample), np.stack([found.lowest, found.highest])
        whole = (self._table.passes, found.n_rows) if n_rows < min(n_columns, found.n_rows) else None
        return factor_analysis(self._cells, weights, ends, self._asked, self._table.floor, self._fewest, whole)

    @property
    def factors(self) -> Factors:
        assert self.term.first is not None
        return self.term.first

    @property
    def suit_factors(self) -> bool:
        n_columns = len(self._found.lowest)
        return n_columns > MOST_PAIRED or (is_wide(n_columns) and suits_factors(self.term))

    @cached_property
    def first_pass(self) -> FirstPass:
        """As it would be of a table of the scores."""
        (component, parameters), sample = one_component(self.term), self._found.sample
        scores = factor_scores(self._cells, component.mixture(parameters))
        sample = replace(sample, cells=scores, marks=Marks(sample.marks.codes))
        ends = np.quantile(scores, [0, 1], axis=0) + np.outer([-1, 1], np.sqrt(self.errors))
        return replace(self._found, sample=sample, complete=None, lowest=ends[0], highest=ends[1])

    @property
    def errors(self) -> Floats:
        """(q,): the variances of a complete row's factors about its scores."""
        return 1 / (1 + self.factors.strengths)

    @cached_property
    def observed_share(self) -> float:
        return float(np.mean(~np.isnan(self._found.sample.cells)))

    @property
    def filled(self) -> Floats:
        """(n, d): the rows, with what the directions say in their holes."""
        cells = self._found.sample.cells
        return np.where(np.isnan(cells), self.factors.columns(self.first_pass.sample.cells), cells)

    @cached_property
    def _cells(self) -> Floats:
        return without_extremes(self._found.sample.cells)
