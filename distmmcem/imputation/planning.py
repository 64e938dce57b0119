"""Which mixtures an ensemble is to have: the views and recipes that are tried, and those that win."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from distmmcem.common.arrays import Floats
from distmmcem.imputation.choice import Budget, for_draws, for_means, relative_errors
from distmmcem.imputation.recipes import FLOORS, RIDGES, Recipe, ScaledRows
from distmmcem.imputation.scores import Scores, level_scores
from distmmcem.imputation.tuning import Map, Trials
from distmmcem.imputation.tuning_sample import Samples, TuningSample
from distmmcem.imputation.views import View
from distmmcem.model.scales import Scale, Scales
from distmmcem.search.directions import MOST_PAIRED, is_wide, suits_factors
from distmmcem.search.factor_analysis import MOST_FACTORS

_CHEAP_PAIRS = 2e7  # rows x columns^2, up to which full covariances take seconds. Mixtures of them fill a little better
_ODDS_VARIANCE = 100.0  # of the logits of draws. Shrinkage would weaken what is estimated from those
# From asinh, in log-likelihood per value, for each set of scales. Past the first, a linear scale may still have the
# smaller squared error, which a few huge values decide, but it fills all the others at the wrong size.
_GAINS = 2.0, 0.03


class Plan(NamedTuple):
    views: list[View]
    for_means: list[Recipe]  # one for each member
    shares: Floats  # (members, d + c)
    errors: Floats  # (d + c,)
    for_draws: list[Recipe]  # which the replicates take in turn
    n_replicates: int

    @classmethod
    def of(cls, samples: Samples, held: Sequence[Scale], effort: str, seed: int, run: Map) -> "Plan":
        """A scale that is `held`, unless it is the plain one, is its column's in all views."""
        sample, (_, d), n_categories = samples.small, samples.small.cells.shape, len(samples.small.encoding.levels)
        linear = Scales.linear(sample.cells, sample.domain.lowest, sample.domain.highest)
        only_factors = d > MOST_PAIRED and not sample.encoding.censors
        views_of = partial(_views, _scales_to_try(linear, sample, held, only_factors), only_factors)
        trials = Trials(samples, views_of, linear.widths, seed, run)
        views = trials.views
        width = d + max(n_categories, views[-1].n_scores)
        budget = Budget.of(samples.n_rows, width, samples.is_whole(sample), sample.marks.censored_share, effort)
        plain = [Recipe(k, ridge) for k in range(len(views) * (not only_factors)) for ridge in RIDGES]
        # A few factors would miss what ties a category to one column, so they serve there only if they must.
        is_dear = only_factors or (samples.n_rows * d**2 > _CHEAP_PAIRS and not n_categories)
        if trials.choose_kind(plain, _on_factors(sample, views[0]) if is_dear else []):
            budget = budget.on_factors(samples.n_rows)
        recipes, shares, held_out = for_means(tuning := trials.grown(budget.largest), budget)
        drawing = [
            each._replace(odds_variance=_ODDS_VARIANCE * bool(n_categories)) for each in for_draws(tuning, budget)
        ]
        errors = relative_errors(held_out, linear.forward(sample.cells))
        return cls(views, recipes, shares, errors, drawing, budget.n_replicates)


def _views(scales: Sequence[Scales], only_scored: bool, rows: TuningSample) -> list[View]:
    """Mixtures without scores can have more components, and may fill better. Draws need the scores."""
    levels = rows.encoding.levels
    kinds: list[Scores] = [] if levels and only_scored else [()]
    if levels:
        kinds.append(level_scores(rows))
    return [View(each, levels, scores) for scores in kinds for each in scales]


def _scales_to_try(linear: Scales, sample: TuningSample, named: Sequence[Scale], only_linear: bool) -> list[Scales]:
    """A censored column has only one: a curve that suits its values may be wild past its limit."""
    given = {j: own for j, own in enumerate(linear) if sample.domain.censored[:, j].any()}
    given |= {j: scale for j, scale in enumerate(named) if scale != Scale()}
    kinds = [linear] if only_linear else [linear.normalising(sample.cells, gain) for gain in _GAINS]
    return list(map(Scales.of, dict.fromkeys(tuple(given.get(j, own) for j, own in enumerate(each)) for each in kinds)))


def _on_factors(sample: TuningSample, view: View) -> list[Recipe]:
    """For a table that suits factors: with as many as it shows, with twice as many, and with t noise."""
    if not is_wide(sample.cells.shape[1]) or sample.encoding.censors:
        return []
    if not suits_factors(term := ScaledRows(sample, False, view).factors("auto", None)):
        return []
    counts = dict.fromkeys([term.count, min(2 * term.count, MOST_FACTORS, sample.cells.shape[1] // 2)])
    plain = [Recipe(0, floor, n_factors=count) for count in counts for floor in FLOORS]
    return [*plain, plain[0]._replace(robust="cells")]
