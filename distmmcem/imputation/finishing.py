"""What is fitted on top of a member, to the whole of the table's sample: logits for its levels, or experts."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from distmmcem.imputation.logits import Logits
from distmmcem.imputation.members import Member
from distmmcem.imputation.predictors import Predictor
from distmmcem.imputation.recipes import Fitter, Recipe
from distmmcem.imputation.tuning_sample import TuningSample
from distmmcem.kernels.imputations import sample_missing
from distmmcem.kernels.outputs import describe_rows
from distmmcem.kernels.simd.streams import Purpose, generator_for
from distmmcem.model.parameters import Parameters

_MOST_WORK, _FEWEST_ROWS = 2e7, 2_000  # of a step of the logits, in multiply-adds
_LEAST_GATE = 0.1  # the posterior of a gate's component, below which its expert does not learn from a row
_LEVEL_WORK = 10  # of a level's exponential


def finished(rows: TuningSample, survey: bool, recipe: Recipe, member: Member, seed: list[int]) -> Predictor:
    """With `survey` weights, a row is one draw in the bootstrap."""
    predictor = Predictor(member.view, member.parameters)
    if recipe.n_experts:
        return replace(predictor, experts=tuple(_experts(member, recipe, rows, seed)))
    if recipe.odds_variance:
        generator = generator_for(Purpose.BOOTSTRAP, *seed)
        rows = _affordable(predictor, rows, generator)
        if member.bootstrap_key is not None:
            draws = generator.exponential(rows.weights) if survey else generator.gamma(rows.weights)
            rows = rows._replace(weights=draws)
        return _with_logits(predictor, recipe.odds_variance, rows, generator.integers(2**64, dtype=np.uint64))
    return predictor


def _affordable(predictor: Predictor, rows: TuningSample, generator: np.random.Generator) -> TuningSample:
    """Each replicate takes other rows, so their average has seen more."""
    scores = predictor.view.scores
    work = sum(each.shape[1] * (predictor.n_features + len(each)) + _LEVEL_WORK * len(each) for each in scores)
    return rows.only(generator.permutation(len(rows.cells))[: max(int(_MOST_WORK / work), _FEWEST_ROWS)])


def _with_logits(predictor: Predictor, variance: float, rows: TuningSample, key: np.uint64) -> Predictor:
    """The features share the `variance` that the log odds have under the prior."""
    seen, view = predictor.view.of(rows.cells, rows.marks), predictor.view
    streams = np.arange(len(rows.cells), dtype=np.uint64)
    features = predictor.features(
        sample_missing(seen.cells, streams, [predictor.mixture], [key], marks=seen.marks)[:, 0]
    )
    size = len(predictor.parameters.means)
    n_numbers = features.shape[1] - view.n_scores - size * (size > 1)
    spreads = np.full(features.shape[1], np.sqrt(variance / (n_numbers + len(view.scores))))
    spreads[:n_numbers] /= np.maximum(features[:, :n_numbers].std(axis=0), 1e-6)
    assert rows.marks.codes is not None
    return replace(predictor, logits=Logits.fitted(features, spreads, rows.marks.codes, rows.weights, view.scores))


def _experts(gate: Member, recipe: Recipe, sample: TuningSample, seed: list[int]) -> Iterator[Parameters]:
    """Each is a member of its own, for the rows that its component is likely to hold."""
    (rows,), whole = (fitter := Fitter(sample, True, [gate.view])).rows, gate.parameters
    posteriors = describe_rows(rows.cells, gate.mixture, posteriors=True, marks=rows.marks).posteriors
    for g, own in enumerate(posteriors.T):
        single = replace(gate, parameters=replace(whole.reordered(np.array([g])), proportions=np.ones(1)))
        chosen = np.flatnonzero(own > _LEAST_GATE)
        if (size := min(round(recipe.n_experts * own.mean()), len(chosen))) > 1:
            single = fitter.inside(
                single, rows.only(chosen, own[chosen]), recipe._replace(n_components=size), [*seed, g]
            )
        yield single.parameters
