"""Who belongs to which cluster: a multinomial logistic regression by the three-step method of Vermunt (2010).

A row's hard label W is taken as a faulty measure of its cluster t. The table of errors D[t, W] is known from the
posteriors, and the coefficients maximise the sum over rows of log sum_t P(t | covariates) D[t, W]. Each Newton step is
one pass. The standard errors include what D owes to the estimated parameters (Bakk, Oberski and Vermunt, 2014).
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import qr
from scipy.special import ndtr, ndtri, softmax

from distmmcem.analysis.clusters.external import External
from distmmcem.analysis.clusters.grouping import Clusters, Piece
from distmmcem.analysis.clusters.refits import classification_errors
from distmmcem.common.arrays import Floats
from distmmcem.common.progress import current_progress
from distmmcem.engine.rows import Rows
from distmmcem.errors import DataWarning, listed, warn
from distmmcem.io.table.table import Table

_MOST_PASSES = 60
_LONGEST_STEP = 3.0  # in log odds, for a standard deviation of a covariate
_NEGLIGIBLE = 1e-8  # a gain in log-likelihood: the estimates are then within 1e-4 standard errors
_UNBOUNDED = 30.0  # a standard error in those units, which only a coefficient on its way to infinity reaches


class _Derivatives(NamedTuple):
    """Of the log-likelihood in all k x p coefficients."""

    value: Floats
    slope: Floats  # (k p,)
    complete: Floats  # (k p, k p): the information, were the clusters known
    lost: Floats  # and what is lost of that
    scatter: Floats  # of the rows' slopes
    by_errors: Floats  # (k p, k, k): of the slope in D


@dataclass(frozen=True, eq=False)
class _Design:
    """An intercept, and the covariates in standard deviations. A category's first level is its reference."""

    external: External
    centres: Floats | float = 0.0
    spreads: Floats | float = 1.0

    @property
    def names(self) -> list[str | int]:
        external = self.external
        return [name for j in range(len(external.labels)) for name in external.names(j)[j in external.levels :]]

    def of(self, piece: Piece) -> tuple[Floats, Piece]:
        """With the rows that have every covariate."""
        features = self.external.features(piece.beside)
        values = np.hstack([each[:, j in self.external.levels :] for j, each in enumerate(features)])
        used = ~np.isnan(values).any(axis=1) & (piece.weights > 0)
        design = np.column_stack([np.ones(used.sum()), (values[used] - self.centres) / self.spreads])
        return design, piece.only(used)


def membership(clusters: Clusters, rows: Rows, others: Table, reference: int) -> pd.DataFrame:
    size, survey = len(clusters.labels), clusters.fit.settings.weight_kind == "survey"
    if len(clusters.groups) < 2:
        raise ValueError("The model has one cluster, to which every row belongs. Fit two or more.")
    total = partial(clusters.total, rows, others=others.cells)
    current_progress().stage("Summing the covariates")
    design = _Design(External.of(others, clusters.fit, "Covariate"))
    crossed, products, (n_rows, squared_weight) = total(partial(_moments, design, survey))
    if len(empty := np.flatnonzero(crossed.sum(axis=0)[: len(clusters.groups)] == 0)):
        raise ValueError(
            f"No row that has all the covariates is assigned to cluster {empty[0]}. Leave out those with many holes, "
            "or use fewer clusters."
        )
    design = _Design(design.external, products[0, 1:] / products[0, 0])  # about the means, for all their digits
    design = _standardised(design, total(partial(_moments, design, survey))[1])
    sizes = np.maximum(crossed.sum(axis=1), 1e-9 * crossed.sum())
    errors, start = crossed / sizes[:, None], np.zeros((size, len(products)))
    start[:, 0] = np.log(sizes / sizes[reference])
    free, unit = np.arange(size).repeat(len(products)) != reference, squared_weight / crossed.sum()

    coefficients, best = start.ravel(), None
    step, length = np.zeros(free.sum()), 0.0
    for count in range(_MOST_PASSES):
        current_progress().stage(f"Regressing on the covariates: pass {count + 1}")
        trial = coefficients.copy()
        trial[free] += length * step
        found = _Derivatives(*total(partial(_derivatives, design, errors, trial.reshape(size, -1), survey)))
        if best is not None and found.value < best.value - 1e-12 * abs(best.value):
            length /= 4
            continue
        coefficients, best, inverse = trial, found, _inverse_information(found, free)
        if (step := inverse @ found.slope[free]) @ found.slope[free] < _NEGLIGIBLE * unit:
            break
        length = min(1.0, _LONGEST_STEP / np.abs(step).max())
    assert best is not None

    # A sandwich shrinks to nothing where a covariate separates the clusters, so it is never taken below the model's.
    parts = [unit * inverse, *[inverse @ best.scatter[np.ix_(free, free)] @ inverse] * survey]
    of_sample, changes = classification_errors(clusters, rows)
    changes = (changes - of_sample * (changes.sum(1) / of_sample.sum(0).clip(1e-300))[:, None]).mT
    moves = inverse @ np.tensordot(
        best.by_errors[free], changes / of_sample.sum(0).clip(1e-300)[:, None], ([1, 2], [1, 2])
    )
    back = np.kron(np.eye(size - 1), _unscaling(design))
    variances = np.max([np.einsum("ij,jk,ik->i", back, each + moves @ moves.T, back) for each in parts], axis=0)
    units = np.tile(np.append(1.0, design.spreads), size - 1)  # an intercept may be bounded at 0 and not at the means
    unbounded = np.minimum(parts[0].diagonal(), variances * units**2) > _UNBOUNDED**2
    return _table(
        np.delete(clusters.labels, reference), design, back @ coefficients[free], variances, unbounded, n_rows
    )


def _moments(design: _Design, survey: bool, piece: Piece) -> tuple[Floats, Floats, Floats]:
    """R'W, the design's products, and the rows' number and squared weights."""
    values, own = design.of(piece)
    totals = np.array([own.counts(survey).sum(), (own.weights ** (1 + survey)).sum()])
    return own.posteriors.T @ own.assigned, (values.T * own.weights) @ values, totals


def _standardised(design: _Design, products: Floats) -> _Design:
    covariance = products[1:, 1:] / products[0, 0]
    spreads = np.sqrt(covariance.diagonal())
    spreads = np.where(spreads > 1e-12 * np.abs(design.centres), spreads, np.inf)
    triangle, order = qr(covariance / np.outer(spreads, spreads), mode="r", pivoting=True)
    if len(spare := np.sort(order[np.abs(triangle.diagonal()) < 1e-10])):
        raise ValueError(
            f"In the rows that have all the covariates, {listed(design.names[j] for j in spare)} is constant or "
            "follows from the others. Leave it out, or join rare levels."
        )
    return _Design(design.external, design.centres, spreads)


def _derivatives(design: _Design, errors: Floats, coefficients: Floats, survey: bool, piece: Piece) -> _Derivatives:
    values, own = design.of(piece)
    weights, labels, size = own.weights, own.posteriors.argmax(axis=1), len(errors)
    prior = softmax(values @ coefficients.T, axis=1)
    chances = np.maximum((prior * errors.T[labels]).sum(axis=1), 1e-300)
    posterior, ratios = prior * errors.T[labels] / chances[:, None], prior / chances[:, None]

    def spread(shares: Floats) -> Floats:
        return (shares[:, :, None] * values[:, None]).reshape(len(values), coefficients.size)

    def information(shares: Floats) -> Floats:
        wide = spread(shares)
        blocks = np.tile((wide.T * weights) @ values, size) * np.kron(np.eye(size), np.ones((values.shape[1],) * 2))
        return np.asarray(blocks - (wide.T * weights) @ wide)

    slopes, by_errors = spread(posterior - prior), np.zeros((coefficients.size, size, size))
    for label in range(size):
        these = (labels == label) * weights
        direct = (these @ spread(ratios))[:, None] * np.eye(size).repeat(values.shape[1], axis=0)
        by_errors[:, :, label] = direct - (spread(posterior).T * these) @ ratios
    scatter = (slopes.T * weights ** (1 + survey)) @ slopes
    value, slope = weights @ np.log(chances), weights @ slopes
    return _Derivatives(value, slope, information(prior), information(posterior), scatter, by_errors)


def _inverse_information(found: _Derivatives, free: np.ndarray) -> Floats:
    """Far from the maximum the observed information need not be positive, and its absolute values serve."""
    values, vectors = np.linalg.eigh((found.complete - found.lost)[np.ix_(free, free)])
    return np.asarray((vectors / np.maximum(np.abs(values), 1e-14 * found.complete.max())) @ vectors.T)


def _unscaling(design: _Design) -> Floats:
    """From one cluster's coefficients of the design to those of the covariates as they are."""
    matrix = np.diag(np.append(1.0, 1 / np.asarray(design.spreads)))
    matrix[0, 1:] = -np.asarray(design.centres) / design.spreads
    return matrix


def _table(
    labels: np.ndarray, design: _Design, coefficients: Floats, variances: Floats, unbounded: np.ndarray, n_rows: float
) -> pd.DataFrame:
    names = np.array(["(intercept)", *design.names], object)
    coefficients, errors = np.where(unbounded, np.nan, [coefficients, np.sqrt(variances)])
    with np.errstate(over="ignore"):
        odds, low, high = np.exp(coefficients + np.outer([0, -1, 1], ndtri(0.975) * errors))
    columns = {"covariate": np.tile(names, len(labels)), "cluster": labels.repeat(len(names))}
    columns |= {"coefficient": coefficients, "standard_error": errors, "odds_ratio": odds}
    table = pd.DataFrame(columns | {"p_value": 2 * ndtr(-np.abs(coefficients / errors)), "low": low, "high": high})
    place, is_shown = np.tile(np.arange(len(names)), len(labels)), table["cluster"].to_numpy() >= 0
    if len(wild := np.unique(place[unbounded & is_shown & (place > 0)])):
        warn(
            f"Some odds ratios of {listed(names[wild])} are 0 or infinite, as when a cluster has no rows at a level. "
            "They are left blank. Join rare levels, or leave that covariate out.",
            DataWarning,
        )
    return (
        table.assign(n_rows=round(n_rows))[is_shown]
        .iloc[np.argsort(place[is_shown], kind="stable")]
        .reset_index(drop=True)
    )
