"""The settings of a member, and how to fit one to rows on the driver.

A member starts from random rows and takes a few steps. For an average, k-means and convergence are no better.
"""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from distmmcem.common.arrays import Floats, Integers
from distmmcem.components.factors import OnFactors
from distmmcem.components.gaussian import Gaussian
from distmmcem.imputation.members import Member
from distmmcem.imputation.tuning_sample import TuningSample
from distmmcem.imputation.views import View
from distmmcem.kernels.factors.evidence import FactorMixture
from distmmcem.kernels.factors.outputs import factor_scores
from distmmcem.kernels.outputs import describe_rows
from distmmcem.kernels.packing import pack
from distmmcem.kernels.simd.streams import Purpose, generator_for
from distmmcem.kernels.tiles import Tiles
from distmmcem.model.covariance import MODELS
from distmmcem.model.family import Family
from distmmcem.model.floor import FLOOR, LEAST_SIZE, Floor
from distmmcem.model.parameters import Parameters
from distmmcem.model.terms.base import Term
from distmmcem.model.terms.categorical import TABLE
from distmmcem.model.terms.factors import CommonFactors
from distmmcem.model.terms.weak_prior import WeakPrior
from distmmcem.search.factor_analysis import factor_analysis, one_component


class Strength(NamedTuple):
    """Of the shrinkage."""

    rows: float  # in units of d + 2
    share: float  # of one Gaussian's covariance
    rounding: bool  # whether fine steps add the variance of rounding too, which blurs exact relations


STRENGTHS = Strength(0.3, 0.05, False), Strength(1.0, 0.15, True), Strength(4.0, 0.5, True)
RIDGES = 1e-6, 0.003, 0.03, 0.3  # shares of each column's variance
FLOORS = 1e-4, 0.03  # the same, for the noise beside factors
_STEPS, _STARTS_OF_BEST = 10, 4
_MOST_STEPS, _MOST_STEPS_OF_ONE, _MOST_WORK = 30, 300, 4e8  # the last in rows x components x d^2
_JOINT_STEPS = 3  # of a member on factors, in which its loadings move too
_RIDGE = 2e-5  # of a mixture, as a share of each variance. Below it, exact relations take the slow kernels
_EXPERTS_OF_A_ROW = 3
_LEVEL_ROWS = 3  # in place of d + 2
_COARSE = 0.4  # a step, in standard deviations
_LEAST_GAIN = 0.003  # in log-likelihood


class Recipe(NamedTuple):
    view: int  # which of them
    ridge: float  # of the one Gaussian that it is, or is shrunk toward
    n_components: int = 1
    strength: Strength = STRENGTHS[0]
    n_factors: int = 0  # if it has any, the `ridge` is the floor of its noise
    robust: str | None = None  # "cells" gives that noise a t law
    odds_variance: float = 0.0  # of the prior of its logits, if it has any
    n_experts: int = 0  # the components of all its experts

    @property
    def cost(self) -> int:
        """About the components that a row meets."""
        return self.n_components + _EXPERTS_OF_A_ROW * self.n_experts // self.n_components


class ScaledRows:
    """Rows in one view."""

    def __init__(self, rows: TuningSample, survey: bool, view: View) -> None:
        """With `survey` weights, a row is one draw in the bootstrap."""
        seen, domain, scales = view.of(rows.cells, rows.marks), rows.domain, view.scales
        self.view, self.cells, self.marks, self.weights, self._survey = (
            view,
            seen.cells,
            seen.marks,
            rows.weights,
            survey,
        )
        self.packed: dict[bool, Tiles] = {}
        self._width = self.cells.shape[1] + len(view.levels)
        extremes = np.array([domain.lowest, domain.highest])  # the rows may have too little of a column
        ends = np.hstack([scales.forward(extremes), *([each.min(axis=0), each.max(axis=0)] for each in view.scores)])
        self.means, self.variances = (each(np.vstack([self.cells, ends]), axis=0) for each in (np.nanmean, np.nanvar))
        steps = domain.steps * scales.slopes(np.vstack([rows.cells, extremes]))
        self.rounding = view.padded(np.nanmean(steps**2, axis=0) / 12, 0)
        self.floor = Floor(FLOOR * self.variances, LEAST_SIZE * float(self.weights.min()), float(self.weights.mean()))
        self.factors = cache(
            lambda count, robust: factor_analysis(
                self.cells, self.weights, ends, CommonFactors(count, False, robust), self.floor
            )
        )

    def only(self, rows: Integers, factors: Floats) -> "ScaledRows":
        """With their weights multiplied by the `factors`. The ridges and the rounding stay those of all rows."""
        some = copy(self)
        some.cells, some.marks, some.weights = self.cells[rows], self.marks[rows], self.weights[rows] * factors
        some.packed = {}
        return some

    def tiles(self, loose: bool) -> Tiles:
        if loose not in self.packed:
            self.packed[loose] = pack(self.cells, self.weights, marks=self.marks, loose=loose)
        return self.packed[loose]

    def rounding_of(self, recipe: Recipe) -> Floats:
        """Without it, a component that has one value of a flag would claim every row with that value."""
        coarse = 12 * self.rounding > _COARSE**2 * self.variances
        return np.where((recipe.n_components > 1) & (coarse | recipe.strength.rounding), self.rounding, 0.0)

    def advance(self, member: Member, n_steps: int = _STEPS) -> Member:
        first = member.e_step(self._survey)
        runner, level = first.runner(self.tiles(first.loose)), -np.inf
        for _ in range(n_steps):
            found = runner(member.e_step(self._survey))
            level, before, member = member.log_likelihood(found), level, member.after(found)
            if abs(level - before) < _LEAST_GAIN:
                break
        return member

    def log_likelihood(self, member: Member) -> float:
        step = member.e_step(False)
        return member.log_likelihood(step(self.tiles(step.loose)))

    def converge(self, member: Member) -> Member:
        """As far as is cheap. EM is slow where holes hide much, and a replicate that stops early hides that too."""
        if member.parameters.factors is not None:
            return self.advance(member, _JOINT_STEPS)
        size = len(member.parameters.weights)
        affordable = _MOST_WORK / (size * len(self.cells) * self._width * max(self._width, 10))
        return self.advance(member, int(np.clip(affordable, _STEPS, _MOST_STEPS if size > 1 else _MOST_STEPS_OF_ONE)))


class Fitter:
    def __init__(self, rows: TuningSample, survey: bool, views: Sequence[View]) -> None:
        self.rows = [ScaledRows(rows, survey, each) for each in views]
        self._encoding, self._level_shares = rows.encoding, rows.level_shares
        self._singles: dict[Recipe, Member] = {}

    def fit(self, recipe: Recipe, seed: Sequence[int]) -> Member:
        rows = self.rows[recipe.view]
        single = self._single(Recipe(recipe.view, recipe.ridge, n_factors=recipe.n_factors, robust=recipe.robust))
        return single if recipe.n_components == 1 else self.inside(single, rows, recipe, seed)

    def inside(self, single: Member, rows: ScaledRows, recipe: Recipe, seed: Sequence[int]) -> Member:
        """A mixture for rows that a `single` Gaussian describes."""
        covariance, strength, size = single.parameters.covariances[0], recipe.strength, recipe.n_components
        ridge = None if recipe.n_factors else rows.rounding_of(recipe) + _RIDGE * rows.variances
        levels = _LEVEL_ROWS * strength.rows * self._level_shares
        count = strength.rows * (len(covariance) + 2)
        prior = WeakPrior(count, count * strength.share * covariance, ridge)
        waits = generator_for(Purpose.STARTS, *seed).exponential(size=len(rows.cells))
        chosen = np.argsort(waits / rows.weights)[:size]
        if isinstance(mixture := single.mixture, FactorMixture):
            means = factor_scores(rows.cells[chosen], mixture, rows.marks[chosen])
        else:
            means = describe_rows(rows.cells[chosen], mixture, fill=True, marks=rows.marks[chosen]).filled
        spread = (covariance + np.diag(covariance.diagonal())) / 8
        start = Parameters(np.full(size, 1 / size), means, np.stack([spread] * size), {}, single.parameters.factors)
        if (codes := rows.marks[chosen].codes) is not None:
            odds, categorical = np.nan_to_num(self._encoding.indicators(codes)), rows.view.categorical(start)
            start = categorical.constrain(categorical.with_odds(start, odds + self._level_shares))
        if (term := single.component.family.factors) is None:
            return rows.advance(self._member(rows, start, levels, prior))
        held = rows.advance(self._member(rows, start, levels, prior, term.for_search()))
        return self._member(rows, held.parameters, levels, prior, term)

    def fit_best(self, recipe: Recipe, seed: Sequence[int]) -> Member:
        """To stand alone: the likeliest of several starts, taken further."""
        rows, n_starts = self.rows[recipe.view], _STARTS_OF_BEST if 1 < recipe.n_components <= 10 else 1
        members = [self.fit(recipe, [*seed, start]) for start in range(n_starts)]
        return rows.converge(max(members, key=rows.log_likelihood))

    def replicate(self, recipe: Recipe, member: Member, bootstrap_key: np.uint64) -> Member:
        return self.rows[recipe.view].converge(replace(member, bootstrap_key=bootstrap_key))

    def _single(self, recipe: Recipe) -> Member:
        if recipe not in self._singles:
            rows = self.rows[recipe.view]
            tables = {TABLE: self._level_shares[None]} if rows.view.levels else {}
            if recipe.n_factors:
                found = rows.factors(recipe.n_factors, recipe.robust)
                term: Term = replace(found, least=recipe.ridge * found.variances)
                start = replace(one_component(found)[1], tables=tables)
            else:
                start = Parameters(np.ones(1), rows.means[None], np.diag(rows.variances)[None], tables)
                term = WeakPrior(0.01, 0.01 * np.diag(rows.variances), recipe.ridge * rows.variances)
            self._singles[recipe] = rows.converge(self._member(rows, start, self._level_shares, term))
        return self._singles[recipe]

    def _member(self, rows: ScaledRows, start: Parameters, level_counts: Floats, *others: Term) -> Member:
        terms: list[Term] = (
            [replace(rows.view.categorical(start), prior_counts=level_counts)] if len(level_counts) else []
        )
        family = Family(MODELS["VVV"], len(start.weights), (*terms, *others))
        component = Gaussian(family) if family.factors is None else OnFactors(family, family.factors)
        return Member(rows.view, start, component, rows.floor)
