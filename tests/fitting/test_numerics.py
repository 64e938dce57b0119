from functools import cache

import numpy as np
import pytest

import distmmcem as dm
from distmmcem.model.parameters import Parameters
from tests import oracle
from tests.helpers import METHODS, MODELS, assert_same_parameters, draw, fit, make_data, parameters_of, start_at

pytestmark = pytest.mark.filterwarnings("ignore::distmmcem.DataWarning")  # tests/test_notes.py has those


def assert_usable(model, X):
    np.linalg.cholesky(model.covariances_)
    assert model.weights_.sum() == pytest.approx(1)
    for result in (model.means_, model.history_, model.predict_proba(X), model.score_samples(X), model.impute(X)):
        assert np.isfinite(result).all()


@cache
def unmoved(name, method):
    return fit(make_data(300, 3, separation=4)[0], covariance_type=name, method=method, effort="quick")


@pytest.mark.parametrize(("offset", "scale"), [(1e9, 1), (0, 1e-9), (0, 1e9), (-3e-3, 1e-9), (0, 1e90)])
@pytest.mark.parametrize(("name", "method"), [(name, METHODS[index % 3]) for index, name in enumerate(MODELS)])
def test_shifting_and_scaling_change_the_fit_by_just_that(name, method, offset, scale):
    moved = make_data(300, 3, separation=4)[0] * scale + offset
    X = (moved - offset) / scale
    options = {"covariance_type": name, "method": method, "effort": "normal" if offset and scale != 1 else "quick"}
    model = fit(moved, **options)
    plain = fit(X, **options) if offset else unmoved(name, method)  # a shift costs X some digits
    restored = Parameters(model.weights_, (model.means_ - offset) / scale, model.covariances_ / scale**2)
    assert not model.degenerate_
    assert_same_parameters(restored, plain, 1e-7 if offset else 1e-8)  # floats near 1e9 are that far apart
    assert model.log_likelihood_ + np.isfinite(X).sum() * np.log(scale) == pytest.approx(
        plain.log_likelihood_, rel=1e-7
    )


@pytest.mark.parametrize("name", MODELS)
def test_columns_in_very_different_units(name):
    X, _ = make_data(400, 4, separation=4)
    X = X[~np.isnan(X[:, 1])]  # without the dominant column, a row would be a point to a spherical model
    units = np.array([1e-9, 1e9, 1, 1e3])
    model = fit(X * units, covariance_type=name, method="exact")
    assert not model.degenerate_
    assert np.diff(model.history_).min() > -1e-8
    if name in ("EEI", "VEI", "EVI", "VVI", "EEE", "VEE", "EVV", "VVV"):  # the models that units cannot affect
        restored = Parameters(model.weights_, model.means_ / units, model.covariances_ / np.outer(units, units))
        assert_same_parameters(restored, fit(X, covariance_type=name, method="exact"), 1e-6)


def test_float32_is_accumulated_in_float64():
    X = (make_data(20_000)[0] + 1000).astype(np.float32)
    assert_same_parameters(fit(X), fit(X.astype(np.float64)), 1e-13)


def test_determinants_that_would_overflow():
    X, truth = make_data(600, 70, 2, missing=0.02)
    start = Parameters(truth.weights, truth.means * 1e6, truth.covariances * 1e12)
    for name in ("EVV", "VEE", "EVI", "VEV"):
        assert np.isfinite(fit(X * 1e6, **start_at(start), covariance_type=name, max_iter=2).log_likelihood_)


@pytest.mark.parametrize("distance", [1e4, 1e7])
@pytest.mark.parametrize("name", ["VVV", "EEE", "VII"])
def test_the_floor_leaves_distant_clusters_untouched(name, distance):
    truth = Parameters(np.full(3, 1 / 3), np.outer([0, 1, 2], np.ones(3)) * distance, np.stack([np.eye(3)] * 3))
    X, labels = draw(truth, 600, missing=0)
    model = fit(X, covariance_type=name, method="exact")
    expected = oracle.complete_data_update(X, np.eye(3)[labels])
    assert not model.degenerate_
    np.testing.assert_allclose(
        np.trace(model.covariances_, axis1=1, axis2=2) @ model.weights_,
        np.trace(expected.covariances, axis1=1, axis2=2) @ expected.weights,
        rtol=1e-9,
    )
    if name == "VVV":
        assert_same_parameters(model, expected, 1e-9)


@pytest.mark.parametrize("missing", [0, 0.1])
@pytest.mark.parametrize("name", MODELS)
def test_collinear_columns_are_degenerate_only_where_the_model_can_collapse(name, missing):
    X, _ = make_data(300, 2, 2, missing=0, separation=4)
    X = np.column_stack([X, X.sum(axis=1)])
    X[np.random.default_rng(0).random(X.shape) < missing] = np.nan
    if name.endswith("I"):
        model = fit(X, 2, covariance_type=name, method="exact", resolution=None)
    else:
        with pytest.warns(dm.DegenerateFitWarning, match="collinear"):
            model = fit(X, 2, covariance_type=name, method="exact", resolution=None)
    assert model.degenerate_ == (not name.endswith("I"))
    assert_usable(model, X)


@pytest.mark.filterwarnings("ignore::distmmcem.DegenerateFitWarning")
@pytest.mark.parametrize(("name", "method"), [(name, METHODS[index % 3]) for index, name in enumerate(MODELS)])
def test_heavy_ties_give_a_sound_fit_or_say_so(name, method):
    generator = np.random.default_rng(0)
    X = generator.integers(0, 3, (400, 3)).astype(float)
    X[:200] = 1
    X[generator.random(X.shape) < 0.15] = np.nan
    model = fit(X, 4, covariance_type=name, method=method, max_iter=300)
    assert_usable(model, X)
    assert model.degenerate_ or np.linalg.eigvalsh(model.covariances_).min() > 1e-6


@pytest.mark.parametrize("distance", [1e3, 1e12])
def test_a_lone_outlier_does_not_harm_the_clusters(distance):
    X, _ = make_data(400, 3, 2, separation=5)
    clean = fit(X, 2, method="exact", tol=1e-12)
    X = np.vstack([X, np.full(3, distance)])
    start = Parameters(
        np.array([0.45, 0.45, 0.1]),
        np.vstack([clean.means_, X[-1] * 0.9]),
        np.stack([*clean.covariances_, np.eye(3) * distance]),
    )
    with pytest.warns(dm.DegenerateFitWarning, match="lone outliers"):
        model = fit(X, **start_at(start), method="exact", tol=1e-12)
    assert_usable(model, X)
    np.testing.assert_allclose(model.covariances_[:2], clean.covariances_, atol=1e-5)

    shared = fit(X, 3, covariance_type="EEE", method="exact")  # a component of one row is no problem here
    assert not shared.degenerate_
    assert shared.weights_[2] == pytest.approx(1 / (~np.isnan(X).all(axis=1)).sum())


@pytest.mark.filterwarnings("ignore::distmmcem.DegenerateFitWarning")
@pytest.mark.parametrize("outlier", [[1e10, -1e10, np.nan], [1e12] * 3, [1e20] * 3, [0, 9.97e36, 0], [1e99, 0, -1e50]])
@pytest.mark.parametrize("name", MODELS)
def test_a_lone_outlier_never_breaks_a_default_fit(name, outlier):
    X = np.vstack([make_data(200, 3, 2)[0], outlier])
    assert_usable(fit(X, 2, covariance_type=name, max_iter=50), X)


@pytest.mark.filterwarnings("ignore::distmmcem.DegenerateFitWarning")
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", MODELS)
def test_more_columns_than_rows(name, seed):
    X, _ = make_data(7, 9, missing=0.1, seed=seed)
    model = fit(X, 2, covariance_type=name, method="exact", max_iter=100, effort="quick" if seed else "normal")
    assert_usable(model, X)
    assert np.diff(model.history_).min() > -1e-9


def test_a_very_light_row_does_not_hide_an_empty_component():
    X, truth = make_data(100, 3, 1)
    start = Parameters(np.full(2, 0.5), truth.means + np.array([[0], [7]]), np.stack([np.eye(3)] * 2))
    with pytest.warns(dm.DegenerateFitWarning):
        fit(X, **start_at(start), covariance_type="EEE", method="exact", sample_weight=np.r_[1e-320, np.ones(99)])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["VVV", "EEE", "VVE", "EVI"])
def test_an_emptied_component_is_reported(name, method):
    X, truth = make_data()
    means = truth.means + np.array([[0], [0], [1e6]])
    with pytest.warns(dm.DegenerateFitWarning, match="empty"):
        model = fit(
            X, **start_at(Parameters(truth.weights, means, truth.covariances)), covariance_type=name, method=method
        )
    assert model.weights_[2] < 1e-50
    assert_usable(model, X)


def test_a_start_far_from_the_data_recovers():
    X = make_data(n_components=1)[0] + 1e9
    start = Parameters(np.ones(1), np.zeros((1, 4)), np.eye(4)[None])
    model = fit(X, **start_at(start), method="exact", tol=1e-12)
    assert_same_parameters(parameters_of(model), fit(X, 1, method="exact", tol=1e-12), 1e-5)
