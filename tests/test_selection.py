import json

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from dask.callbacks import Callback

import distmmcem as dm
from distmmcem.report.progress import ProgressLine
from tests import oracle
from tests.helpers import METHODS, MODELS, ROOT, assert_same_fit, make_data, parameters_of, run_cli, write_zarr

SMALL = make_data(500, 3, separation=3)[0]
LARGE = make_data(40_000, 3, separation=2)[0]
FEW = {"n_components": range(1, 6), "covariance_types": ["EII", "VVI", "EEE", "VVV"], "random_state": 0}


@pytest.fixture
def three_levels(monkeypatch):
    """The first pass's sample is smaller than the table, as it is from 100,000 rows."""
    monkeypatch.setattr("distmmcem.common.sampling._SAMPLE_ROWS", (10_000, 10_000))


def test_diabetes_gives_mclusts_choice():
    frame = pd.read_csv(ROOT / "examples/paper/diabetes.csv").drop(columns="class")
    found = dm.select_model(frame, method="exact", random_state=0)
    assert (found.best.covariance_type, found.best.n_components) == ("VVV", 3)
    assert 4751.2 < found.best.bic_ <= 4751.316
    table = found.table
    released = "covariance_type n_components log_likelihood n_parameters bic icl aic n_rows status"  # keep their places
    assert list(table) == [*released.split(), "sabic", "entropy", "smallest_share", "n_starts", "n_reached"]
    assert set(zip(table["covariance_type"], table["n_components"], strict=True)) == {
        (name, size) for name in MODELS for size in range(1, 10)
    }
    assert (table["n_rows"] == 145).all()
    np.testing.assert_allclose(table["bic"], -2 * table["log_likelihood"] + table["n_parameters"] * np.log(145))
    assert "VVV" in repr(found).splitlines()[2]


@pytest.mark.parametrize(("criterion", "effort"), [("bic", "normal"), ("icl", "quick"), ("aic", "quick")])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.filterwarnings("ignore::distmmcem.SelectionWarning")
def test_the_winner_is_a_real_fit_and_the_best_sound_one(method, criterion, effort):
    found = dm.select_model(SMALL, **FEW, criterion=criterion, method=method, effort=effort)
    best, first = found.best, found.table.iloc[0]
    assert (best.method, best.covariance_type, best.n_components) == (method, *first.iloc[:2])
    assert (best.n_iter_ > 10) or method == "exact"
    assert best.log_likelihood_ == pytest.approx(oracle.log_density(SMALL, parameters_of(best)).sum(), rel=1e-12)
    assert getattr(best, criterion)(SMALL) == pytest.approx(first[criterion], rel=1e-12)
    assert first[criterion] == found.table.query("status == 'ok'")[criterion].min()


@pytest.mark.parametrize("levels", [2, 3])
def test_auto_picks_what_full_picks(levels, request):
    if levels == 3:
        request.getfixturevalue("three_levels")
    auto, full = (dm.select_model(LARGE, **FEW, search=search, method="exact") for search in ("auto", "full"))
    n_rows = (~np.isnan(LARGE).all(axis=1)).sum()
    assert (auto.best.covariance_type, auto.best.n_components) == (full.best.covariance_type, 3)
    assert auto.best.bic_ == pytest.approx(full.best.bic_, abs=0.2)
    assert (full.table["n_rows"] == n_rows).all()
    assert auto.table["n_rows"][0] == n_rows
    assert auto.table["bic"].idxmin() == 0
    screened = auto.table.query("status == 'screened'").merge(full.table, on=["covariance_type", "n_components"])
    assert (screened["n_rows_x"] <= 10_000).sum() >= len(screened) - 3 > 10  # the winner has three neighbours
    np.testing.assert_allclose(screened["bic_x"], screened["bic_y"], rtol=0.02)


@pytest.mark.filterwarnings("ignore::distmmcem.SelectionWarning", "ignore::sklearn.exceptions.ConvergenceWarning")
def test_passes_do_not_grow_with_the_grid(no_least_work):
    counts = []
    for sizes, names in [([3], ["VVV"]), (range(1, 5), None)]:
        graphs = []
        with Callback(start=graphs.append):
            dm.select_model(da.from_array(SMALL, 200), sizes, names, search="full", max_iter=5, memory="stream")
        counts.append(len(graphs))
    assert counts == [7, 7]


def test_one_seed_one_selection_on_a_cluster(request, three_levels):
    expected = dm.select_model(LARGE, **FEW)
    request.getfixturevalue("client")
    found = dm.select_model(da.from_array(LARGE, (9000, 2)), **FEW)
    assert_same_fit(found.best, expected.best)
    pd.testing.assert_frame_equal(found.table, expected.table, rtol=1e-9)


@pytest.mark.parametrize(("n_warmup", "n_done"), [("auto", 1), (10, 3), (10, 10)])
def test_a_checkpoint_resumes(n_warmup, n_done, tmp_path, monkeypatch, three_levels, no_least_work):
    def iteration(self, count, value):
        seen.append(count)
        if len(seen) == len(whole) + n_done:
            raise KeyboardInterrupt

    options, whole, path = {**FEW, "n_warmup": n_warmup}, [], tmp_path / "state.json"
    monkeypatch.setattr(ProgressLine, "iteration", lambda self, count, value: whole.append(count))
    expected = dm.select_model(LARGE, **options)
    assert n_done < len(whole)
    seen = list(whole)
    monkeypatch.setattr(ProgressLine, "iteration", iteration)
    with pytest.raises(KeyboardInterrupt):
        dm.select_model(LARGE, **options, checkpoint=path)
    found = dm.select_model(LARGE, **options, checkpoint=path)
    assert seen == 2 * whole  # no pass is made twice
    pd.testing.assert_frame_equal(found.table, expected.table, check_exact=True)
    with pytest.raises(ValueError, match="criterion was 'bic' and is now 'icl'"):
        dm.select_model(LARGE, **options, criterion="icl", checkpoint=path)


def test_a_short_and_wide_table_is_spared_the_models_that_it_cannot_support():
    generator, groups = np.random.default_rng(0), np.arange(240) % 2
    X = generator.normal(size=(240, 50)) + 1.5 * groups[:, None]
    X[generator.random(X.shape) < 0.05] = np.nan
    options = {"covariance_types": ["EII", "VVI", "EEE", "VVV"], "method": "exact", "random_state": 0}
    found = dm.select_model(X, range(1, 8), **options)
    status = found.table.set_index(["covariance_type", "n_components"])["status"]
    assert len(status) == 28
    assert status["VVV", 3].startswith("left out: too few rows")
    assert status["EII", 7] == "left out: fewer components were better"
    full = dm.select_model(X, range(1, 4), ["EII", "VVI"], search="full", method="exact", random_state=0)
    assert not full.table["status"].str.startswith("left out").any()
    assert (found.best.covariance_type, found.best.n_components) == ("EII", 2)
    assert found.best.bic_ == pytest.approx(full.best.bic_, abs=0.01)
    assert np.isfinite(dm.plot_bic(found).get_ylim()).all()


@pytest.mark.filterwarnings("ignore::distmmcem.SelectionWarning")
def test_cells_that_fail_or_collapse_say_why_and_do_not_win():
    X = np.repeat([[0.0, 0], [1, 3], [2, 1], [5, 5], [6, 4]], 20, axis=0)
    found = dm.select_model(X, range(1, 8), ["EEE", "VVV"], resolution=None, random_state=0)
    table = found.table.set_index(["covariance_type", "n_components"])
    assert "of 14 models were lost" in str(found.best.summary())
    assert len(table) == 14
    assert table.loc[("VVV", 6), "status"] == "failed: too few distinct rows"
    assert table.loc[("VVV", 5), "status"].startswith("degenerate")
    assert table.loc[("VVV", 5), "bic"] < found.best.bic_
    assert not found.best.degenerate_


def test_the_edge_of_the_range():
    with pytest.warns(dm.SelectionWarning, match="2 components, at the edge.*Try more"):
        dm.select_model(SMALL, [1, 2], "VVV")
    with pytest.warns(dm.SelectionWarning, match="Try fewer"):
        dm.select_model(SMALL, [3, 4], "VVV", random_state=0)


def test_one_column_and_weights():
    values, counts = np.unique(
        np.random.default_rng(0).normal([[0], [9]], [[1], [2]], (2, 500)).round(1), return_counts=True
    )
    found = dm.select_model(values[:, None], range(1, 5), sample_weight=counts, random_state=0)
    assert set(found.table["covariance_type"]) == {"E", "V"}
    assert (found.best.covariance_type, found.best.n_components, found.table["n_rows"][0]) == ("V", 2, 1000)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"criterion": "hqc"}, "Unknown criterion"),
        ({"search": "fast"}, "Unknown search"),
        ({"n_components": []}, "grid is empty"),
        ({"n_components": [0, 1]}, "at least 1"),
        ({"covariance_types": ["VVV", "XXX"]}, "Unknown covariance_type 'XXX'"),
        ({"means_init": [[0]]}, "for a single fit"),
        ({"n_components": range(1, 1001)}, "the limit is 50,000,000"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        dm.select_model(SMALL, **options)


def test_the_command(tmp_path, no_least_work):
    store = write_zarr(tmp_path / "x.zarr", SMALL)
    flags = ["-g", "1-3,4,5", "--covariance", "EII,diag,EEE,VVV", "--seed=0"]
    printed = json.loads(run_cli("select", store, *flags, "--json", "-o", tmp_path / "model.json").stdout)
    expected = dm.select_model(SMALL, **FEW)
    pd.testing.assert_frame_equal(pd.DataFrame(printed["table"]), expected.table)
    assert printed["bic"] == dm.load(tmp_path / "model.json").bic_
    assert "The best of 20 models by BIC" in run_cli("select", store, *flags).stdout
    assert "not like 1-9" in run_cli("select", store, "-g", "9-1", status=2).stderr
