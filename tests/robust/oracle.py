"""A mixture of Student t components with holes, written out with SciPy's densities."""

import numpy as np
from scipy import optimize, special, stats

from distmmcem.model.parameters import Parameters
from tests import oracle


def log_joint(X, parameters, freedom):
    result = np.tile(np.log(parameters.weights), (len(X), 1))
    for i, (row, seen) in enumerate(zip(X, ~np.isnan(X), strict=True)):
        for g, (mean, scale) in enumerate(zip(parameters.means, parameters.covariances, strict=True)):
            if seen.any():
                result[i, g] += stats.multivariate_t.logpdf(
                    row[seen], mean[seen], scale[np.ix_(seen, seen)], freedom[g]
                )
    return result


def distances(X, parameters):
    """(n, G), over the observed cells."""
    return np.array(
        [
            [
                (row - mean)[seen] @ np.linalg.solve(scale[np.ix_(seen, seen)], (row - mean)[seen])
                for mean, scale in zip(parameters.means, parameters.covariances, strict=True)
            ]
            for row, seen in zip(X, ~np.isnan(X), strict=True)
        ]
    )


def imputation(X, parameters, freedom):
    shares = special.softmax(log_joint(X, parameters, freedom), axis=1)
    completed, spreads = oracle.conditionals(X, parameters)
    widening = (freedom + distances(X, parameters)) / (freedom + (~np.isnan(X)).sum(axis=1)[:, None] - 2)
    mean = np.einsum("ig,igj->ij", shares, completed)
    variances = widening[..., None] * spreads.diagonal(0, 2, 3) + (completed - mean[:, None]) ** 2
    return mean, np.sqrt(np.einsum("ig,igj->ij", shares, variances)) * np.isnan(X)


def update(X, parameters, freedom):
    """One iteration of VVV, for rows that have something observed."""
    shares, squared = special.softmax(log_joint(X, parameters, freedom), axis=1), distances(X, parameters)
    given, sizes = freedom + (~np.isnan(X)).sum(axis=1)[:, None], shares.sum(axis=0)
    weights, logs = given / (freedom + squared), special.digamma(given / 2) - np.log((freedom + squared) / 2)
    completed, spreads = oracle.conditionals(X, parameters)
    means = np.einsum("ig,igj->gj", shares * weights, completed) / (shares * weights).sum(axis=0)[:, None]
    scatter = np.einsum("ig,igj,igk->gjk", shares * weights, completed - means, completed - means)
    scales = (scatter + np.einsum("ig,igjk->gjk", shares, spreads)) / sizes[:, None, None]
    roots = [
        optimize.brentq(lambda nu, gap=gap: np.log(nu / 2) + 1 - special.digamma(nu / 2) + gap, 0.5, 1e4, xtol=1e-13)
        for gap in (shares * (logs - weights)).sum(axis=0) / sizes
    ]
    return Parameters(sizes / len(X), means, scales), np.array(roots)


def draw(truth, n_rows, freedom=4, missing=0.2, seed=0):
    """The rows with holes, and their components."""
    generator = np.random.default_rng([seed, 9])
    labels = generator.choice(len(truth.weights), n_rows, p=truth.weights)
    noise = (np.linalg.cholesky(truth.covariances)[labels] @ generator.normal(size=(n_rows, truth.means.shape[1], 1)))[
        ..., 0
    ]
    rows = truth.means[labels] + noise / np.sqrt(
        generator.chisquare(freedom, (n_rows, 1)) / freedom if freedom < np.inf else 1
    )
    return np.where(generator.random(rows.shape) < missing, np.nan, rows), labels
