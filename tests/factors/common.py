"""Tables on factors, and their mixtures written out with a covariance of all the columns."""

import runpy

import numpy as np

from distmmcem.model.factors.loadings import Factors
from distmmcem.model.parameters import Parameters
from tests.helpers import ROOT, make_mixture

MADE_UP = runpy.run_path(str(ROOT / "examples/made_up.py"))
MODELS = ["EEE", "VEE", "EVE", "VVE", "EEV", "VEV", "EVV", "VVV"]


def make_truth(n_components=3, n_columns=12, n_factors=3, separation=2.0, seed=0):
    latent, generator = make_mixture(n_components, n_factors, separation, seed), np.random.default_rng([seed, 5])
    loadings, noise = generator.normal(size=(n_columns, n_factors)), generator.uniform(0.8, 2, n_columns)
    factors = Factors(generator.normal(size=n_columns), loadings, noise, noise, np.eye(n_factors))
    return Parameters(latent.weights, latent.means, latent.covariances, {}, factors)


def written_out(parameters):
    factors = parameters.factors
    covariances = [
        factors.loadings @ each @ factors.loadings.T + np.diag(factors.noise) for each in parameters.covariances
    ]
    return Parameters(parameters.weights, factors.centre + parameters.means @ factors.loadings.T, np.array(covariances))


def draw(truth, n_rows=500, missing=0.25, seed=0):
    """The rows with holes, the complete ones, and their components."""
    generator, whole = np.random.default_rng([seed, 6]), written_out(truth)
    labels = generator.choice(len(whole.weights), n_rows, p=whole.weights)
    noise = generator.normal(size=(n_rows, whole.means.shape[1], 1))
    rows = whole.means[labels] + (np.linalg.cholesky(whole.covariances)[labels] @ noise)[..., 0]
    return np.where(generator.random(rows.shape) < missing, np.nan, rows), rows, labels


def factors_given(rows, parameters):
    """(n, G, q) means and (n, G, q, q) covariances, from the joint distribution of the factors and the cells."""
    whole, loadings, means, covariances = written_out(parameters), parameters.factors.loadings, [], []
    for row in rows:
        seen = ~np.isnan(row)
        across = parameters.covariances @ loadings[seen].T
        slopes = across @ np.linalg.inv(whole.covariances[:, seen][:, :, seen])
        means.append(parameters.means + (slopes @ (row - whole.means)[:, seen, None])[..., 0])
        covariances.append(parameters.covariances - slopes @ across.mT)
    return np.array(means), np.array(covariances)
