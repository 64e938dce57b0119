"""The means of other variables by cluster, corrected for misclassification (Bolck, Croon and Hagenaars, 2004).

Let W be the rows' hard labels, R their posteriors and y an outcome. If y depends on the fitted columns only through
the cluster, its expectation in a row is R mu. The BCH estimate solves W'R mu = W'y: it is a regression on R with W as
instruments, and has that sandwich variance. To it is added what R itself owes to the estimated parameters.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
from scipy.stats import chi2

from distmmcem.analysis.clusters.grouping import Clusters, Piece, assignments
from distmmcem.analysis.clusters.samples import MOST_RESAMPLED, EvenSample
from distmmcem.common.arrays import Floats
from distmmcem.common.blas import one_blas_thread
from distmmcem.common.progress import current_progress
from distmmcem.engine.rows import Rows
from distmmcem.engine.rowwise import require_finite
from distmmcem.errors import DataWarning, DegenerateFitWarning, listed, warn
from distmmcem.fitting.fit import Fit
from distmmcem.fitting.run import Run
from distmmcem.io.columns.kinds import NotNumericError
from distmmcem.io.table.table import Table
from distmmcem.kernels.simd.streams import Purpose, generator_for
from distmmcem.model.floor import Floor
from distmmcem.model.parameters import Parameters
from distmmcem.search.samples import Subsample

_N_REFITS = 50
_MOST_STEPS = 200
_ONLY_NUMBERS = "Outcomes must be plain numbers. Give a category as columns of 0 and 1, and no '<' or '>'."


@contextmanager
def reading_outcomes() -> Iterator[None]:
    try:
        yield
    except NotNumericError as error:
        raise ValueError(_ONLY_NUMBERS) from error


def outcomes(clusters: Clusters, rows: Rows, others: Table) -> pd.DataFrame:
    """Two passes, and one for a sample. Each outcome rests on the rows that have it."""
    fit, names, size = clusters.fit, list(others.labels), len(clusters.groups)
    if fitted := [name for name in others.columns or () if name in (fit.columns or ())]:
        warn(
            f"Outcome {listed(fitted)} is one of the fitted columns, so the clusters differ in it by construction and "
            "its test means nothing. Use profile for those.",
            DataWarning,
        )
    if others.levels or others.sides:
        raise ValueError(_ONLY_NUMBERS)
    current_progress().stage("Summing the outcomes")
    crossed, sums = clusters.total(rows, partial(_equations, tuple(names)), others.cells)
    counts = crossed.sum(axis=2)
    if len(empty := np.argwhere(counts[:, :size] == 0)):
        raise ValueError(
            f"No row that has outcome {names[empty[0, 0]]!r} is assigned to cluster {empty[0, 1]}, so the clusters "
            "cannot be compared in it. Leave that outcome out, or use fewer clusters."
        )
    inverses = (
        np.linalg.pinv(crossed / np.maximum(counts, 1e-300)[:, :, None]) / np.where(counts, counts, np.inf)[:, None]
    )
    means = np.einsum("qkl,ql->qk", inverses, sums)

    survey = fit.settings.weight_kind == "survey"
    (squares,) = clusters.total(rows, partial(_squared_residuals, means, survey), others.cells)
    covariances = (inverses * squares[:, None]) @ inverses.mT + _from_parameters(clusters, rows, means)
    p_values = [_wald(mean[:size], each[:size, :size]) for mean, each in zip(means, covariances, strict=True)]
    return pd.DataFrame(
        {
            "outcome": np.array(names, object).repeat(size),
            "cluster": np.tile(np.arange(size), len(names)),
            "mean": means[:, :size].ravel(),
            "standard_error": np.sqrt(covariances.diagonal(0, 1, 2)[:, :size]).ravel(),
            "p_value": np.repeat(p_values, size),
        }
    )


def _equations(names: Sequence[object], piece: Piece) -> tuple[Floats, Floats]:
    """W'R (q, k, k) and W'y (q, k)."""
    require_finite(names, piece.beside)
    assigned, seen = piece.assigned, ~np.isnan(piece.beside)
    crossed = np.stack([(assigned.T * column) @ piece.posteriors for column in seen.T])
    return crossed, np.where(seen, piece.beside, 0.0).T @ assigned


def _squared_residuals(means: Floats, survey: bool, piece: Piece) -> tuple[Floats]:
    """A frequency weight is so many rows, and a survey weight multiplies one."""
    residuals = np.nan_to_num(piece.beside - piece.posteriors @ means.T)
    return ((residuals**2).T @ piece.assigned ** (1 + survey),)


def _from_parameters(clusters: Clusters, rows: Rows, means: Floats) -> Floats:
    """(q, k, k): the covariance of the estimates to first order, as the parameters vary by their sampling error."""
    fit, size = clusters.fit, len(clusters.labels)
    if fit.is_given or size == 1:
        return np.zeros((len(means), size, size))
    sample = EvenSample.of(fit, rows, MOST_RESAMPLED)
    current_progress().stage("Allowing for the error of the fit")
    posteriors = clusters.posteriors(sample.cells, sample.marks)
    assigned = assignments(posteriors, sample.weights).T
    with one_blas_thread():
        refits = fit.bootstrap.parameters if fit.bootstrap else list(_refits(fit, sample))
        each = [
            assigned @ replace(clusters, fit=replace(fit, parameters=p)).posteriors(sample.cells, sample.marks)
            for p in refits
        ]
    if len(each) < (2 if fit.bootstrap else _N_REFITS / 2):
        warn(
            "A component collapses in most refits to resampled rows, so these standard errors take the parameters as "
            "known, and are too small. Use prior='default' or fewer components.",
            DegenerateFitWarning,
        )
        return np.zeros((len(means), size, size))
    changes = np.linalg.pinv(assigned @ posteriors) @ (each - np.mean(each, axis=0))
    deviations = changes @ (means - means.mean(axis=1, keepdims=True)).T
    scale = 1.0 if fit.bootstrap else sample.n_resampled / fit.score.n_rows
    return np.asarray(scale * np.einsum("bkq,blq->qkl", deviations, deviations) / (len(each) - 1))


def _refits(fit: Fit, sample: EvenSample) -> Iterator[Parameters]:
    """From the fit, to resampled rows. They stand for as many as the fit had, against which a prior is weighed."""
    floor = Floor.of_fitted(fit.parameters.column_variances)
    settings = replace(fit.settings, method="exact", patience=1, tol=0.01 / sample.n_resampled, max_iter=_MOST_STEPS)
    for number in range(_N_REFITS):
        drawn = sample.resampled(generator_for(Purpose.RESAMPLING, fit.seed, number))
        rows = Subsample(
            drawn.cells, drawn.weights * fit.score.n_rows / sample.n_resampled, floor, whole=True, marks=drawn.marks
        )
        result = rows.advance(Run.starting_at(fit.parameters, settings, thorough=False), 2 * _MOST_STEPS).result
        if not result.degenerate:
            yield result.parameters


def _wald(means: Floats, covariance: Floats) -> float:
    """The test that all the means are equal. NaN if there is nothing to compare, or no variation."""
    contrasts = np.diff(np.eye(len(means)), axis=0)
    differences, variance = contrasts @ means, contrasts @ covariance @ contrasts.T
    if len(means) == 1 or np.abs(differences).max() + np.sqrt(variance.max()) <= 1e-12 * np.abs(means).max():
        return np.nan
    variance += np.eye(len(variance)) * (1e-14 * np.abs(means).max()) ** 2
    return float(chi2.sf(differences @ np.linalg.solve(variance, differences), len(differences)))
