"""The directions that best separate the clusters (Scrucca, 2010)."""

import numpy as np
from scipy.linalg import block_diag

from distmmcem.analysis.clusters.grouping import Clusters
from distmmcem.analysis.clusters.profile import feature_labels
from distmmcem.common.arrays import Flags, Floats
from distmmcem.fitting.fit import Fit
from distmmcem.imputation.levels import level_tables
from distmmcem.kernels.factors.evidence import FactorMixture
from distmmcem.kernels.factors.outputs import factor_scores
from distmmcem.kernels.outputs import describe_rows
from distmmcem.model.encoding import Encoding
from distmmcem.model.marks import Marks
from distmmcem.model.parameters import Parameters
from distmmcem.model.terms.categorical import TABLE

_TIE_BREAK = 1e-6


def features(clusters: Clusters, cells: Floats, marks: Marks) -> tuple[Floats, list[str]]:
    """The rows completed, on the columns' scales and with the indicators of levels, and what to call each of those."""
    encoding, kept = clusters.fit.encoding, _free_features(clusters.fit.encoding, clusters.fit.n_numeric)
    found = describe_rows(cells, clusters.mixture, posteriors=True, fill=True, marks=marks)
    names = list(map(str, feature_labels(encoding)))
    if marks.codes is None:
        return found.filled, names
    indicators = encoding.indicators(marks.codes)
    expected = np.where(np.isnan(indicators), found.posteriors @ np.hstack(level_tables(clusters.mixture)), indicators)
    return np.hstack([found.filled, expected])[:, kept], [names[j] for j in kept]


def _free_features(encoding: Encoding, first: int) -> list[int]:
    """The levels follow the `first` so many. A column's first level follows from its others."""
    others = [first + k for own in encoding.level_slices.values() for k in range(own.start + 1, own.stop)]
    return [*range(first), *others]


def _moments_of_features(fit: Fit) -> Parameters:
    parameters, encoding = fit.parameters, fit.encoding
    if not encoding.levels:
        return parameters
    table, kept = parameters.of_gaussians()[TABLE], _free_features(encoding, parameters.means.shape[1])
    covariances = [
        block_diag(covariance, *(np.diag(p[own]) - np.outer(p[own], p[own]) for own in encoding.level_slices.values()))
        for covariance, p in zip(parameters.covariances, table, strict=True)
    ]
    return Parameters(
        parameters.weights, np.hstack([parameters.means, table])[:, kept], np.array(covariances)[:, kept][:, :, kept]
    )


def coordinates(clusters: Clusters, filled: Floats, used: Flags | None = None, count: int = 2) -> Floats:
    """(n, count) from the rows' `features`, in standard deviations; fewer columns from fewer features.

    The directions are those in which the clusters' means differ most for the total variance. Where the means leave
    that open, as two do, the covariances decide. One cluster gets the principal components of its correlations.
    Only the features that are `used` count, unless factors take the place of the numeric columns.
    """
    parameters, n_clusters = _moments_of_features(clusters.fit), len(clusters.groups)
    if isinstance(mixture := clusters.mixture, FactorMixture):
        numbers, levels = np.hsplit(filled, [clusters.fit.n_numeric])
        filled = np.hstack([factor_scores(np.ascontiguousarray(numbers), mixture), levels])
        if n_clusters == 1:
            return filled[:, :count]
    elif used is not None:
        parameters, filled = parameters.of_columns(np.flatnonzero(used).tolist()), filled[:, used]
    weights = parameters.weights / parameters.weights.sum()
    centre = weights @ parameters.means
    deviations = parameters.means - centre
    moments = parameters.covariances + deviations[:, :, None] * deviations[:, None]
    spreads = np.sqrt(weights @ moments.diagonal(0, 1, 2))
    values, vectors = np.linalg.eigh(np.tensordot(weights, moments, 1) / np.outer(spreads, spreads))
    whitening = vectors / np.sqrt(values.clip(1e-12 * values[-1])) / spreads[:, None]
    if n_clusters > 1:
        shares = clusters.membership[: len(weights), :n_clusters].T * weights
        sizes = shares.sum(axis=1)
        means = shares @ deviations @ whitening / sizes[:, None]
        covariances = whitening.T @ np.tensordot(shares / sizes[:, None], moments, 1) @ whitening
        covariances -= means[:, :, None] * means[:, None]
        differences = covariances - np.tensordot(sizes, covariances, 1)
        kernel = (means.T * sizes) @ means + _TIE_BREAK * np.tensordot(sizes, differences @ differences, 1)
        whitening = whitening @ np.linalg.eigh(kernel)[1]
    directions = whitening[:, ::-1][:, :count]
    largest = np.abs(directions * spreads[:, None]).argmax(axis=0)
    return np.asarray((filled - centre) @ (directions * np.sign(directions[largest, range(len(largest))])))
