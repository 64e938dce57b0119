"""What is fitted on top of a member, to the whole of the table's sample: logits for its levels, or experts."""

from dataclasses import replace

import numpy as np

from distmmcem.imputation.logits import Logits
from distmmcem.imputation.members import Member
from distmmcem.imputation.predictors import LEAST_GATE, Predictor
from distmmcem.imputation.recipes import Fitter, Recipe
from distmmcem.imputation.rehearsal import Rehearsal
from distmmcem.imputation.truncation import Drawn
from distmmcem.kernels.outputs import describe_rows
from distmmcem.kernels.simd.streams import Purpose, generator_for

_MOST_WORK, _FEWEST_ROWS = 2e7, 2_000  # of a step of the logits, in multiply-adds
_LEVEL_WORK = 10  # of a level's exponential


def finished(rows: Rehearsal, survey: bool, recipe: Recipe, member: Member, seed: list[int]) -> Predictor:
    """With `survey` weights, a row is one draw in the bootstrap."""
    predictor = Predictor(member.view, member.parameters)
    if recipe.n_experts:
        return _with_experts(predictor, recipe, rows, seed)
    if recipe.odds_variance:
        generator = generator_for(Purpose.BOOTSTRAP, *seed)
        rows = _affordable(predictor, rows, generator)
        if member.bootstrap_key is not None:
            draws = generator.exponential(rows.weights) if survey else generator.gamma(rows.weights)
            rows = rows._replace(weights=draws)
        return _with_logits(predictor, recipe.odds_variance, rows, generator.integers(2**64, dtype=np.uint64))
    return predictor


def _affordable(predictor: Predictor, rows: Rehearsal, generator: np.random.Generator) -> Rehearsal:
    """Each replicate takes other rows, so their average has seen more."""
    scores = predictor.view.scores
    work = sum(each.shape[1] * (predictor.n_features + len(each)) + _LEVEL_WORK * len(each) for each in scores)
    return rows.only(generator.permutation(len(rows.cells))[: max(int(_MOST_WORK / work), _FEWEST_ROWS)])


def _with_logits(predictor: Predictor, variance: float, rows: Rehearsal, key: np.uint64) -> Predictor:
    """The features share the `variance` that the log odds have under the prior."""
    seen, view = predictor.view.of(rows.cells, rows.marks), predictor.view
    streams = np.arange(len(rows.cells), dtype=np.uint64)
    features = predictor.features(predictor.completed(Drawn(seen.cells, seen.marks, streams), key))
    size = len(predictor.parameters.means)
    n_numbers = features.shape[1] - view.n_scores - size * (size > 1)
    spreads = np.full(features.shape[1], np.sqrt(variance / (n_numbers + len(view.scores))))
    spreads[:n_numbers] /= np.maximum(features[:, :n_numbers].std(axis=0), 1e-6)
    assert rows.marks.codes is not None
    return replace(predictor, logits=Logits.fitted(features, spreads, rows.marks.codes, rows.weights, view.scores))


def _with_experts(gate: Predictor, recipe: Recipe, rows: Rehearsal, seed: list[int]) -> Predictor:
    """Each is a member of its own, for the rows that its component is likely to hold."""
    seen, experts = gate.view.of(rows.cells, rows.marks), []
    posteriors = describe_rows(seen.cells, gate.mixture, posteriors=True, marks=seen.marks).posteriors
    for g, own in enumerate(posteriors.T):
        if not len(chosen := np.flatnonzero(own > LEAST_GATE)):
            experts.append(replace(gate.parameters.reordered(np.array([g])), proportions=np.ones(1)))
            continue
        size = max(round(recipe.n_experts * own.mean()), 1)
        fitter = Fitter(rows.only(chosen, own[chosen]), True, [gate.view])
        experts.append(fitter.fit(recipe._replace(view=0, n_components=size), [*seed, g]).parameters)
    return replace(gate, experts=tuple(experts))
