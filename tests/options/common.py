import json

import numpy as np

from distmmcem.model.parameters import Parameters
from tests.helpers import DATA, draw

MCLUST = json.loads((DATA / "mclust_options.json").read_text())


def from_mclust(fit):
    """The Gaussians, with weights that sum to 1."""
    weights = np.array(fit["weights"][: len(fit["means"])])
    return Parameters(weights / weights.sum(), np.array(fit["means"], float), np.array(fit["covariances"], float))


def informative(truth, rates, n_rows, seed=0):
    """Rows whose cells are missing at their component's rates, (G, 1) or (G, d), and the components."""
    X, labels = draw(truth, n_rows, 0, seed)
    X[np.random.default_rng(seed).random(X.shape) < np.asarray(rates)[labels]] = np.nan
    return X, labels


def with_outliers(X, share, reach, missing=0.2, seed=0):
    generator = np.random.default_rng(seed)
    outliers = generator.uniform(-reach, reach, (round(len(X) * share / (1 - share)), X.shape[1]))
    return np.vstack([X, np.where(generator.random(outliers.shape) < missing, np.nan, outliers)])


def partly(labels, share, seed=0):
    return np.where(np.random.default_rng(seed).random(len(labels)) < share, labels, -1)
