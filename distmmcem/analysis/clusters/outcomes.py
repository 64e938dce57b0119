"""The means of other variables by cluster, corrected for misclassification (Bolck, Croon and Hagenaars, 2004).

Let W be the rows' hard labels, R their posteriors and y an outcome. If y depends on the fitted columns only through
the cluster, its expectation in a row is R mu. The BCH estimate solves W'R mu = W'y: it is a regression on R with W as
instruments, and has that sandwich variance. To it is added what R itself owes to the estimated parameters.
"""

from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import chi2

from distmmcem.analysis.clusters.external import External
from distmmcem.analysis.clusters.grouping import Clusters, Piece
from distmmcem.analysis.clusters.refits import classification_errors
from distmmcem.common.arrays import Floats
from distmmcem.common.progress import current_progress
from distmmcem.engine.rows import Rows
from distmmcem.io.table.table import Table

_LEVEL = 0.05


class Outcomes(NamedTuple):
    means: pd.DataFrame
    contrasts: pd.DataFrame


class _Estimate(NamedTuple):
    """Of one outcome, which has m features."""

    names: list[str | int]
    means: Floats  # (k, m)
    covariance: Floats  # (k, m, k, m)
    n_rows: float


def outcomes(clusters: Clusters, rows: Rows, others: Table) -> Outcomes:
    """Two passes, and one for a sample. Each outcome rests on the rows that have it."""
    external, size = External.of(others, clusters.fit, "Outcome"), len(clusters.groups)
    survey = clusters.fit.settings.weight_kind == "survey"
    current_progress().stage("Summing the outcomes")
    crossed, n_rows, *sums = clusters.total(rows, partial(_equations, external, survey), others.cells)
    counts = crossed.sum(axis=2)
    if len(empty := np.argwhere(counts[:, :size] == 0)):
        raise ValueError(
            f"No row that has outcome {external.labels[empty[0, 0]]!r} is assigned to cluster {empty[0, 1]}, so the "
            "clusters cannot be compared in it. Leave that outcome out, or use fewer clusters."
        )
    inverses = np.linalg.pinv(crossed / np.maximum(counts, 1e-300)[:, :, None])
    inverses /= np.where(counts, counts, np.inf)[:, None]
    means = [inverse @ own for inverse, own in zip(inverses, sums, strict=True)]
    squares = clusters.total(rows, partial(_squared_residuals, external, means, survey), others.cells)
    of_sample, changes = classification_errors(clusters, rows)
    changes, tables = np.linalg.pinv(of_sample) @ changes, []
    for j, own in enumerate(means):
        moves = changes @ (own - own.mean(axis=0))
        covariance = np.einsum("kc,lc,cab->kalb", inverses[j], inverses[j], squares[j], optimize=True)
        covariance += np.tensordot(moves, moves, (0, 0))
        tables.append(_tables(_Estimate(external.names(j), own[:size], covariance[:size, :, :size], n_rows[j])))
    return Outcomes(*(pd.concat(each, ignore_index=True) for each in zip(*tables, strict=True)))


def _equations(external: External, survey: bool, piece: Piece) -> tuple[Floats, ...]:
    """W'R (outcomes, k, k), the rows that have each outcome, and for each its W'y (k, m)."""
    assigned, features = piece.assigned, external.features(piece.beside)
    seen = np.stack([~np.isnan(each[:, 0]) for each in features])
    crossed = np.stack([(assigned.T * own) @ piece.posteriors for own in seen])
    return crossed, seen @ piece.counts(survey), *(assigned.T @ np.nan_to_num(each) for each in features)


def _squared_residuals(external: External, means: list[Floats], survey: bool, piece: Piece) -> tuple[Floats, ...]:
    """(k, m, m) for each outcome. A frequency weight is so many rows, and a survey weight multiplies one."""
    pairs, weights = zip(external.features(piece.beside), means, strict=True), piece.assigned.T ** (1 + survey)
    residuals = (np.nan_to_num(values - piece.posteriors @ own) for values, own in pairs)
    return tuple(np.stack([(each.T * own) @ each for own in weights]) for each in residuals)


def _tables(estimate: _Estimate) -> Outcomes:
    names, means, covariance, n_rows = estimate
    size, labels = len(means), np.array(names, object)
    first, second = np.array(list(combinations(range(size), 2)), np.intp).reshape(-1, 2).T
    own = np.einsum("kala->akl", covariance)
    differences = (means[first] - means[second]).T
    errors = np.sqrt((own[:, first, first] + own[:, second, second] - 2 * own[:, first, second]).clip(0))
    least = 1e-12 * np.abs(means).max() or 1.0  # an outcome may not vary at all
    p_values = _holm(chi2.sf((differences / np.maximum(errors, least)) ** 2, 1))
    differ = np.zeros((len(names), size, size), bool)
    differ[:, first, second] = differ[:, second, first] = p_values < _LEVEL
    statistic, df = _wald(means, covariance)
    of_means = {
        "outcome": labels.repeat(size),
        "cluster": np.tile(np.arange(size), len(names)),
        "mean": means.T.ravel(),
        "standard_error": np.sqrt(own.diagonal(0, 1, 2).clip(0)).ravel(),
        "p_value": chi2.sf(statistic, df),
        "statistic": statistic,
        "df": df,
        "n_rows": round(n_rows),
        "differs_from": [", ".join(map(str, np.flatnonzero(each))) for each in differ.reshape(-1, size)],
    }
    of_pairs = {"outcome": labels.repeat(len(first)), "cluster": np.tile(first, len(names))}
    of_pairs |= {"other": np.tile(second, len(names)), "difference": differences.ravel()}
    of_pairs |= {"standard_error": errors.ravel(), "p_value": p_values.ravel()}
    return Outcomes(pd.DataFrame(of_means), pd.DataFrame(of_pairs))


def _holm(p_values: Floats) -> Floats:
    """Holm's (1979) adjustment, along the last axis."""
    order = np.argsort(p_values, axis=-1)
    raised = np.take_along_axis(p_values, order, -1) * np.arange(p_values.shape[-1], 0, -1)
    return np.take_along_axis(np.maximum.accumulate(raised, axis=-1).clip(max=1), np.argsort(order, axis=-1), -1)


def _wald(means: Floats, covariance: Floats) -> tuple[float, int]:
    """The test that all clusters are alike, and its degrees of freedom. NaN if there is nothing to compare."""
    size, width = means.shape
    free = np.eye(width)[: max(width - 1, 1)]  # the last level follows from the others
    contrasts = np.kron(np.diff(np.eye(size), axis=0), free)
    differences = contrasts @ means.ravel()
    variance = contrasts @ covariance.reshape(means.size, means.size) @ contrasts.T
    if size == 1 or np.abs(differences).max() + np.sqrt(abs(variance.max())) <= 1e-12 * np.abs(means).max():
        return np.nan, len(contrasts)
    variance += np.eye(len(variance)) * max((1e-14 * np.abs(means).max()) ** 2, 1e-12 * variance.max())
    return float(differences @ np.linalg.solve(variance, differences)), len(contrasts)
