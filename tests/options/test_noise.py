"""And equal weights."""

import numpy as np
import pytest
from scipy.stats import kstest

import distmmcem as dm
from distmmcem.model.parameters import Parameters
from tests import oracle
from tests.helpers import METHODS, assert_same_parameters, draw, fit, make_mixture, parameters_of, start_at
from tests.options.common import MCLUST, from_mclust, with_outliers

TRUTH = make_mixture(3, 4, separation=3)
CLEAN = draw(TRUTH, 5700)[0]
X = with_outliers(CLEAN, 0.05, 25)


@pytest.mark.parametrize("case", MCLUST["proportions"], ids=lambda c: f"{c['model']}-{c['noise']}-{c['equal_weights']}")
def test_equals_mclust(case):
    rows = np.array(MCLUST["x"])[: None if case["noise"] else 270]
    options = {name: case[name] for name in ("noise", "equal_weights")}
    model = fit(
        rows, **start_at(from_mclust(case)), **options, covariance_type=case["model"], method="exact", tol=1e-14
    )
    np.testing.assert_allclose(parameters_of(model).proportions, case["weights"], atol=1e-5)
    np.testing.assert_allclose(model.covariances_, case["covariances"], atol=1e-4)
    assert model.log_likelihood_ == pytest.approx(case["log_likelihood"], abs=1e-6)
    assert model.n_parameters_ == case["n_parameters"]


@pytest.mark.parametrize("method", METHODS)
def test_covariances_survive_5_percent_of_outliers(method):
    model = fit(X, noise=True, method=method)
    np.testing.assert_allclose(model.covariances_, TRUTH.covariances, atol=0.15, rtol=0.05)
    assert model.noise_weight_ == pytest.approx(0.05, abs=0.005)
    labels = model.predict(X)
    assert (labels[5700:] == -1).mean() > 0.93
    assert (labels[:5700] == -1).mean() < 0.005
    assert np.abs(fit(X, method=method).covariances_ - TRUTH.covariances).max() > 5


@pytest.mark.parametrize("seed", range(8))
def test_the_start_is_not_misled(seed):
    truth = make_mixture(4, 2 + seed % 4, separation=4, seed=seed)
    rows = with_outliers(draw(truth, 500, seed=seed)[0], 0.05 + 0.05 * (seed % 3), 15 * (1 + seed), seed=seed)
    from_truth = fit(rows, **start_at(truth), noise=True, method="exact")
    assert fit(rows, 4, noise=True, method="exact").log_likelihood_ > from_truth.log_likelihood_ - 1


def test_selection_needs_no_component_for_the_outliers():
    found = dm.select_model(X, range(2, 6), ["EEE", "VVV"], noise=True, random_state=0)
    assert (found.best.covariance_type, found.best.n_components) == ("VVV", 3)


def test_clean_data_has_next_to_none():
    model = fit(CLEAN, noise=True, method="exact")
    assert model.noise_weight_ < 1e-3
    assert_same_parameters(
        Parameters(model.weights_, model.means_, model.covariances_), fit(CLEAN, method="exact"), 0.01
    )


def test_new_rows_beyond_the_box_are_noise_and_their_holes_are_uniform():
    model = fit(X, noise=True, method="exact")
    lowest, highest = np.nanmin(X, axis=0), np.nanmax(X, axis=0)
    far = np.tile([1e4, np.nan, 0, np.nan], (2000, 1))
    assert (model.predict(far) == -1).all()
    assert model.predict_proba(far[:1]).tolist() == [[0, 0, 0, 1]]
    drawn = model.sample_imputations(far, 1)[0]
    assert kstest(drawn[:, 1], "uniform", (lowest[1], highest[1] - lowest[1])).pvalue > 0.01
    assert abs(np.corrcoef(drawn[:, 1], drawn[:, 3])[0, 1]) < 0.08

    rows, labels = model.sample(20_000)
    assert (labels == -1).mean() == pytest.approx(model.noise_weight_, abs=0.005)
    assert kstest(rows[labels == -1, 0], "uniform", (lowest[0], highest[0] - lowest[0])).pvalue > 0.01


@pytest.mark.parametrize("name", ["VVV", "VVI"])
def test_imputation_mixes_in_the_box(name):
    model, rows = fit(X, noise=True, method="exact", covariance_type=name), X[-400:]
    parameters, resp, holes = parameters_of(model), model.predict_proba(rows), np.isnan(rows)
    completed, spreads = oracle.conditionals(rows, parameters)
    middle, width = oracle.box_of(X).mean(axis=0), np.ptp(oracle.box_of(X), axis=0)
    mean = np.einsum("ig,igj->ij", resp[:, :3], completed) + resp[:, 3:] * middle
    square = np.einsum("ig,igj->ij", resp[:, :3], completed**2 + np.einsum("igjj->igj", spreads))
    variance = square + resp[:, 3:] * (middle**2 + width**2 / 12) - mean**2
    filled, deviations = model.impute(rows, return_std=True)
    np.testing.assert_allclose(filled[holes], mean[holes], atol=1e-9)
    np.testing.assert_allclose(deviations[holes] ** 2, variance[holes], rtol=1e-8)
    scores = (model.sample_imputations(rows, 200) - filled)[:, holes] / deviations[holes]
    assert (scores.mean(), scores.std()) == pytest.approx((0, 1), abs=0.03)
