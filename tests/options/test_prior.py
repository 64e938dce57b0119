import numpy as np
import pytest
from scipy.stats import invgamma, invwishart, multivariate_normal

import distmmcem as dm
from distmmcem.model.parameters import Parameters
from tests import oracle
from tests.helpers import (
    METHODS,
    MODELS,
    assert_same_parameters,
    draw,
    fit,
    make_data,
    make_mixture,
    parameters_of,
    start_at,
)
from tests.options.common import MCLUST, from_mclust

CASES = [(case, name) for case in MCLUST["prior"] for name in case["fits"]]


@pytest.mark.parametrize(("case", "name"), CASES, ids=[f"{name}-{np.shape(case['x'])}" for case, name in CASES])
def test_equals_mclust(case, name):
    """mclust's EII leaves out the scale, and its EEI the prior on the means' place; the next test has those."""
    expected = from_mclust(case["fits"][name])
    model = fit(np.array(case["x"]), **start_at(expected), covariance_type=name, method="exact", prior=True, tol=1e-14)
    assert_same_parameters(model, expected, 0.1 if name in ("EII", "EEI") and len(expected.weights) > 1 else 1e-5)


def log_posterior(X, parameters, prior, name):
    covariances = parameters.covariances[: 1 if name[0] == "E" else None]
    if name in ("EEE", "VVV"):
        total = sum(invwishart.logpdf(each, prior["dof"], prior["scale"]) for each in covariances)
    else:
        variances = covariances.diagonal(0, 1, 2)[:, : 1 if name.endswith("II") else None]
        total = invgamma.logpdf(variances, prior["dof"] / 2, scale=prior["scale"][0, 0] / 2).sum()
    for mean, covariance in zip(parameters.means, parameters.covariances, strict=True):
        total += multivariate_normal.logpdf(mean, prior["mean"], covariance / prior["shrinkage"])
    return total + oracle.log_density(X, parameters).sum()


@pytest.mark.parametrize("name", ["EII", "VII", "EEI", "VVI", "EEE", "VVV"])
def test_ends_at_the_mode_of_scipys_densities(name):
    X, truth = make_data(60, 3, 2)
    options = {**start_at(truth), "covariance_type": name, "method": "exact", "prior": {"shrinkage": 0.5}}
    model, early = fit(X, **options, tol=1e-15), fit(X, **options, max_iter=1)
    mode = parameters_of(model)

    def objective(parameters):
        return log_posterior(X, parameters, model.prior_, name)

    gain = objective(mode) - objective(parameters_of(early))
    assert model.history_[-1] - model.history_[0] == pytest.approx(gain, abs=1e-8)
    for shift, factor in ((1e-4, 1), (0, 1 + 1e-4)):
        up, down = (Parameters(mode.weights, mode.means + s * shift, mode.covariances * factor**s) for s in (1, -1))
        assert (objective(up) - objective(down)) / 2e-4 == pytest.approx(0, abs=1e-4)
    assert model.log_likelihood_ == pytest.approx(oracle.log_density(X, mode).sum())


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.filterwarnings("ignore:.*holds 20, far from")
def test_tied_and_tiny_clusters_do_not_collapse(name):
    X = np.vstack([draw(make_mixture(1, 3), 100)[0], [[20, 20, 20]] * 10, [[-20, 20, np.nan], [-21, 20, 5]]])
    for method in METHODS:
        model = fit(X, covariance_type=name, prior="default", method=method, n_init=4)
        assert not model.degenerate_
        assert np.linalg.eigvalsh(model.covariances_).min() > np.linalg.eigvalsh(model.prior_["scale"]).min() / (
            len(X) + 30
        )
        if name[0] == "V":
            assert sorted(np.bincount(model.predict(X))) == [2, 10, 100]


@pytest.mark.filterwarnings("ignore:.*holds 20, far from")
def test_without_it_they_do():
    X = np.vstack([draw(make_mixture(1, 3), 100)[0], [[20, 20, 20]] * 10])
    start = Parameters(np.full(2, 0.5), np.array([[0.0] * 3, [20] * 3]), np.stack([np.eye(3)] * 2))
    with pytest.warns(dm.DegenerateFitWarning, match="prior='default'"):
        fit(X, **start_at(start), resolution=None)
    assert not fit(X, **start_at(start), prior=True).degenerate_


def test_collinear_columns_and_more_columns_than_rows():
    X = make_data(200, 2, 2)[0]
    with pytest.warns(dm.DataWarning, match="exact linear function"):
        model = fit(np.column_stack([X, X.sum(axis=1)]), 2, prior=True)
    assert not model.degenerate_
    assert not model.resolution_.any()
    assert not fit(make_data(8, 12, 1, missing=0.05)[0], 1, prior=True).degenerate_


def test_the_default_comes_from_the_observed_data_without_the_bias_of_deletion():
    covariance = np.array([[1, 0.8], [0.8, 1]])
    X = np.random.default_rng(0).multivariate_normal([5, 5], covariance, 20_000)
    X[X[:, 0] > 5.5, 1] = np.nan
    prior = fit(X, 2, prior=True, max_iter=1, n_init=1).prior_
    np.testing.assert_allclose(prior["mean"], 5, atol=0.03)
    np.testing.assert_allclose(prior["scale"], covariance / 2, atol=0.02)
    assert (prior["shrinkage"], prior["dof"]) == (0.01, 4)


def test_a_given_prior_is_in_the_datas_coordinates(tmp_path):
    X = make_data(100, 2, 1)[0] + 1e7
    given = {"mean": np.array([1e7 + 50, 1e7]), "shrinkage": 1e9, "scale": 2, "dof": 7}
    model = fit(X, 1, prior=given, method="exact")
    np.testing.assert_allclose(model.means_[0], given["mean"], rtol=0, atol=1e-3)
    np.testing.assert_array_equal(model.prior_["scale"], 2 * np.eye(2))
    model.save(tmp_path / "model.json")
    assert_same_parameters(dm.load(tmp_path / "model.json").fit(X), model)
    assert_same_parameters(fit(X, 1, prior=model.prior_, method="exact"), model)
