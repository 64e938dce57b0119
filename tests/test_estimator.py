import json
import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks
from threadpoolctl import threadpool_info, threadpool_limits

import distmmcem as dm
from tests import oracle
from tests.helpers import assert_same_fit, assert_same_parameters, fit, make_data, parameters_of, start_at

X, TRUTH = make_data()
FRAME = pd.DataFrame(X, columns=list("abcd"))


@pytest.fixture(scope="module")
def model():
    return fit(FRAME)


@pytest.mark.filterwarnings("ignore::distmmcem.DegenerateFitWarning", "ignore:Plain maximum likelihood would rest")
@parametrize_with_checks([dm.GaussianMixture(), dm.GaussianMixture(method="exact", covariance_type="EII")])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_pipeline_clone_pickle_and_grid_search(model):
    pipeline = make_pipeline(StandardScaler(), clone(model))
    assert (pipeline.fit_predict(X) == model.predict(X)).mean() > 0.99
    assert_same_fit(clone(model).fit(X), model, 0)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(model)).predict_proba(X), model.predict_proba(X))
    search = GridSearchCV(dm.GaussianMixture(method="exact", random_state=0), {"n_components": [1, 3]}, cv=2)
    assert search.fit(X).best_params_ == {"n_components": 3}


def test_weights_are_frequencies():
    counts = np.random.default_rng(0).integers(0, 5, len(X))
    repeated = np.repeat(X, counts, axis=0)
    options = {**start_at(TRUTH), "method": "exact"}
    weighted, expanded = fit(X, sample_weight=counts, **options), fit(repeated, **options)
    assert_same_fit(weighted, expanded, 1e-10)
    assert weighted.bic_ == pytest.approx(expanded.bic_, rel=1e-12)
    assert weighted.bic(X, sample_weight=counts) == pytest.approx(expanded.bic(repeated), rel=1e-12)
    assert_same_parameters(fit(X, sample_weight=counts * 1e-20, **options), weighted, 1e-10)


def test_rows_of_weight_0_can_hold_anything():
    spoiled = np.vstack([X, [np.inf, 1e300, 0, 0]])
    assert_same_fit(fit(spoiled, sample_weight=[1] * len(X) + [0]), fit(X), 1e-12)


def test_rows_with_nothing_observed_are_not_counted(model):
    padded = np.vstack([X, np.full((50, 4), np.nan)])
    assert_same_fit(fit(padded), model, 1e-12)
    n_rows = (~np.isnan(X).all(axis=1)).sum()
    assert model.bic(padded) == pytest.approx(-2 * model.log_likelihood_ + 44 * np.log(n_rows))
    np.testing.assert_allclose(model.predict_proba(padded)[-1], model.weights_)
    np.testing.assert_allclose(model.impute(padded)[-1], model.weights_ @ model.means_)
    assert model.score_samples(padded)[-1] == 0


def test_outputs_equal_the_oracle(model):
    parameters = parameters_of(model)
    np.testing.assert_allclose(model.predict_proba(X), oracle.posteriors(X, parameters), atol=1e-12)
    np.testing.assert_array_equal(model.predict(X), oracle.posteriors(X, parameters).argmax(axis=1))
    np.testing.assert_allclose(model.impute(X, return_std=True), oracle.imputation(X, parameters), atol=1e-12)
    np.testing.assert_array_equal(model.impute(X)[~np.isnan(X)], X[~np.isnan(X)])
    assert model.predict(X[:0]).shape == (0,)


def test_a_row_too_far_for_its_squared_distance_still_has_posteriors(model):
    assert model.predict_proba([[1e200, 1, 1, -1e200]]).sum() == pytest.approx(1)


def test_sample(model):
    rows, labels = model.sample(200_000)
    assert_same_parameters(oracle.complete_data_update(rows, np.eye(3)[labels]), model, 0.03)
    np.testing.assert_array_equal(model.sample(5)[0], model.sample(5)[0])
    assert (model.sample(5, random_state=1)[0] != model.sample(5)[0]).all()


def test_summary(model):
    summary = model.summary()
    assert json.loads(json.dumps(summary)) == summary
    assert (summary["log_likelihood"], summary["bic"]) == (model.log_likelihood_, model.bic_)
    assert (summary["icl"], summary["aic"]) == pytest.approx((model.icl(X), model.aic(X)))
    assert summary["columns"] == list("abcd")
    assert "VVV with 3 component" in str(summary)
    assert "mean of d" in str(summary)


def test_columns_are_matched_by_name(model):
    shuffled = FRAME.assign(note="text")[["d", "note", "b", "a", "c"]]
    np.testing.assert_array_equal(model.predict(shuffled), model.predict(X))
    np.testing.assert_array_equal(model.predict(dm.open_table(shuffled, columns=list("dcba"))), model.predict(X))
    pd.testing.assert_frame_equal(model.impute(shuffled), model.impute(FRAME).assign(note="text")[shuffled.columns])
    assert not hasattr(clone(model).fit(FRAME).fit(X), "feature_names_in_")


def test_numbers_as_column_labels():
    frame = pd.DataFrame(X)
    assert fit(frame).score(frame[[2, 0, 3, 1]]) == fit(frame).score(frame)
    model = fit(frame[[1, 2, 3]])
    assert model.score(frame) == model.score(X[:, 1:])
    with pytest.raises(ValueError, match="no column '3'"):
        model.score(frame[[0, 1, 2]])


def test_the_codes_for_missing_are_remembered():
    coded = np.nan_to_num(X, nan=-999)
    model = fit(dm.open_table(coded, missing_values=-999))
    np.testing.assert_array_equal(model.impute(coded), model.impute(X))


def test_blas_gets_its_threads_back():
    with threadpool_limits(2):
        fit(X)
        assert {pool["num_threads"] for pool in threadpool_info()} == {2}


def test_unfitted():
    for method in ("predict", "impute", "bic", "save"):
        with pytest.raises(NotFittedError):
            getattr(dm.GaussianMixture(), method)(X)


def test_progress_goes_to_standard_error_only_on_request(capsys):
    fit(X)
    assert capsys.readouterr() == ("", "")
    fit(X, progress=True)
    out, err = capsys.readouterr()
    assert out == ""
    assert "iteration 10, log-likelihood" in err
