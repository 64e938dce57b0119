"""Which recipes fill this table best, judged by observed cells that are hidden from them."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from itertools import groupby, product
from math import isqrt
from operator import call
from typing import NamedTuple

import numpy as np

from distmmcem.common.arrays import Flags, Floats
from distmmcem.common.progress import current_progress
from distmmcem.imputation.finishing import finished
from distmmcem.imputation.predictors import Predictor
from distmmcem.imputation.recipes import STRENGTHS, Fitter, Recipe
from distmmcem.imputation.stacking import HeldOutErrors
from distmmcem.imputation.tuning_sample import Samples, TuningSample
from distmmcem.imputation.views import View
from distmmcem.kernels.outputs import describe_rows
from distmmcem.kernels.simd.streams import Purpose, generator_for
from distmmcem.model.marks import NO_LEVEL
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

_MOST_ERRORS = 16  # for a hidden level
_ODDS_VARIANCES = 4.0, 40.0
_ROWS_FOR_AN_EXPERT, _MOST_EXPERT_ENTRIES = 50, 200_000  # for each of their components, and of all covariances

Map = Callable[[Callable[..., "_Trial"], Iterable[object]], Iterable["_Trial"]]
Views = Callable[[TuningSample], list[View]]


class _Trial(NamedTuple):
    errors: Floats  # in each hidden cell, in standard deviations
    log_densities: Floats  # of each row's hidden numbers given its other cells, times its weight


class Tuning(NamedTuple):
    recipes: list[Recipe]
    held_out: HeldOutErrors
    log_densities: Mapping[Recipe, Floats]  # of those that can serve for draws


class _Fold:
    """Its `hidden` cells are those of the d numeric columns, and then those of the categorical ones.

    A hidden level gives an error for each level of its column, in its probability; or, if those are many, a few random
    sums of them, which have the same squares on average. They are scaled so that the column's shares, like a numeric
    column's mean, have a squared error of 1.

    In a censored column the error is in what would have been recorded: a guess past a limit counts as the limit.
    """

    def __init__(self, samples: Samples, hidden: Flags, spread: Floats, views: Views, units: Floats) -> None:
        """`spread` has each value anywhere in its step, so that densities compare between scales."""
        self._samples, self._hidden, given = samples, hidden, samples.small.without(hidden)
        self._views, self._domain, asked = views(given), given.domain, np.flatnonzero(hidden.any(axis=1))
        self._fitter = Fitter(given, True, self._views)
        rows, given = samples.small.only(asked), given.only(asked)
        numbers, levels = np.hsplit(hidden[asked], [len(units)])
        self._seen, self._weights = [view.of(given.cells, given.marks) for view in self._views], rows.weights

        self._numbers = places, columns = np.nonzero(numbers)
        self._truth, self._units = rows.cells[numbers], units[columns]
        ends = np.where(rows.domain.censored, [rows.domain.lowest, rows.domain.highest], [[-np.inf], [np.inf]])
        past = np.zeros(len(columns)) if rows.marks.sides is None else rows.marks.sides[numbers]
        self._recordable = np.where(past == [[-1], [1]], self._truth, ends[:, columns])

        self._levels, entries = list[tuple[Flags, Floats, Floats]](), [np.stack([asked[places], columns])]
        for k, counts in enumerate(samples.small.level_counts):
            assert rows.marks.codes is not None
            assert given.marks.codes is not None
            sums, own = _error_sums(counts / counts.sum()), levels[:, k]
            self._levels.append((own[given.marks.codes[:, k] == NO_LEVEL], sums, sums[rows.marks.codes[own, k]]))
            entries.append(np.stack(np.broadcast_arrays(asked[own].repeat(sums.shape[1]), len(units) + k)))
        self.entries = np.hstack(entries)  # the row and the column of each error

        exact = numbers & ~np.asarray(rows.marks.censored)
        whole, marks = np.where(exact, spread[asked], rows.cells), replace(rows.marks, codes=given.marks.codes)
        self._whole = [view.of(whole, marks) for view in self._views]
        self._jacobians = [np.log(view.scales.slopes(whole) * units).sum(axis=1, where=exact) for view in self._views]

    def trial(self, recipe: Recipe, seed: list[int]) -> _Trial:
        member, is_plain = self._fitter.fit(recipe, seed), not (recipe.n_experts or recipe.odds_variance)
        predictor = Predictor(member.view, member.parameters)
        if not is_plain:
            predictor = finished(self._large, True, recipe, member, seed)
        guess = predictor.guess(self._seen[recipe.view], self._domain)
        errors = [(np.clip(guess.numbers[self._numbers], *self._recordable) - self._truth) / self._units]
        errors += [
            (own[rows] @ sums - truth).ravel()
            for own, (rows, sums, truth) in zip(guess.levels, self._levels, strict=True)
        ]
        # A draw must keep what goes with a level, and must be cheap to fit many times.
        for_draws = bool(predictor.view.scores or not self._levels) and is_plain
        return _Trial(np.concatenate(errors), self._log_densities(recipe, predictor) if for_draws else np.empty(0))

    @cached_property
    def _large(self) -> TuningSample:
        """A copy of the whole sample, which only logits and experts need."""
        everywhere = np.zeros((len(self._samples.large.cells), self._hidden.shape[1]), bool)
        everywhere[self._samples.places] = self._hidden
        return self._samples.large.without(everywhere)

    def _log_densities(self, recipe: Recipe, predictor: Predictor) -> Floats:
        """The draws will be rounded, so the spread within a step is no error of theirs."""
        rows = self._fitter.rows[recipe.view]
        spare = rows.rounding - rows.rounding_of(recipe) * (not recipe.n_factors)
        mixture = replace(predictor, parameters=widened(predictor.parameters, spare)).mixture
        both, given = (
            describe_rows(each.cells, mixture, marks=each.marks).log_density
            for each in (self._whole[recipe.view], self._seen[recipe.view])
        )
        return np.asarray(self._weights * np.maximum(both + self._jacobians[recipe.view] - given, _LEAST_DENSITY))


def _error_sums(shares: Floats) -> Floats:
    """(levels, errors)"""
    sums = np.eye(len(shares))
    if len(shares) > _MOST_ERRORS:
        sums = np.random.default_rng(0).choice([-1, 1], (len(shares), _MOST_ERRORS)) / np.sqrt(_MOST_ERRORS)
    return np.asarray(sums / np.sqrt(np.maximum(1 - shares @ shares, 1e-3)))


class Trials:
    """The recipes that have been tried, all on the same hidden cells."""

    def __init__(self, samples: Samples, views: Views, units: Floats, seed: int, run: Map) -> None:
        """`units` are standard deviations. Each fold makes its own views, or scores would leak its hidden cells."""
        sample, generator = samples.small, generator_for(Purpose.HELD_OUT, seed, 0)
        cells, observed, self.views = sample.cells, sample.observed, views(sample)
        parts = generator.random(observed.shape).argsort(axis=0).argsort(axis=0) % _PARTS
        spread = cells + sample.domain.steps * generator.uniform(-0.5, 0.5, cells.shape)
        spread = np.where(self.views[0].scales.is_outside(spread), cells, spread)
        n_folds = int(np.clip(np.ceil(_ENOUGH_CELLS * _PARTS / observed.sum()), 1, _MOST_FOLDS))
        self._folds = [_Fold(samples, observed & (parts == k), spread, views, units) for k in range(n_folds)]
        rows, columns = np.hstack([fold.entries for fold in self._folds])
        self._cells = HeldOutErrors(np.empty(0), rows, columns, sample.weights[rows], observed.shape[1])
        self._samples, self._seed, self._run, self._tried = samples, seed, run, dict[Recipe, _Trial]()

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
        """The number of components grows for as long as the ensemble gains by it. `largest` is a member's cost."""
        tried, losses = self._tried, [self._held_out().loss()]
        bases = [min(own, key=self._loss) for _, own in groupby(tried, lambda each: each.view)]
        recipes = growing = [base._replace(strength=each) for base in bases for each in STRENGTHS]
        kinds = dict.fromkeys(map(self._has_scores, bases))
        most = min(largest, len(self._samples.small.cells) / _LEAST_ROWS)
        for size in (size for size in _SIZES if size <= most):
            if size > _SIZES[2 if len(kinds) == 1 else 0]:  # they get dear, so only the better half of each kind grows
                growing = [each for kind in kinds for each in self._better_half(recipes, kind)]
            recipes = [each._replace(n_components=size) for each in growing]
            if not (recipes := [each for each in recipes if size <= max(_MOST_ENTRIES / self._width(each) ** 2, 2)]):
                break
            current_progress().stage(f"Trying mixtures of {size} components")
            self._attempt(recipes)
            losses.append(self._held_out().loss())
            if len(losses) > 2 and losses[-1] > (1 - _LEAST_GAIN) * losses[-3 if size <= _SIZES[2] else -2]:
                break
        current_progress().stage("Trying logits and experts")
        self._attempt([*self._with_logits(), *self._with_experts(largest)])
        densities = {recipe: each.log_densities for recipe, each in tried.items() if len(each.log_densities)}
        return Tuning(list(tried), self._held_out(), densities)

    def _with_logits(self) -> list[Recipe]:
        """On the best single Gaussian that has scores, and on the best of all that have them."""
        linked = self._best_first(self._has_scores)
        bases = dict.fromkeys([*[each for each in linked if each.n_components == 1][:1], *linked[:1]])
        return [base._replace(odds_variance=variance) for base in bases for variance in _ODDS_VARIANCES]

    def _with_experts(self, largest: int) -> list[Recipe]:
        """Where a large mixture is the best, and all of the sample has rows for a yet larger one.

        Its parts are then narrow beside those of the gate, so it is also tried with less of their shape.
        """
        best, n_rows = self._best_first(lambda each: True)[0], len(self._samples.large.cells)
        count = min(n_rows // _ROWS_FOR_AN_EXPERT, _MOST_EXPERT_ENTRIES // self._width(best) ** 2)
        while (recipe := best._replace(n_components=isqrt(2 * count) + 1, n_experts=count)).cost > largest and count:
            count = 3 * count // 4
        if best.n_factors or not (_SIZES[3] <= best.n_components and 2 * best.n_components < count):
            return []
        return [recipe, recipe._replace(strength=best.strength._replace(share=best.strength.share / 8))]

    def _best_first(self, wanted: Callable[[Recipe], bool]) -> list[Recipe]:
        return sorted(filter(wanted, self._tried), key=self._loss)

    def _better_half(self, recipes: list[Recipe], has_scores: bool) -> list[Recipe]:
        own = self._best_first(lambda each: each in recipes and self._has_scores(each) == has_scores)
        return own[: max(2, len(own) // 2)]

    def _has_scores(self, recipe: Recipe) -> bool:
        return bool(self.views[recipe.view].scores)

    def _width(self, recipe: Recipe) -> int:
        view = self.views[recipe.view]
        return recipe.n_factors or max(view.n_numeric + view.n_scores, 1)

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
