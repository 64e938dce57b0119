"""`partial_fit` and the command `update`."""

import copy
import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr

import distmmcem as dm
from distmmcem.engine.blocks import Blocks
from distmmcem.engine.passes import Passes
from distmmcem.engine.sample import Sample
from distmmcem.fitting.stand_ins import draw_stand_ins
from distmmcem.interface.attributes import fit_of
from distmmcem.model.floor import Floor
from tests.factors import common as factors
from tests.helpers import DATA, METHODS, MODELS, assert_same_parameters, draw, fit, make_data, run_cli, write_zarr

pytestmark = pytest.mark.usefixtures("brief_searches")
X, TRUTH = make_data(6000, 3, 3, 0.3, 1.5, seed=3)
WIDE = factors.draw(factors.make_truth(3, 40, 3, separation=5.0), 3000)[0]
MIXED = pd.DataFrame(X, columns=list("abc")).assign(
    c=np.exp(X[:, 2] / 2), k=np.where(X[:, 0] + np.sin(np.arange(6000)) > 0, "yes", "no"), one=1.0
)
OPTIONS = [
    *((X, {"covariance_type": name}) for name in MODELS),
    (X[:1200], {"prior": {"shrinkage": 5.0}}),
    (X.round(), {"resolution": 1}),
    (X, {"robust": "rows"}),
    (X, {"missingness": "mnarzj"}),
    (X, {"equal_weights": True}),
    (X, {"censored": {0: (-2, None)}}),
    (X + 1e9, {}),
    (np.where(np.arange(6000)[:, None] % 20, X, np.random.default_rng(0).uniform(-12, 12, X.shape)), {"noise": True}),
    (MIXED, {"categorical": ["k"], "scales": {"c": "log"}}),
    *((WIDE, {"n_factors": 3, "robust": robust}) for robust in (None, "rows", "cells")),
]
EVERY = pytest.mark.parametrize(("rows", "options"), OPTIONS, ids=[str(options) for _, options in OPTIONS])


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def in_batches(rows, count, n_components=3, **options):
    model = dm.GaussianMixture(n_components, random_state=0, **options)
    for k in range(count):
        model.partial_fit(rows[k * len(rows) // count : (k + 1) * len(rows) // count])
    return model


@pytest.mark.parametrize("method", METHODS)
def test_ten_batches_end_near_one_fit_where_clusters_overlap_and_half_is_missing(method):
    rows = make_data(200_000, 4, 3, 0.5, 0.8, seed=1)[0]
    model, whole = in_batches(rows, 10, method=method), fit(rows, method="exact")
    assert whole.log_likelihood_ - model.score_samples(rows).sum() < 20
    assert model.summary()["n_rows"] == whole.summary()["n_rows"]
    assert model.log_likelihood_ == pytest.approx(whole.log_likelihood_, abs=50)


@EVERY
def test_the_implied_statistics_give_the_parameters_back(rows, options):
    """So a prior or a rounding term does not count twice."""
    found = fit_of(fit(rows[:1500], method="exact", **options))
    cells, marks = found.encoding.read(np.asarray(dm.open_table(rows, categorical=options.get("categorical")).cells))
    sample = Sample(cells, *np.ones((2, len(cells))), *np.zeros((2, len(cells)), int), 9, np.full(2, np.inf), marks)
    block, component = draw_stand_ins(found, sample, found.score.n_rows), found.settings.component
    like = Passes(Blocks(block, block.cells.shape))([component.e_step(found.parameters)])[0]
    floor = Floor.of_fitted(found.parameters.column_variances)
    again = component.maximise(floor, found.parameters, component.implied(found.parameters, like, found.score))
    assert_same_parameters(again.parameters, found.parameters, 2e-4)
    np.testing.assert_allclose(again.parameters.column_variances, found.parameters.column_variances, 2e-3)


@EVERY
def test_every_option_gains_most_of_what_a_refit_does(rows, options):
    third = len(rows) // 3
    first = fit(rows[:third], method="exact", **options)
    model = copy.deepcopy(first).partial_fit(rows[third : 2 * third]).partial_fit(rows[2 * third :])
    refit = copy.deepcopy(first).partial_fit(rows, forget=1)  # EM on all rows, toward the same maximum
    before, after, best = (each.score(rows) for each in (first, model, refit))
    assert after - before > 0.75 * (best - before)
    assert (model.predict(rows) == first.predict(rows)).mean() > 0.85


def test_one_gaussian_on_complete_rows_has_the_weighted_moments():
    rows = make_data(900, 3, 1, 0)[0]
    model = fit(rows[:600], 1, method="exact").partial_fit(rows[600:], forget=0.75, sample_weight=np.full(300, 2))
    weights = np.repeat([0.25, 2], [600, 300])
    np.testing.assert_allclose(model.means_[0], np.average(rows, 0, weights), 1e-9)
    np.testing.assert_allclose(model.covariances_[0], np.cov(rows.T, aweights=weights, bias=True), 1e-9)
    np.testing.assert_allclose(model.partial_fit(rows[:99], forget=1).means_[0], rows[:99].mean(axis=0), 1e-9)


def test_the_components_keep_their_numbers_when_their_means_change_places():
    rows = np.random.default_rng(0).normal([[0, 0], [0.5, 9]] * 500)
    model = fit(rows, 2).partial_fit(rows * [-1, 1], forget=0.9)
    assert model.means_[0, 0] > model.means_[1, 0]
    np.testing.assert_allclose(model.means_[:, 1], [0, 9], atol=0.2)


def test_a_batch_may_be_one_row_or_lack_a_column():
    model = fit(X, method="exact")
    lacking = np.where([True, True, False], draw(TRUTH, 3000, 0, seed=9)[0], np.nan)
    later = copy.deepcopy(model).partial_fit([[0.0, 1.0, np.nan]]).partial_fit(lacking)
    np.testing.assert_allclose(later.means_, model.means_, atol=0.1)
    np.testing.assert_allclose(later.covariances_, model.covariances_, atol=0.15)


def test_a_file_and_a_pickle_go_on_as_the_model_does():
    (model := in_batches(X[:4000], 2)).save("model.json")
    others = [dm.load("model.json"), pickle.loads(pickle.dumps(model))]
    for other in others:
        assert_same_parameters(other.partial_fit(X[4000:]), copy.deepcopy(model).partial_fit(X[4000:]), 1e-12)


def test_a_long_batch_takes_few_passes_and_is_the_same_on_a_cluster(client):
    rows = draw(TRUTH, 260_000, 0.3, seed=5)[0]
    found = [fit(X).partial_fit(each) for each in (rows, write_zarr("rows.zarr", rows, (70_000, 3)))]
    assert_same_parameters(*found, 1e-7)
    assert found[0].n_passes_ <= 8


@pytest.mark.parametrize("name", ["release_0.1.0/mixture", "release_0f92a54/rounded", "release_0f92a54/weak_prior"])
def test_a_model_of_a_release_stays_where_it_is_if_the_new_rows_say_nothing_new(name):
    model = dm.load(DATA / f"{name}.json").set_params(method="exact")
    before = copy.deepcopy(model)
    rows = pd.DataFrame(model.sample(5, 0)[0], columns=getattr(model, "feature_names_in_", None))
    model.partial_fit(rows, sample_weight=np.full(5, 1e-9))
    np.testing.assert_allclose(model.covariances_, before.covariances_, 1e-4, 1e-6)
    np.testing.assert_allclose(model.means_, before.means_, 1e-5, 1e-6)


def test_a_new_cluster_gets_a_warning_until_the_next_update():
    model, new = fit(X), draw(TRUTH, 3000, 0.3, seed=7)[0]
    with pytest.warns(dm.DataWarning, match="A new cluster may have appeared"):
        model.partial_fit(np.vstack([new, np.random.default_rng(0).normal([9, -9, 9], 1, (150, 3))]))
    assert len(model.notes_) == 1
    assert not model.partial_fit(model.sample(500)[0]).notes_


def test_tails_that_the_old_rows_had_too_get_no_warning():
    rows = np.random.default_rng(0).standard_t(5, (20_000, 6))
    assert not any("update" in note for note in in_batches(rows, 4, 1).notes_)


def test_a_constant_column_that_begins_to_vary():
    with pytest.warns(dm.DataWarning, match="column 'one' had new values"):
        fit(MIXED[:900], categorical=["k"]).partial_fit(MIXED[900:999].assign(one=np.arange(99.0)))


def test_the_observed_range_and_the_steps_follow():
    rows = pd.DataFrame({"a": [1, 2, 3, 4.0] * 9, "b": [2, 1, 1, 5.0] * 9})
    model = fit(rows, 1).partial_fit(pd.DataFrame({"a": [0, 6.0], "b": [1.5, 3]}))
    model.save("model.json")
    assert json.loads(Path("model.json").read_text())["observed"] == {
        "lowest": [0, 1],
        "highest": [6, 5],
        "steps": [1, 0],
    }


def test_what_is_refused_leaves_the_model_as_it_was():
    model = fit(X[:900])
    before = copy.deepcopy(model)
    for rows, options, message in [
        (X[:9], {"forget": 1.5}, "share from 0 to 1"),
        (X[:9, :2], {}, "expecting 3 features"),
        (X[:9] * np.nan, {}, "No row has both"),
        ([[np.inf, 0, 0]], {}, "infinite"),
        (X[:2], {"forget": 1}, "collapses"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.partial_fit(rows, **options)
    assert_same_parameters(model, before, 0)
    with pytest.raises(ValueError, match="this model was updated"):
        model.partial_fit(X[900:999]).bootstrap(X[:999])
    with pytest.raises(ValueError, match="n_components is 4"):
        model.set_params(n_components=4).partial_fit(X)
    with pytest.raises(ValueError, match="survey"):
        fit(X[:900], weight_kind="survey").partial_fit(X)
    assert not hasattr(dm.GaussianMixtureImputer("auto"), "partial_fit")


def test_the_command_reads_only_the_rows_that_a_store_has_gained():
    store = zarr.open_array(write_zarr("x.zarr", X[:2000], (700, 3)), mode="r+")
    (expected := fit(X[:2000])).save("model.json")
    for first in (2000, 4000):
        store.append(X[first : first + 2000])
        assert f"2,000 of the {first + 2000:,} rows are new" in run_cli("update", "model.json", "x.zarr").stderr
        assert_same_parameters(dm.load("model.json"), expected.partial_fit(X[first : first + 2000]), 1e-9)
    before = Path("model.json").read_bytes()
    assert "None of the 6,000 rows" in run_cli("update", "model.json", "x.zarr").stderr
    store[5990:] = 0
    assert "--from-row" in run_cli("update", "model.json", "x.zarr", status=1).stderr
    store[:] = np.inf
    assert "infinite" in run_cli("update", "model.json", "x.zarr", status=1).stderr
    assert Path("model.json").read_bytes() == before


def test_the_command_takes_a_batch_once_and_refuses_what_is_no_mixture():
    fit(X[:2000]).save("model.json")
    np.save("new.npy", X[2000:3000])
    for said in ("All of the 1,000", "None of the 1,000"):
        assert said in run_cli("update", "model.json", "new.npy", "--forget=0.5").stderr
    run_cli("update", "model.json", "new.npy", "--from-row=900", "-o", "other.json")
    counts = [dm.load(name).summary()["n_rows"] for name in ("model.json", "other.json")]
    assert counts == pytest.approx([2000 * 0.973, 2100 * 0.973], rel=0.01)
    for name in ("merged", "classifier", "automatic_imputer"):
        shutil.copy(DATA / f"release_0f92a54/{name}.json", "other.json")
        assert "not one mixture" in run_cli("update", "other.json", "new.npy", status=1).stderr
