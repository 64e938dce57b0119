"""Parameters that the user gives: all of them, or some to be held."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from sklearn.exceptions import NotFittedError

import distmmcem as dm
from distmmcem.model.parameters import Parameters
from tests import oracle
from tests.helpers import METHODS, fit, make_data, run_cli, start_at

X, TRUTH = make_data(600, 2, 3, separation=4, seed=1)
FRAME = pd.DataFrame(X, columns=["a", "b"])
PARTS = {"weights": 2, "means": 6, "covariances": 9}


def test_a_model_from_parameters_works_as_a_fitted_one(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = dm.GaussianMixture.from_parameters(TRUTH.weights, TRUTH.means, TRUTH.covariances, ["a", "b"])
    model.save("model.json")
    for each in (model, dm.load("model.json"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(each.predict_proba(FRAME[["b", "a"]]), oracle.posteriors(X, TRUTH), atol=1e-10)
        np.testing.assert_allclose(each.impute(X), oracle.imputation(X, TRUTH)[0], atol=1e-10)
        assert np.isnan([each.log_likelihood_, each.bic_]).all()
        assert "3 given components" in str(each.summary())
    FRAME.to_csv("data.csv", index=False)
    run_cli("report", "model.json", "data.csv", "-o", "report.html")
    run_cli("fit", "data.csv", "-g3", "--start=model.json", "--fixed=means", "-o", "held.json")
    np.testing.assert_array_equal(dm.load("held.json").means_, TRUTH.means)
    with pytest.raises(ValueError, match="not fitted to data"):
        model.bootstrap(X)
    assert model.set_params(method="exact").fit(X).log_likelihood_ > oracle.log_density(X, TRUTH).sum()


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (([1], [0], [[[1]]]), "a row for each component"),
        (([0.5], [[0]], [[[1]]]), "sum to 1"),
        (([1], [[0]], [[[-1]]]), "not positive definite"),
        (([1], [[0]], [[[1]]], ["a", "b"]), "1 different names"),
    ],
)
def test_bad_parameters(given, message):
    with pytest.raises(ValueError, match=message):
        dm.GaussianMixture.from_parameters(*given)


def test_attributes_set_by_hand_point_there():
    model = dm.GaussianMixture(3)
    model.weights_, model.means_, model.covariances_ = TRUTH.weights, TRUTH.means, TRUTH.covariances
    with pytest.raises(NotFittedError, match="from_parameters"):
        model.predict(X)
    model.fit(X).means_ = TRUTH.means[:2]
    with pytest.raises(ValueError, match=r"means_ has shape.*from_parameters"):
        model.predict(X)


@pytest.mark.parametrize("part", PARTS)
@pytest.mark.parametrize("method", METHODS)
def test_what_is_held_stays_and_finds_its_component(part, method):
    held = getattr(TRUTH, part)[::-1]
    model = fit(X + 1e5 * (part != "means"), method=method, fixed=[part], **{f"{part}_init": held})
    np.testing.assert_array_equal(getattr(model, f"{part}_"), held)
    assert model.n_parameters_ == 17 - PARTS[part]
    assert model.log_likelihood_ > oracle.log_density(X, TRUTH).sum() - 1


def test_the_rest_is_the_maximum_given_it():
    start = Parameters(TRUTH.weights, TRUTH.means + 0.3, 1.5 * TRUTH.covariances)
    model = fit(X, **start_at(start), fixed=("weights", "covariances"), method="exact", tol=1e-13)

    def loss(means):
        return -oracle.log_density(X, Parameters(start.weights, means.reshape(3, 2), start.covariances)).mean()

    np.testing.assert_allclose(model.means_.ravel(), minimize(loss, start.means.ravel()).x, atol=1e-3)
    single = fit(X[~np.isnan(X).any(axis=1)], 1, means_init=[[0, 0]], fixed="means", method="exact")
    complete = X[~np.isnan(X).any(axis=1)]
    np.testing.assert_allclose(single.covariances_[0], complete.T @ complete / len(complete))


def test_with_noise_and_the_bootstrap_and_in_a_file(tmp_path):
    model = fit(
        X + 1e5, weights_init=TRUTH.weights, means_init=TRUTH.means + 1e5, fixed=("weights", "means"), noise=True
    )
    np.testing.assert_allclose(model.weights_ / (1 - model.noise_weight_), TRUTH.weights)
    errors = model.bootstrap(X + 1e5, 3).standard_errors
    assert errors["means"].max() < 1e-9 < errors["covariances"].min()
    model.save(tmp_path / "model.json")
    assert dm.load(tmp_path / "model.json").summary() == model.summary()


def test_bad_requests():
    for options, message in (({"fixed": "means"}, "means_init is not given"), ({"fixed": ["mean"]}, "Unknown part")):
        with pytest.raises(ValueError, match=message):
            fit(X, **options)
    with pytest.raises(ValueError, match="for a single fit"):
        dm.select_model(X, fixed="means")


def test_on_a_table_that_gets_split_and_merge_and_on_ties():
    generator, labels = np.random.default_rng(0), np.append(np.arange(6), np.full(2994, -1))
    rows = generator.normal(size=(3000, 2)) + 5 * generator.integers(0, 3, (3000, 2))
    assert np.ptp(fit(rows, 6, labels=labels, weights_init=[1 / 6] * 6, fixed="weights", method="exact").weights_) == 0
    assert not fit(X.round(), 2, covariances_init=[0.05 * np.eye(2)] * 2, fixed="covariances").resolution_.any()
