import dask.array as da
import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_iris

import distmmcem as dm
from tests.helpers import (
    METHODS,
    assert_same_fit,
    assert_same_parameters,
    draw,
    fit,
    make_mixture,
    run_cli,
    start_at,
    write_zarr,
)
from tests.options.common import MCLUST, from_mclust, partly

FLOWERS, SPECIES = load_iris(return_X_y=True)
TRUTH = make_mixture(3, 4, separation=2.5)
X, CLASSES = draw(TRUTH, 900)


@pytest.mark.parametrize("name", MCLUST["semi_supervised"])
def test_equals_mclust_ssc(name):
    """Whatever its control says, MclustSSC stops some 1e-5 short of the maximum, so its parameters have 3 digits."""
    expected = MCLUST["semi_supervised"][name]
    options = {"labels": np.where(np.arange(150) % 5, -1, SPECIES), "covariance_type": name, "method": "exact"}
    model = fit(FLOWERS, **start_at(from_mclust(expected)), **options, tol=1e-14)
    assert_same_parameters(model, from_mclust(expected), 1e-3)
    assert 0 < -expected["bic"] - model.bic_ < 1e-4
    assert fit(FLOWERS, **options).log_likelihood_ > expected["log_likelihood"] - 0.01


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("order", [[2, 0, 1], [1, 2, 0], [0, -1, -1], [-1, -1, 2]])
def test_components_take_the_labels_numbers(order, method):
    order = np.array(order)
    labels = partly(order[CLASSES], 0.03)
    model = fit(X, labels=labels, method=method)
    np.testing.assert_allclose(model.means_[order[order >= 0]], TRUTH.means[order >= 0], atol=0.3)
    assert model.summary()["labeled_rows"] == np.bincount(labels[(labels >= 0) & ~np.isnan(X).all(axis=1)]).tolist()


@pytest.mark.parametrize("seed", range(4))
def test_a_handful_of_labels_in_a_large_table_and_a_rare_class(seed):
    rows, classes = draw(TRUTH, 400_000)
    labels = np.full(len(rows), -1)
    labels[:12] = np.array([3, 0, 2])[classes[:12]]
    rows[-15:], labels[-15:] = TRUTH.means[0] + 12 + np.random.default_rng(0).normal(size=(15, 4)), 1
    model = fit(da.from_array(rows, 90_000), 4, labels=da.from_array(labels, 70_000), method="exact", random_state=seed)
    np.testing.assert_allclose(model.means_[[3, 0, 2]], TRUTH.means, atol=0.02)
    np.testing.assert_allclose(model.means_[1], rows[-15:].mean(axis=0), atol=1e-3)


def test_every_way_to_say_unknown(tmp_path):
    labels = partly(CLASSES, 0.2)
    expected, blanks = fit(X, labels=labels, n_init=2), np.where(labels < 0, np.nan, labels)
    stored = write_zarr(tmp_path / "labels.zarr", blanks, (100,))
    for form in (
        blanks,
        pd.Series(blanks).astype("Int64"),
        np.ma.masked_less(labels, 0),
        [None if g < 0 else g for g in labels],
        da.from_zarr(stored),
    ):
        assert_same_fit(fit(X, labels=form, n_init=2), expected)
    assert_same_fit(fit(X, labels=np.full(len(X), -1), n_init=2), fit(X, n_init=2))


@pytest.mark.parametrize("lazy", [False, True])
def test_fit_predict_keeps_the_labels_that_it_was_given(lazy):
    labels = partly(CLASSES, 0.5)
    labels[:5] = (CLASSES[:5] + 1) % 3
    model = dm.GaussianMixture(3, random_state=0)
    found = np.asarray(model.fit_predict(da.from_array(X, 200) if lazy else X, labels=labels))
    np.testing.assert_array_equal(found, np.where(labels < 0, model.predict(X), labels))
    assert (found != model.predict(X)).any()
    assert found.dtype == np.int64


def test_selection_finds_a_class_that_has_no_labels():
    labels = partly(np.array([1, -1, 0])[CLASSES], 0.3)
    found = dm.select_model(X, range(1, 6), ["EEE", "VVV"], labels=labels, random_state=0)
    np.testing.assert_allclose(found.best.means_, TRUTH.means[[2, 0, 1]], atol=0.3)
    assert set(found.table.query("n_components == 1")["status"]) == {"failed: fewer components than labels"}


def test_a_labelled_row_with_nothing_observed_speaks_of_the_weights():
    rows, labels = np.random.default_rng(0).normal(size=(100, 2)), np.arange(100) % 2
    rows[:50:2] = np.nan
    assert fit(rows, 2, labels=labels, method="exact").weights_ == pytest.approx([0.5, 0.5])


def test_imputation_uses_known_labels(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    generator, labels = np.random.default_rng(0), np.arange(2000) % 2
    rows = generator.normal(size=(2000, 2)) + np.outer(labels, [4, 0])
    rows[:800, 0] = np.nan
    model = fit(rows, 2, labels=labels)
    filled = model.impute(rows, labels=labels)
    drawn = model.sample_imputations(da.from_array(rows, 300), 1, labels=da.from_array(labels, 500))[0].compute()
    for each in (filled, drawn):
        assert each[1:800:2, 0].mean() - each[:800:2, 0].mean() == pytest.approx(4, abs=0.25)
    np.testing.assert_array_equal(model.impute(rows, labels=np.full(2000, -1)), model.impute(rows))
    with pytest.raises(ValueError, match="label of row 1 is 2, and the model has 2 components"):
        model.impute(rows, labels=2 * labels)

    pd.DataFrame(rows, columns=["a", "b"]).assign(kind=np.array(["x", "y"])[labels]).to_csv("data.csv", index=False)
    run_cli("fit", "data.csv", "-g2", "--seed=0", "--labels=kind", "-o", "model.json")
    run_cli("impute", "model.json", "data.csv", "--labels=kind", "-o", "filled.csv")
    np.testing.assert_allclose(pd.read_csv("filled.csv")[["a", "b"]], filled, atol=1e-9)
