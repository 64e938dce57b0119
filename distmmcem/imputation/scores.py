"""A few numbers for each level of a categorical column, through which other columns can depend on it.

A column of L levels has L - 1 contrasts, which say all that its indicators would. If that is too many, an ordered
column keeps the smoothest, and another keeps those along which the rest of the table differs most between its levels.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import linalg, sparse

from distmmcem.common.arrays import Floats, Integers
from distmmcem.imputation.tuning_sample import TuningSample
from distmmcem.model.marks import NO_LEVEL, Codes
from distmmcem.model.parameters import Parameters
from distmmcem.model.terms.base import LevelTerms, LogDensity
from distmmcem.model.terms.categorical import Categorical

Scores = tuple[Floats, ...]
"""For each categorical column, (levels, its scores)."""

_MOST_SCORES, _MOST_OF_A_COLUMN, _ROWS_FOR_A_SCORE = 100, 20, 4
_PRIOR_ROWS = 5  # that shrink a level's means


def level_scores(rows: TuningSample) -> Scores:
    sizes, most = np.array(list(map(len, rows.encoding.levels.values()))), len(rows.cells) // _ROWS_FOR_A_SCORE
    counts = (np.minimum(sizes - 1, each) for each in range(_MOST_OF_A_COLUMN, 0, -1))
    kept = next((each for each in counts if each.sum() <= min(most, _MOST_SCORES)), np.minimum(sizes - 1, 1)).tolist()
    return tuple(
        _polynomials(rows.ranks[j], kept[k]) if j in rows.ranks and kept[k] else _contrasts(rows, k, sizes[k], kept[k])
        for k, j in enumerate(rows.encoding.levels)
    )


def slices_of(scores: Scores) -> list[slice]:
    """Where each column's scores stand among those of all."""
    return [slice(*pair) for pair in pairwise(np.cumsum([0, *(each.shape[1] for each in scores)]).tolist())]


def scores_of(codes: Codes, scores: Scores) -> Floats:
    """(n, all scores), with NaN for a missing level."""
    return np.hstack(
        [
            np.where(own[:, None] == NO_LEVEL, np.nan, table.take(own, axis=0, mode="clip"))
            for own, table in zip(codes.T, scores, strict=True)
        ]
    )


def _polynomials(ranks: Integers, count: int) -> Floats:
    """The first is a level's rank. The others are ever smaller, so that a ridge favours what is smooth."""
    centred = ranks - ranks.mean()
    basis = np.linalg.qr(np.polynomial.legendre.legvander(centred / centred.max(), count)).Q[:, 1:]
    return np.asarray(basis * np.sqrt(2 * centred @ centred) / np.arange(1, count + 1) ** 2)


def _contrasts(rows: TuningSample, column: int, size: int, count: int) -> Floats:
    """Two levels lie as far apart as their indicators would, on average."""
    if size == 1:
        return np.empty((1, 0))
    basis = linalg.helmert(size).T
    if count < size - 1:
        means = basis.T @ _level_means(rows, column, size)
        basis = basis @ np.linalg.eigh(means @ means.T).eigenvectors[:, : -count - 1 : -1]
    return np.asarray(basis * np.sqrt((size - 1) / count))


def _level_means(rows: TuningSample, column: int, size: int) -> Floats:
    """(levels, others): of the numbers' ranks and of the other columns' indicators, standardised and shrunk."""
    from scipy.stats import rankdata  # slow to load

    assert rows.marks.codes is not None
    n_rows, seen = len(rows.cells), ~np.isnan(rows.cells)
    sizes = map(len, rows.encoding.levels.values())
    indicators = [
        sparse.csr_array((np.ones(n_rows), (np.arange(n_rows), codes)), (n_rows, NO_LEVEL + 1))[:, :count]
        for codes, count in zip(rows.marks.codes.T, sizes, strict=True)
    ]
    own = indicators.pop(column).T.toarray() * rows.weights
    ranks = (rankdata(rows.cells, axis=0, nan_policy="omit") - 0.5) / np.maximum(seen.sum(axis=0), 1)
    parts = [(own @ np.nan_to_num(ranks - 0.5) * np.sqrt(12)) / (own @ seen + _PRIOR_ROWS)]
    for other in indicators:
        counts = np.asarray(own @ other)
        totals, shares = counts.sum(axis=1, keepdims=True), (counts.sum(axis=0) + 1) / (counts.sum() + counts.shape[1])
        parts.append((counts - totals * shares) / (totals + _PRIOR_ROWS) / np.sqrt(shares))
    return np.hstack(parts)


@dataclass(frozen=True, eq=False)
class ClusterWeighted(Categorical):
    """In each component, the levels have their probabilities, and the numbers a regression on the levels' scores.

    That is a cluster-weighted model (Gershenfeld, 1997). The kernels see it as a Gaussian whose last columns are the
    scores. Its density of those is taken out again through the levels' terms, or a component would gain without limit
    by holding one level. So the scores of different columns must be uncorrelated within a component.
    """

    scores: Scores = ()

    def log_density(self, parameters: Parameters) -> LogDensity:
        by_level, parts = super().log_density(parameters).by_level, []
        assert by_level is not None
        for table, own in zip(self.scores, self._places(parameters), strict=True):
            root = np.linalg.cholesky(parameters.covariances[:, own, own])
            gaps = np.linalg.inv(root) @ (table.T - parameters.means[:, own, None])
            constants = np.log(np.sqrt(2 * np.pi) * root.diagonal(0, 1, 2)).sum(axis=1, keepdims=True)
            parts.append(constants + 0.5 * np.square(gaps).sum(axis=1))
        return LogDensity(by_level=LevelTerms(by_level.values + np.hstack(parts), by_level.starts))

    def constrain(self, parameters: Parameters) -> Parameters:
        """It keeps each regression and its residuals."""
        places, covariances = self._places(parameters), parameters.covariances
        d, apart = places[0].start, np.zeros_like(covariances)
        for own in places:
            apart[:, own, own] = covariances[:, own, own]
        slopes = np.linalg.solve(covariances[:, d:, d:], covariances[:, d:, :d])
        apart[:, d:, :d] = apart[:, d:, d:] @ slopes
        apart[:, :d, d:] = apart[:, d:, :d].mT
        apart[:, :d, :d] = covariances[:, :d, :d] + slopes.mT @ (apart[:, d:, :d] - covariances[:, d:, :d])
        return super().constrain(replace(parameters, covariances=0.5 * (apart + apart.mT)))

    def _places(self, parameters: Parameters) -> list[slice]:
        slices = slices_of(self.scores)
        first = parameters.n_columns - slices[-1].stop
        return [slice(first + own.start, first + own.stop) for own in slices]
