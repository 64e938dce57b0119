"""The settings of a member, and how to fit one to rows on the driver.

A member starts from random rows and takes a few steps. For an average, k-means and convergence are no better.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distmmcem.common.arrays import Floats
from distmmcem.components.gaussian import Gaussian
from distmmcem.imputation.members import Member
from distmmcem.kernels.estep import EStepRunner
from distmmcem.kernels.outputs import describe_rows
from distmmcem.kernels.packing import pack
from distmmcem.kernels.simd.streams import Purpose, generator_for
from distmmcem.model.covariance import MODELS
from distmmcem.model.domain import Domain
from distmmcem.model.encoding import Encoding
from distmmcem.model.family import Family
from distmmcem.model.floor import FLOOR, Floor
from distmmcem.model.marks import Marks
from distmmcem.model.parameters import Parameters
from distmmcem.model.scales import Scales
from distmmcem.model.terms.base import Term
from distmmcem.model.terms.categorical import TABLE, Categorical
from distmmcem.model.terms.weak_prior import WeakPrior


class Strength(NamedTuple):
    """Of the shrinkage."""

    rows: float  # in units of d + 2
    share: float  # of one Gaussian's covariance
    rounding: bool  # whether fine steps add the variance of rounding too, which blurs exact relations


STRENGTHS = Strength(0.3, 0.05, False), Strength(1.0, 0.15, True), Strength(4.0, 0.5, True)
RIDGES = 1e-6, 0.003, 0.03, 0.3  # shares of each column's variance
_STEPS, _STARTS_OF_BEST = 10, 4
_MOST_STEPS, _MOST_STEPS_OF_ONE, _MOST_WORK = 30, 300, 4e8  # the last in rows x components x d^2
_LEVEL_ROWS = 3  # in place of d + 2
_COARSE = 0.4  # a step, in standard deviations
_LEAST_GAIN = 0.003  # in log-likelihood


class Recipe(NamedTuple):
    scales: int  # which of them
    ridge: float  # of the one Gaussian that it is, or is shrunk toward
    n_components: int = 1
    strength: Strength = STRENGTHS[0]


class Rehearsal(NamedTuple):
    """Rows on the driver, with the d numeric columns that vary, in the user's units."""

    cells: Floats
    marks: Marks
    weights: Floats
    domain: Domain
    encoding: Encoding  # for its levels

    @property
    def indicators(self) -> Floats:
        codes = self.marks.codes
        return np.empty((len(self.cells), 0)) if codes is None else self.encoding.indicators(codes)

    @property
    def level_shares(self) -> Floats:
        """None is 0."""
        indicators = self.indicators
        return np.asarray(
            (self.weights @ np.nan_to_num(indicators) + 0.01) / (self.weights @ ~np.isnan(indicators) + 0.02)
        )


class ScaledRows:
    """Rows on one set of scales."""

    def __init__(self, rows: Rehearsal, survey: bool, scales: Scales) -> None:
        """With `survey` weights, a row is one draw in the bootstrap."""
        cells, self.marks, self.weights, domain, _ = rows
        self.scales, self._survey = scales, survey
        self.cells = scales.forward(cells)
        self.tiles = pack(self.cells, self.weights, marks=self.marks)
        self._width = cells.shape[1] + len(rows.encoding.levels)
        with_ends = np.vstack([cells, domain.lowest, domain.highest])  # the rows may have too little of a column
        self.means = np.nanmean(scaled := scales.forward(with_ends), axis=0)
        self.variances = np.nanvar(scaled, axis=0)
        self.rounding = np.nanmean((domain.steps * scales.slopes(with_ends)) ** 2, axis=0) / 12

    def rounding_of(self, recipe: Recipe) -> Floats:
        """Without it, a component that has one value of a flag would claim every row with that value."""
        coarse = 12 * self.rounding > _COARSE**2 * self.variances
        return np.where((recipe.n_components > 1) & (coarse | recipe.strength.rounding), self.rounding, 0.0)

    def advance(self, member: Member, n_steps: int = _STEPS) -> Member:
        runner, level = EStepRunner(self.tiles), -np.inf
        for _ in range(n_steps):
            member = member.after(found := runner.run(member.e_step(self._survey)))
            if abs(found.log_likelihood - level) < _LEAST_GAIN:
                break
            level = found.log_likelihood
        return member

    def converge(self, member: Member) -> Member:
        """As far as is cheap. EM is slow where holes hide much, and a replicate that stops early hides that too."""
        size = len(member.parameters.weights)
        affordable = _MOST_WORK / (size * len(self.cells) * self._width * max(self._width, 10))
        return self.advance(member, int(np.clip(affordable, _STEPS, _MOST_STEPS if size > 1 else _MOST_STEPS_OF_ONE)))


class Fitter:
    def __init__(self, rows: Rehearsal, survey: bool, scales: Sequence[Scales]) -> None:
        self.rows = [ScaledRows(rows, survey, each) for each in scales]
        self._categorical = Categorical(None, rows.encoding.levels)
        self._indicators, self._level_shares = rows.indicators, rows.level_shares
        self._singles: dict[Recipe, Member] = {}

    def fit(self, recipe: Recipe, seed: Sequence[int]) -> Member:
        rows, single = self.rows[recipe.scales], self._single(Recipe(recipe.scales, recipe.ridge))
        if (size := recipe.n_components) == 1:
            return single
        covariance, strength = single.parameters.covariances[0], recipe.strength
        ridge = rows.rounding_of(recipe) + 1e-6 * rows.variances
        levels = _LEVEL_ROWS * strength.rows * self._level_shares
        count = strength.rows * (len(covariance) + 2)
        prior = WeakPrior(count, count * strength.share * covariance, ridge)
        waits = generator_for(Purpose.STARTS, *seed).exponential(size=len(rows.cells))
        chosen = np.argsort(waits / rows.weights)[:size]
        means = describe_rows(rows.cells[chosen], single.mixture, fill=True, marks=rows.marks[chosen]).filled
        spread = (covariance + np.diag(covariance.diagonal())) / 8
        start = Parameters(np.full(size, 1 / size), means, np.stack([spread] * size))
        if len(levels):
            start = self._categorical.with_odds(start, np.nan_to_num(self._indicators[chosen]) + self._level_shares)
        return rows.advance(self._member(rows, start, prior, levels))

    def fit_best(self, recipe: Recipe, seed: Sequence[int]) -> Member:
        """To stand alone: the likeliest of several starts, taken further."""
        rows, n_starts = self.rows[recipe.scales], _STARTS_OF_BEST if 1 < recipe.n_components <= 10 else 1
        members = [self.fit(recipe, [*seed, start]) for start in range(n_starts)]
        return rows.converge(max(members, key=lambda each: each.e_step(False)(rows.tiles).log_likelihood))

    def replicate(self, recipe: Recipe, member: Member, bootstrap_key: np.uint64) -> Member:
        return self.rows[recipe.scales].converge(replace(member, bootstrap_key=bootstrap_key))

    def _single(self, recipe: Recipe) -> Member:
        if recipe not in self._singles:
            rows = self.rows[recipe.scales]
            tables = {TABLE: self._level_shares[None]} if self._categorical.levels else {}
            start = Parameters(np.ones(1), rows.means[None], np.diag(rows.variances)[None], tables)
            prior = WeakPrior(0.01, 0.01 * np.diag(rows.variances), recipe.ridge * rows.variances)
            self._singles[recipe] = rows.converge(self._member(rows, start, prior, self._level_shares))
        return self._singles[recipe]

    def _member(self, rows: ScaledRows, start: Parameters, prior: WeakPrior, level_counts: Floats) -> Member:
        terms: list[Term] = [replace(self._categorical, prior_counts=level_counts)] if len(level_counts) else []
        family = Family(MODELS["VVV"], len(start.weights), (*terms, prior))
        return Member(rows.scales, start, Gaussian(family), Floor(FLOOR * rows.variances, 0.0))
