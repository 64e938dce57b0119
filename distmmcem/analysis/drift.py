"""How new rows differ from a model, by score tests, in one pass.

For a component and a column, a row's *gap* is its deviation from the fitted mean (or variance, or chance of a level),
with any hole filled from the rest of the row. A filled cell shows none of its own column's change, and some of the
other columns'. So the observed cells' *scores* are added, in the measure that makes up for the holes, as in augmented
inverse probability weighting. Both are scores of the observed data's likelihood. Their mean is therefore 0 for any
holes that are missing at random, and the fit's error adds to their variance by the ratio of new cells to old.
"""

import operator
from dataclasses import dataclass
from functools import reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from distmmcem.analysis.clusters.grouping import Clusters, Piece, require_rows
from distmmcem.analysis.clusters.profile import feature_labels
from distmmcem.analysis.outliers import distances
from distmmcem.common.arrays import Floats
from distmmcem.common.progress import current_progress
from distmmcem.engine.rows import Rows
from distmmcem.fitting.fit import Fit
from distmmcem.kernels.factors.evidence import AnyMixture
from distmmcem.kernels.outputs import describe_rows
from distmmcem.model.encoding import Encoding
from distmmcem.model.marks import NO_LEVEL
from distmmcem.model.terms.categorical import TABLE
from distmmcem.model.terms.resolution import Resolution
from distmmcem.model.terms.robust import RobustRows

KINDS = ("share", "mean", "spread", "missing")
_FEWEST_CELLS = 20  # of a column in a cluster. With fewer, a test of its spread does not hold its level
_NEGLIGIBLE = 1e-6  # a posterior
_PART_CELLS = 2**20  # rows x columns x components


class _Sums(NamedTuple):
    """Over rows with the weight w and the posteriors r. A weight in a variance is v: w, or its square in a survey.

    F counts the d means, the d variances and the levels.
    """

    totals: Floats  # (2,): of w and v
    shares: Floats  # (2, K, K): of w r r' and v r r'
    holes: Floats  # (d + c,): of w
    plain: Floats  # (G, 3, F): of w r times "is observed", the gap and the score
    squares: Floats  # (G, 3, F): of v r^2 times gap^2, gap x score and score^2
    crossed: Floats  # (G, 2, K, F): of w r times each posterior, times the gap and the score
    overlap: Floats  # (G, 2, F): of w r gap^2 and w r^2 gap^2
    precisions: Floats  # (G, d): of w r over each observed cell's variance, given the rest of its row

    def plus(self, other: "_Sums") -> "_Sums":
        return _Sums._make(map(operator.add, self, other))


def drift(fit: Fit, rows: Rows) -> pd.DataFrame:
    current_progress().stage("Comparing the rows with the model")
    clusters = Clusters.of(fit)
    job = _Job.of(fit, clusters.mixture, rows._replace(model_encoding=fit.encoding).encoding)
    sums = _Sums._make(clusters.total(rows, job))
    require_rows(sums.totals[0])
    n_fitted = np.inf if fit.is_given else fit.score.n_rows
    age = sums.totals[0] ** 2 / sums.totals[1] / n_fitted
    table = pd.concat([_shares(clusters, sums, age), _moments(fit, job, sums, age), _holes(fit, sums, n_fitted)])
    table = table.iloc[np.argsort(-table["z"].abs().fillna(-1).round(6), kind="stable")]
    table = table.assign(p_value=2 * ndtr(-table.pop("z").abs())).astype({"cluster": "Int64", "column": object})
    return table.reset_index(drop=True)


@dataclass(frozen=True, eq=False)
class _Job:
    mixture: AnyMixture
    encoding: Encoding
    variances: Floats  # (G, d): of recorded values, or their squared scales in a t
    chances: Floats  # (G, all levels)
    of_rows: Floats  # (G,): the degrees of freedom of t components, or else infinite
    of_cells: float  # and of t noise
    surplus: Floats | float  # (d,): what its tails add to a hole's variance
    survey: bool

    @classmethod
    def of(cls, fit: Fit, mixture: AnyMixture, encoding: Encoding) -> "_Job":
        parameters, resolution, size = fit.parameters, fit.family.find(Resolution), len(fit.parameters.means)
        variances = parameters.column_variances - (resolution.steps**2 / 12 if resolution else 0.0)
        of_cells, surplus = np.inf, np.zeros(1)
        if (factors := parameters.factors) is not None:
            variances = variances - factors.noise + factors.residuals
            of_cells, surplus = factors.freedom, factors.new_variances - factors.residuals
        freedom = fit.family.freedom(parameters) if fit.family.find(RobustRows) else None
        chances = parameters.of_gaussians().get(TABLE, np.empty((size, 0)))
        of_rows = np.full(size, np.inf) if freedom is None else freedom
        survey = fit.settings.weight_kind == "survey"
        variances = np.maximum(variances, 0.01 * parameters.column_variances)  # a heap has only its step's
        return cls(mixture, encoding, variances, chances, of_rows, of_cells, surplus, survey)

    def __call__(self, piece: Piece) -> tuple[Floats, ...]:
        length = max(_PART_CELLS // max(self.variances.size + self.chances.size, 1), 64)
        parts = (slice(first, first + length) for first in range(0, max(len(piece.cells), 1), length))
        return tuple(reduce(_Sums.plus, (self._sums(piece.only(part)) for part in parts)))

    def _sums(self, piece: Piece) -> _Sums:
        weights, posteriors, codes = piece.weights, piece.posteriors, piece.marks.codes
        both = np.stack([weights, weights ** (1 + self.survey)])
        holes = np.hstack([np.isnan(piece.cells), *([] if codes is None else [codes == NO_LEVEL])])
        squared, errors, variances = self._leave_one_out(piece)
        each = []
        for g in range(len(squared)):
            rows = np.flatnonzero(posteriors[:, g] * (weights > 0) > _NEGLIGIBLE)
            own = piece.only(rows)
            seen, gaps, scores = self._terms(g, own, squared[g, rows], errors[g, rows], variances[g, rows])
            share = posteriors[rows, g]
            once, twice, products = weights[rows] * share, both[1, rows] * share**2, gaps**2
            each.append(
                (
                    [once @ seen, once @ gaps, once @ scores],
                    [twice @ products, twice @ (gaps * scores), twice @ scores**2],
                    [(own.posteriors.T * once) @ values for values in (gaps, scores)],
                    [once @ products, (once * share) @ products],
                    once @ (seen[:, : errors.shape[2]] / variances[g, rows]),
                )
            )
        shares = np.stack([(posteriors.T * own) @ posteriors for own in both])
        return _Sums(both.sum(axis=1), shares, weights @ holes, *map(np.array, zip(*each, strict=True)))

    def _leave_one_out(self, piece: Piece) -> tuple[Floats, Floats, Floats]:
        """Each row's squared distance (G, n), and each cell's error given its row, with its variance (G, n, d)."""
        shape = len(self.variances), *piece.cells.shape
        squared, errors, variances = np.zeros(shape[:2]), np.zeros(shape), np.ones(shape)
        if piece.cells.size and not self.encoding.censors:  # a censored cell is not missing at random
            for found in distances(self.mixture, piece.cells, by_cell=True):
                squared[:, found.rows] = found.squared
                errors[:, found.rows], variances[:, found.rows] = found.errors.mT, found.variances.mT
        return squared, np.where(np.isnan(piece.cells), 0.0, errors), variances

    def _terms(self, g: int, rows: Piece, squared: Floats, errors: Floats, variances: Floats) -> tuple[Floats, ...]:
        """Whether each is observed, the gaps and the scores, all (n, F). Far rows or cells count for less in a t."""
        cells, labels = rows.cells, np.full(len(rows.cells), g)
        found = describe_rows(cells, self.mixture, fill=True, deviations=True, labels=labels, marks=rows.marks)
        seen, deviations = ~np.isnan(cells), found.filled - self.mixture.means[g]
        counts, tail, squared = seen.sum(axis=1, keepdims=True), 1 / self.of_rows[g], squared[:, None]
        of_row = (1 + tail * counts) / (1 + tail * squared)
        cut = errors * (1 - (1 + 1 / self.of_cells) / (1 + errors**2 / variances / self.of_cells))
        unknown = found.deviations**2 * (1 + tail * (counts - 2)) / (1 + tail * squared) - ~seen * self.surplus
        first = of_row * (deviations - cut)
        second = of_row * (deviations**2 - cut * (2 * deviations - errors)) + unknown - self.variances[g]
        of_mean = of_row * (errors - cut) / variances
        of_scale = (deviations * of_mean - seen) * (not self.encoding.censors)
        levels = np.empty((len(cells), 0))
        if rows.marks.codes is not None:
            levels = self.encoding.indicators(rows.marks.codes) - self.chances[g]
        has_level, levels = ~np.isnan(levels), np.nan_to_num(levels)
        parts = [seen, seen, has_level], [first, second, levels], [of_mean, of_scale, levels]
        return tuple(np.hstack(each, dtype=np.float64) for each in parts)


def _scatter_of_posteriors(sums: _Sums) -> tuple[Floats, Floats]:
    """Their mean, and the pseudo-inverse of their scatter about it. They add up to 1, so it is singular."""
    (n_rows, _), crossed = sums.totals, sums.shares[0]
    mean = crossed.sum(axis=1) / n_rows
    ridge = 1e-9 * n_rows * np.eye(len(mean))  # for components that no row tells apart, or that have no row
    return mean, np.linalg.inv(crossed - n_rows * np.outer(mean, mean) + n_rows + ridge)


def _shares(clusters: Clusters, sums: _Sums, age: float) -> pd.DataFrame:
    """The mean posterior moves less than the share where clusters overlap, which one Newton step undoes."""
    (n_rows, spread), fitted = sums.totals, clusters.fit.parameters.proportions
    mean, inverse = _scatter_of_posteriors(sums)
    size = n_rows * (np.diag(mean) - np.outer(mean, mean)) @ inverse @ (mean - fitted)
    size = np.where(n_rows * mean < _FEWEST_CELLS, mean - fitted, size)
    of_new = sums.shares[1].diagonal() - 2 * fitted * sums.shares[1].sum(axis=1) + spread * fitted**2
    sure = _ratio(sums.shares[0].diagonal() - n_rows * mean**2, n_rows * mean * (1 - mean))
    of_model = spread * fitted * (1 - fitted) * np.where(n_rows * mean < _FEWEST_CELLS, 1, sure)
    z = _ratio(n_rows * (mean - fitted), np.sqrt(np.maximum(of_new, of_model) * (1 + age)))
    now = np.clip(fitted + size, 0, 1)
    return _frame("share", clusters.labels, None, fitted, now, now - fitted, z).iloc[: len(mean) * (len(mean) > 1)]


def _moments(fit: Fit, job: _Job, sums: _Sums, age: float) -> pd.DataFrame:
    (size, d), encoding, n_rows = job.variances.shape, job.encoding, sums.totals[0]
    mean, inverse = _scatter_of_posteriors(sums)
    sizes, (seen, gaps, scores) = n_rows * mean[:size, None], sums.plain.swapaxes(0, 1)
    given = _ratio(seen[:, :d], sums.precisions)  # a cell's variance given its row
    units = np.hstack([given, 2 * job.variances * given / (job.variances + given), np.ones(job.chances.shape)])
    makeup = units * (_ratio(sizes, seen) - 1)
    total = gaps + makeup * scores
    variance = sums.squares[:, 0] + 2 * makeup * sums.squares[:, 1] + makeup**2 * sums.squares[:, 2]
    # Where clusters overlap, a change in the shares moves the gaps too. A regression on the posteriors takes that out.
    crossed = sums.crossed[:, 0] + makeup[:, None] * sums.crossed[:, 1]
    crossed -= sums.shares[0][:size, :, None] * _ratio(total, sizes)[:, None]
    slopes = inverse @ crossed
    total -= n_rows * (mean - fit.parameters.proportions) @ slopes
    variance -= (slopes * crossed).sum(axis=1) * sums.totals[1] / n_rows
    of_model = (
        _ratio(sizes, seen)[:, 2 * d :] * job.chances * (1 - job.chances) * sums.shares[1].diagonal()[:size, None]
    )
    variance[:, 2 * d :] = np.maximum(variance[:, 2 * d :], of_model)  # a rare level may not occur at all

    columns = [*encoding.numeric, *encoding.numeric, *(j for j, own in encoding.levels.items() for _ in own)]
    has = seen.sum(axis=0) / sizes.sum()
    had = has if fit.missing_shares is None else 1 - fit.missing_shares[columns]
    z = _ratio(total, np.sqrt(variance.clip(0) * (1 + age * _ratio(has, had))))
    change = _ratio(total, sizes * _ratio(sums.overlap[:, 1], sums.overlap[:, 0]))
    z, change = (np.where(seen < _FEWEST_CELLS, np.nan, each) for each in (z, change))
    (of_means, of_variances, of_levels), tests = np.hsplit(change, [d, 2 * d]), np.hsplit(z, [d, 2 * d])
    means, spreads, now = job.mixture.means, np.sqrt(job.variances), np.sqrt((job.variances + of_variances).clip(0))
    now = np.sqrt((now**2 - of_means**2).clip(0))
    # A shift widens the rows about the fitted mean. The test of a spread is of what is left.
    tests[1] = tests[1] * np.minimum(np.abs(_ratio(now**2 - job.variances, of_variances)), 1)
    labels, clusters = np.array(feature_labels(encoding), object), np.arange(size)[:, None]
    chances = np.clip(job.chances + of_levels, 0, 1)
    return pd.concat(
        [
            _frame("mean", clusters, labels[:d], means, means + of_means, of_means / spreads, tests[0]),
            _frame("mean", clusters, labels[d:], job.chances, chances, chances - job.chances, tests[2]),
            _frame("spread", clusters, labels[:d], spreads, now, now / spreads - 1, tests[1]),
        ]
    )


def _holes(fit: Fit, sums: _Sums, n_fitted: float) -> pd.DataFrame:
    """A model that does not know its data's holes, as those of earlier releases do not, has no test."""
    columns, (total, spread) = [*fit.encoding.numeric, *fit.encoding.levels], sums.totals
    now, n_rows = sums.holes / total, total**2 / spread
    fitted = np.full(len(now), np.nan) if fit.missing_shares is None else fit.missing_shares[columns]
    pooled = fitted + (now - fitted) * n_rows / (n_rows + n_fitted)
    z = np.where(now == fitted, 0.0, _ratio(now - fitted, np.sqrt(pooled * (1 - pooled) * (1 / n_rows + 1 / n_fitted))))
    labels = np.array([fit.encoding.labels[j] for j in columns], object)
    return _frame("missing", None, labels, fitted, now, now - fitted, z)


def _frame(what: str, *values: np.ndarray | None) -> pd.DataFrame:
    columns = np.broadcast_arrays(*map(np.asarray, values))
    names = "cluster", "column", "fitted", "now", "size", "z"
    return pd.DataFrame({"what": what} | {name: each.ravel() for name, each in zip(names, columns, strict=True)})


def _ratio(top: Floats, bottom: Floats) -> Floats:
    """NaN where there is nothing to divide by."""
    quotient: Floats = np.divide(top, bottom, out=np.full(np.broadcast(top, bottom).shape, np.nan), where=bottom != 0)
    return quotient
