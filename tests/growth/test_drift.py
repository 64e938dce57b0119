"""`drift`: its level, its power, and its sizes."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import distmmcem as dm
from tests.factors import common as factors
from tests.helpers import DATA, draw, fit, make_mixture, run_cli, start_at, write_zarr

pytestmark = pytest.mark.usefixtures("brief_searches")
TRUTH = make_mixture(3, 5, 1.5, seed=2)


def rows(n_rows, seed, missing=0.2):
    return draw(TRUTH, n_rows, missing, seed)


def with_dependent_holes(X, seed):
    """The others go missing where the first column is seen to be high."""
    high = np.nan_to_num(X[:, :1], nan=-9) > TRUTH.means[1, 0]
    return np.where(high & (np.random.default_rng(seed).random(X.shape) < [0, 0.6, 0.6, 0.6, 0.6]), np.nan, X)


@pytest.fixture(scope="module")
def model():
    return fit(rows(20_000, 0)[0], **start_at(TRUTH))


def of(found, what, cluster, column=None):
    chosen = (found["what"] == what) & (found["cluster"] == cluster)
    (row,) = found[chosen if column is None else chosen & (found["column"] == column)].to_dict("records")
    return row


@pytest.mark.parametrize("holes", ["alike", "more", "fewer", "dependent"])
def test_the_tests_hold_their_level_whatever_the_holes(holes):
    found = []
    for seed in range(100):
        new = rows(3000, 1000 + seed, {"more": 0.5, "fewer": 0.0}.get(holes, 0.2))[0]
        fitted = fit(rows(2000, seed)[0], method="exact", **start_at(TRUTH))
        found.append(fitted.drift(with_dependent_holes(new, seed) if holes == "dependent" else new))
    rates = pd.concat(found).groupby("what")["p_value"].apply(lambda p: (p < 0.05).mean())
    assert rates[["mean", "spread"]].between(0.025, 0.07).all(), rates
    assert rates["share"] < 0.085
    assert 0.03 < rates["missing"] < 0.07 if holes == "alike" else rates["missing"] > 0.75


@pytest.mark.parametrize("seed", range(1, 4))
def test_a_small_shift_in_one_column_of_one_cluster_comes_first(model, seed):
    X, labels = rows(20_000, seed)
    X[labels == 1, 2] += 0.15 * np.sqrt(TRUTH.covariances[1, 2, 2])
    found = model.drift(X)
    assert found.iloc[0][["what", "cluster", "column"]].tolist() == ["mean", 1, 2]
    assert found["p_value"][0] < 0.01 / len(found)
    assert found["size"][0] == pytest.approx(0.15, abs=0.05)


def test_large_changes_have_their_sizes_and_stay_apart(model):
    X, labels = rows(60_000, 5, 0.4)
    kept = (labels != 2) | (np.arange(len(X)) % 2 == 0)
    found = model.drift(X[kept])
    assert of(found, "share", 2)["now"] == pytest.approx((labels[kept] == 2).mean(), abs=0.015)
    np.testing.assert_allclose(found.query("what == 'missing'")[["fitted", "now"]], [[0.2, 0.4]] * 5, atol=0.012)
    assert found.query("what == 'mean'")["size"].abs().max() < 0.06
    X[labels == 0, 1] = TRUTH.means[0, 1] + 1.3 * (X[labels == 0, 1] - TRUTH.means[0, 1])
    assert of(model.drift(X), "spread", 0, 1)["size"] == pytest.approx(0.3, abs=0.08)


def test_one_known_gaussian_gets_the_z_test():
    X = np.random.default_rng(0).normal(0.1, 1, (500, 1))
    found = of(dm.GaussianMixture.from_parameters([1], [[0]], [[[1]]]).drift(X), "mean", 0, 0)
    assert found["now"] == pytest.approx(X.mean())
    assert found["p_value"] == pytest.approx(2 * norm.sf(X.sum() / np.sqrt((X**2).sum())))


@pytest.mark.parametrize("robust", [None, "rows", "cells"])
def test_on_factors(robust):
    X = factors.draw(factors.make_truth(3, 40, 3, separation=5.0), 8000)[0]
    fitted = fit(X[:4000], n_factors=3, robust=robust)
    assert (fitted.drift(X[4000:])["p_value"] < 0.05).mean() < 0.08
    moved = fitted.drift(X[4000:] + (np.arange(40) == 7) * np.nanstd(X[:, 7]) / 2)
    assert moved.head(3)[["what", "column"]].to_numpy().tolist() == [["mean", 7]] * 3


@pytest.mark.parametrize(
    "options", [{"robust": "rows"}, {"resolution": 1}, {"censored": {0: (-2, None)}}, {"noise": True}, {"prior": True}]
)
def test_the_fitted_rows_show_no_change(options):
    X = rows(4000, 1)[0] * np.sqrt(6 / np.random.default_rng(0).chisquare(6, (4000, 1)))
    X = X.round() if "resolution" in options else X
    found = fit(X, method="exact", **options).drift(X)
    assert found["size"].abs().max() < 0.06
    assert found["p_value"].min() > 0.1


def test_levels_and_named_columns_and_a_cluster_that_has_gone():
    def table(seed, chance):
        X, labels = rows(6000, seed)
        smokes = np.random.default_rng(seed).random(6000) < np.where(labels == 0, chance, 0.3)
        return pd.DataFrame(X, columns=list("abcde")).assign(smokes=smokes), labels

    fitted = fit(table(1, 0.3)[0], categorical=["smokes"])
    found = of(fitted.drift(table(2, 0.6)[0]), "mean", 0, "smokes = True")
    assert (found["fitted"], found["now"]) == pytest.approx((0.3, 0.6), abs=0.05)
    new, labels = table(3, 0.3)
    gone = fitted.drift(new[labels != 0])
    assert gone.iloc[0][["what", "cluster"]].tolist() == ["share", 0]
    assert gone["now"][0] < 0.03


def test_chunks_and_counts_make_no_difference(model, small_blocks, tmp_path):
    X = rows(3000, 8)[0]
    expected = model.drift(np.repeat(X, 2, axis=0))
    found = model.drift(write_zarr(tmp_path / "x.zarr", X, (700, 5)), sample_weight=np.full(3000, 2))
    pd.testing.assert_frame_equal(found, expected, rtol=1e-6)


def test_a_model_of_a_release_has_no_test_of_its_holes():
    found = dm.load(DATA / "release_0.1.0/mixture.json").drift(DATA / "release_0.1.0/rows.csv")
    assert found.query("what == 'missing'")["p_value"].isna().all()
    assert found.query("what == 'mean'")["p_value"].min() > 0.05


def test_the_command_fails_past_a_size(model, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model.save("model.json")
    np.save("holed.npy", rows(9000, 1, 0.5)[0])
    np.save("moved.npy", rows(9000, 1)[0] + [0, 0, 0, 0.5, 0])
    run_cli("drift", "model.json", "holed.npy", "--fail-above=0.1")
    run_cli("drift", "model.json", "holed.npy", "--fail-above=missing=0.1", status=3)
    run_cli("drift", "model.json", "moved.npy", "--fail-above=2")
    assert "column 3" in run_cli("drift", "model.json", "moved.npy", "--fail-above=0.2", status=3).stderr
    assert json.loads(run_cli("drift", "model.json", "moved.npy", "--json").stdout)[0]["column"] == 3
    assert "not a size" in run_cli("drift", "model.json", "moved.npy", "--fail-above=mode=1", status=2).stderr
