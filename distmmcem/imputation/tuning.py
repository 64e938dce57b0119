"""Which recipes fill this table best, judged by observed cells that are hidden from them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby, product
from operator import call
from typing import NamedTuple

import numpy as np

from distmmcem.common.arrays import Flags, Floats
from distmmcem.common.progress import current_progress
from distmmcem.imputation.ensemble import member_means
from distmmcem.imputation.recipes import STRENGTHS, Fitter, Recipe, Rehearsal
from distmmcem.imputation.stacking import HeldOutErrors
from distmmcem.kernels.outputs import describe_rows
from distmmcem.kernels.simd.streams import Purpose, generator_for
from distmmcem.model.marks import NO_LEVEL
from distmmcem.model.scales import Scales
from distmmcem.model.shapes import widened

_PARTS, _MOST_FOLDS, _ENOUGH_CELLS = 8, 4, 8_000  # a fold hides one part
_SIZES = 2, 4, 10, 24, 60, 150
_LEAST_ROWS = 12  # for a component
_MOST_ENTRIES = 60_000  # of a member's covariances
_LEAST_GAIN = 0.005  # of the squared error
# Factors take the place of a covariance of all the columns up to this many times its squared error, plus this share of
# a column's variance. Any smooth curve is filled all but exactly where single cells are hidden.
_WORTH_PAIRS, _NO_ERROR = 1.1, 0.001
_LEAST_DENSITY = -30.0  # a lone outlier would otherwise choose the recipe for draws

Map = Callable[[Callable[..., "_Trial"], Iterable[object]], Iterable["_Trial"]]


class _Trial(NamedTuple):
    errors: Floats  # in each hidden cell, in standard deviations
    log_densities: Floats  # of each row's hidden cells given its others, times its weight


class Tuning(NamedTuple):
    recipes: list[Recipe]
    held_out: HeldOutErrors
    log_densities: Floats  # a row for each recipe


class _Fold:
    """Its `hidden` cells are those of the d numeric columns, and then those of the categorical ones.

    A hidden level gives an error for each level of its column, in its probability. They are scaled so that the
    column's shares, like a numeric column's mean, have a squared error of 1.

    In a censored column the error is in what would have been recorded: a guess past a limit counts as the limit.
    """

    def __init__(self, rows: Rehearsal, hidden: Flags, spread: Floats, scales: Sequence[Scales], units: Floats) -> None:
        """`spread` has each value anywhere in its step, so that densities compare between scales."""
        cells, marks, self._asked = rows.cells, rows.marks, np.flatnonzero(hidden.any(axis=1))
        numbers, levels = np.hsplit(hidden, [cells.shape[1]])
        codes = None if marks.codes is None else np.where(levels, NO_LEVEL, marks.codes)
        sides = None if marks.sides is None else marks.sides * ~numbers
        given = rows._replace(cells=np.where(numbers, np.nan, cells), marks=replace(marks, codes=codes, sides=sides))
        self.fitter, self._domain, self._marks = Fitter(given, True, scales), rows.domain, marks[self._asked]

        slices, shares = list(rows.encoding.level_slices.values()), rows.level_shares
        sizes = [*[1] * cells.shape[1], *(own.stop - own.start for own in slices)]
        impurities = [np.sqrt(np.maximum(1 - shares[own] @ shares[own], 1e-3)) for own in slices]
        self._entries = hidden.repeat(sizes, axis=1)
        self.rows, entries = np.nonzero(self._entries)
        self.columns = np.repeat(np.arange(len(sizes)), sizes)[entries]
        self._truth, self._units = (
            np.hstack([cells, rows.indicators])[self._entries],
            np.append(units, impurities)[self.columns],
        )

        ends = np.where(rows.domain.censored, [rows.domain.lowest, rows.domain.highest], [[-np.inf], [np.inf]])
        ends = np.hstack([ends, np.outer([-np.inf, np.inf], np.ones(len(slices)))])[:, self.columns]
        past = np.zeros(self._entries.shape, np.int8)
        past[:, : cells.shape[1]] = 0 if marks.sides is None else marks.sides
        self._recordable = np.where(past[self._entries] == [[-1], [1]], self._truth, ends)

        exact = numbers & ~np.asarray(marks.censored)
        whole = np.where(exact, spread, cells)[self._asked]
        self._whole = [each.forward(whole) for each in scales]
        slopes = [np.log(each.slopes(whole) * units) for each in scales]
        self._jacobians = [each.sum(axis=1, where=exact[self._asked]) for each in slopes]

    def trial(self, recipe: Recipe, seed: Sequence[int]) -> _Trial:
        member, rows = self.fitter.fit(recipe, seed), self.fitter.rows[recipe.scales]
        means = member_means(
            rows.cells,
            rows.marks,
            rows.tiles(False) if recipe.n_factors == 0 else None,
            member.mixture,
            rows.scales,
            self._domain,
        )
        errors = (np.clip(means[self._entries], *self._recordable) - self._truth) / self._units
        # The draws will be rounded, so the spread within a step is no error of theirs.
        spare = rows.rounding - rows.rounding_of(recipe) * (not recipe.n_factors)
        mixture = member.component.mixture(widened(member.parameters, spare))
        both = describe_rows(self._whole[recipe.scales], mixture, marks=self._marks).log_density
        given = describe_rows(rows.cells[self._asked], mixture, marks=rows.marks[self._asked]).log_density
        gains = both + self._jacobians[recipe.scales] - given
        return _Trial(errors, rows.weights[self._asked] * np.maximum(gains, _LEAST_DENSITY))


class Trials:
    """The recipes that have been tried, all on the same hidden cells."""

    def __init__(self, sample: Rehearsal, scales: Sequence[Scales], units: Floats, seed: int, run: Map) -> None:
        """`units` are standard deviations."""
        (cells, marks, weights, domain, _), generator = sample, generator_for(Purpose.HELD_OUT, seed, 0)
        observed = ~np.isnan(cells)
        observed = observed if marks.codes is None else np.hstack([observed, marks.codes != NO_LEVEL])
        parts = generator.random(observed.shape).argsort(axis=0).argsort(axis=0) % _PARTS
        spread = cells + domain.steps * generator.uniform(-0.5, 0.5, cells.shape)
        spread = np.where(scales[0].is_outside(spread), cells, spread)
        n_folds = int(np.clip(np.ceil(_ENOUGH_CELLS * _PARTS / observed.sum()), 1, _MOST_FOLDS))
        self._folds = [_Fold(sample, observed & (parts == k), spread, scales, units) for k in range(n_folds)]
        rows, columns = np.concatenate([(fold.rows, fold.columns) for fold in self._folds], axis=1)
        self._cells = HeldOutErrors(np.empty(0), rows, columns, weights[rows], observed.shape[1])
        self._shape, self._seed, self._run, self._tried = cells.shape, seed, run, dict[Recipe, _Trial]()

    def choose_kind(self, plain: list[Recipe], on_factors: list[Recipe]) -> bool:
        """Try these single Gaussians, and keep one kind. True if it is that on factors, which is many times as fast."""
        current_progress().stage("Trying single Gaussians")
        self._attempt(plain + on_factors)
        gaussian = min((self._loss(each) for each in on_factors if not each.robust), default=np.inf)
        # t noise takes three times as long, so it must gain something.
        on_factors = [each for each in on_factors if not each.robust or self._loss(each) < (1 - _LEAST_GAIN) * gaussian]
        losses = [min(map(self._loss, kind), default=np.inf) for kind in (plain, on_factors)]
        kept = on_factors if losses[1] < _WORTH_PAIRS * losses[0] + _NO_ERROR * self._cells.weights.sum() else plain
        self._tried = {recipe: self._tried[recipe] for recipe in kept}
        return kept is on_factors

    def grown(self, largest: int) -> Tuning:
        """The number of components grows for as long as the ensemble gains by it."""
        (n_rows, n_columns), tried, losses = self._shape, self._tried, [self._held_out().loss()]
        bases = [min(own, key=self._loss) for _, own in groupby(tried, lambda each: each.scales)]
        width = bases[0].n_factors or max(n_columns, 1)
        most = min(largest, n_rows / _LEAST_ROWS, max(_MOST_ENTRIES / width**2, 2))
        for size in (size for size in _SIZES if size <= most):
            current_progress().stage(f"Trying mixtures of {size} components")
            recipes = [base._replace(n_components=size, strength=each) for base in bases for each in STRENGTHS]
            if size > _SIZES[2]:  # these are dear, so only the better half of the last ones grow
                last = [each for each in tried if each.n_components == list(tried)[-1].n_components]
                better = sorted(last, key=self._loss)[: max(2, len(last) // 2)]
                recipes = [each._replace(n_components=size) for each in better]
            self._attempt(recipes)
            losses.append(self._held_out().loss())
            if len(losses) > 2 and losses[-1] > (1 - _LEAST_GAIN) * losses[-3 if size <= _SIZES[2] else -2]:
                break
        return Tuning(list(tried), self._held_out(), np.stack([each.log_densities for each in tried.values()]))

    def _attempt(self, recipes: list[Recipe]) -> None:
        numbered = product(enumerate(recipes, len(self._tried)), enumerate(self._folds))
        jobs = [partial(fold.trial, recipe, [self._seed, 1, i, k]) for (i, recipe), (k, fold) in numbered]
        found = iter(self._run(call, jobs))
        for recipe in recipes:
            own = [next(found) for _ in self._folds]
            self._tried[recipe] = _Trial(*map(np.concatenate, zip(*own, strict=True)))

    def _held_out(self) -> HeldOutErrors:
        return replace(self._cells, errors=np.stack([each.errors for each in self._tried.values()]))

    def _loss(self, recipe: Recipe) -> float:
        return float(self._cells.weights @ self._tried[recipe].errors ** 2)
