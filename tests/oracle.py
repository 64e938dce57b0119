"""The method written out literally, one row at a time, with the augmented data built as in the paper."""

import numpy as np
from scipy.special import logsumexp, softmax
from scipy.stats import bernoulli, multivariate_normal
from sklearn.metrics import mutual_info_score

from distmmcem.model.parameters import Parameters


def log_joint(X, parameters):
    """(n, G): log(weight * density of the observed part)."""
    result = np.tile(np.log(parameters.weights), (len(X), 1))
    patterns, pattern_of = np.unique(~np.isnan(X), axis=0, return_inverse=True)
    for index, seen in enumerate(patterns):
        rows = pattern_of == index
        for g, (mean, covariance) in enumerate(zip(parameters.means, parameters.covariances, strict=True)):
            if seen.any():
                block = covariance[np.ix_(seen, seen)]
                result[rows, g] += multivariate_normal.logpdf(X[np.ix_(rows, seen)], mean[seen], block)
    return result


def log_density(X, parameters):
    return logsumexp(log_joint(X, parameters), axis=1)


def posteriors(X, parameters):
    joint = log_joint(X, parameters)
    return np.exp(joint - logsumexp(joint, axis=1, keepdims=True))


def conditional(row, mean, covariance):
    """The completed row, and the (d, d) covariance of the row given its observed part."""
    o, m = ~np.isnan(row), np.isnan(row)
    slopes = np.linalg.solve(covariance[np.ix_(o, o)], covariance[np.ix_(o, m)]).T
    completed, spread = row.copy(), np.zeros_like(covariance)
    completed[m] = mean[m] + slopes @ (row[o] - mean[o])
    spread[np.ix_(m, m)] = covariance[np.ix_(m, m)] - slopes @ covariance[np.ix_(o, m)]
    return completed, spread


def conditionals(X, parameters):
    """(n, G, d) completed rows and (n, G, d, d) conditional covariances."""
    pairs = [
        [conditional(row, *each) for each in zip(parameters.means, parameters.covariances, strict=True)] for row in X
    ]
    return tuple(np.array([[pair[part] for pair in row] for row in pairs]) for part in (0, 1))


def exact_update(X, parameters, weights=None):
    """One unconstrained EM update, after Ghahramani and Jordan."""
    used = ~np.isnan(X).all(axis=1)
    shares = (posteriors(X, parameters) * (1 if weights is None else weights[:, None]))[used]
    completed, spreads = conditionals(X[used], parameters)
    sizes = shares.sum(axis=0)
    means = np.einsum("ig,igj->gj", shares, completed) / sizes[:, None]
    centred = completed - means
    scatter = np.einsum("ig,igj,igk->gjk", shares, centred, centred) + np.einsum("ig,igjk->gjk", shares, spreads)
    return Parameters(sizes / sizes.sum(), means, scatter / sizes[:, None, None])


class Augmentation:
    """The paper's E-steps: the augmented rows and their classification matrix."""

    def __init__(self, X, parameters):
        self.resp = posteriors(X, parameters)
        self.completed, spreads = conditionals(X, parameters)
        variances, axes = np.linalg.eigh(spreads)
        self.roots = axes * np.sqrt(np.maximum(variances, 0))[..., None, :] * np.isnan(X)[:, None, :, None]

    def mmcem1(self, n_draws, generator):
        """(N S, d) and (N S, G)."""
        n, n_components = self.resp.shape
        rows = np.repeat(np.arange(n), n_draws)
        labels = generator.multinomial(1, self.resp[rows]).argmax(axis=1)
        return self._draw(rows, labels, generator), np.eye(n_components)[labels] / n_draws

    def mmcem2(self, n_draws, generator):
        """(N G S, d) and (N G S, G)."""
        n, n_components = self.resp.shape
        rows, labels, _ = np.indices((n, n_components, n_draws)).reshape(3, -1)
        return self._draw(rows, labels, generator), np.eye(n_components)[labels] * self.resp[rows] / n_draws

    def _draw(self, rows, labels, generator):
        noise = generator.standard_normal((len(rows), self.completed.shape[-1], 1))
        return self.completed[rows, labels] + (self.roots[rows, labels] @ noise)[..., 0]


def complete_data_update(X, z):
    """The usual unconstrained M-step."""
    sizes = z.sum(axis=0)
    means = z.T @ X / sizes[:, None]
    covariances = np.stack([(z[:, g] * (X - mean).T) @ (X - mean) / sizes[g] for g, mean in enumerate(means)])
    return Parameters(sizes / sizes.sum(), means, covariances)


def imputation(X, parameters):
    """The mean and the standard deviation of every cell, given its row's observed cells."""
    resp = posteriors(X, parameters)
    completed, spreads = conditionals(X, parameters)
    mean = np.einsum("ig,igj->ij", resp, completed)
    variance = np.einsum("ig,igj->ij", resp, np.einsum("igjj->igj", spreads) + (completed - mean[:, None]) ** 2)
    return mean, np.sqrt(variance) * np.isnan(X)


def box_of(X, weights=None):
    used = X if weights is None else X[weights > 0]
    return np.array([np.nanmin(used, axis=0), np.nanmax(used, axis=0)])


def extended_log_joint(X, parameters, weights, labels=None):
    """(n, K): with any noise, the chance of the holes if there are rates, and only a row's own component if known."""
    joint, holes = log_joint(X, parameters), np.isnan(X)
    if len(parameters.proportions) > len(parameters.means):
        volumes = np.array([np.prod(np.ptp(box_of(X, weights), axis=0)[~row]) for row in holes])
        joint = np.column_stack([joint, np.log(parameters.proportions[-1] / volumes)])
    if (rates := parameters.tables.get("missing_rates")) is not None:
        joint = joint + np.stack([bernoulli.logpmf(holes, each).sum(axis=1) for each in rates], axis=1)
    if labels is not None:
        joint = np.where((labels[:, None] == -1) | (labels[:, None] == np.arange(joint.shape[1])), joint, -np.inf)
    return joint


def extended_update(X, parameters, weights, labels=None, missingness="ignorable", prior=None, equal_weights=False):
    """One exact VVV update. With a `prior`, the posterior mode as Fraley and Raftery give it."""
    weights = weights * (~np.isnan(X).all(axis=1) | (missingness != "ignorable") | (labels is not None and labels >= 0))
    shares = softmax(extended_log_joint(X, parameters, weights, labels), axis=1) * weights[:, None]
    sizes, (n_components, n_columns) = shares.sum(axis=0), parameters.means.shape
    completed, spreads = conditionals(X, parameters)
    means, covariances = [], []
    for g in range(n_components):
        mean = shares[:, g] @ completed[:, g] / sizes[g]
        centred = completed[:, g] - mean
        scatter = (shares[:, g] * centred.T) @ centred + np.tensordot(shares[:, g], spreads[:, g], 1)
        if prior is None:
            means.append(mean)
            covariances.append(scatter / sizes[g])
            continue
        kappa, gap = prior["shrinkage"], mean - prior["mean"]
        means.append((sizes[g] * mean + kappa * prior["mean"]) / (sizes[g] + kappa))
        scatter += prior["scale"] + kappa * sizes[g] / (kappa + sizes[g]) * np.outer(gap, gap)
        covariances.append(scatter / (prior["dof"] + sizes[g] + n_columns + 2))

    proportions = sizes / sizes.sum()
    if equal_weights:
        proportions[:n_components] = proportions[:n_components].mean()
    rates = {
        "ignorable": None,
        "mnarzj": shares.T @ np.isnan(X) / sizes[:, None],
        "mnarz": np.outer(shares.T @ np.isnan(X).mean(axis=1) / sizes, np.ones(n_columns)),
    }[missingness]
    tables = {} if rates is None else {"missing_rates": rates}
    return Parameters(proportions, np.array(means), np.array(covariances), tables)


def hole_forest(holes):
    """The parameter count and log-likelihood of holes that each depend on at most one other, chosen by BIC."""
    n_rows, n_columns = holes.shape
    count, total, trees = n_columns, bernoulli.logpmf(holes, holes.mean(axis=0)).sum(), np.arange(n_columns)
    pairs = [(n_rows * mutual_info_score(holes[:, j], holes[:, k]), j, k) for j in range(n_columns) for k in range(j)]
    for gain, j, k in sorted(pairs, reverse=True):
        if 2 * gain > np.log(n_rows) and trees[j] != trees[k]:
            count, total, trees = count + 1, total + gain, np.where(trees == trees[j], trees[k], trees)
    return count, total
