"""Survey weights, and weights and exclusions on the command line."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import distmmcem as dm
from tests.helpers import assert_same_fit, cells_of, fit, make_data, run_cli

X = make_data(800, 2, 2, missing=0.1, separation=5)[0]
WEIGHTS = np.random.default_rng(0).lognormal(7, 0.6, len(X))
FRAME = pd.DataFrame(X, columns=["a", "b"]).assign(w=WEIGHTS)


def test_nothing_depends_on_their_scale(small_blocks):
    small, large = (fit(X, 2, sample_weight=WEIGHTS * scale, weight_kind="survey") for scale in (1e-9, 1))
    assert_same_fit(small, large)
    assert_same_fit(fit(da.from_array(X, 90), 2, sample_weight=WEIGHTS, weight_kind="survey"), large)
    used = WEIGHTS[~np.isnan(X).all(axis=1)]
    assert large.summary()["n_rows"] == pytest.approx(used.sum() ** 2 / (used @ used))
    assert large.bic(X, sample_weight=3 * WEIGHTS) == pytest.approx(small.bic_)
    errors = [large.bootstrap(X, 5, sample_weight=WEIGHTS * scale).standard_errors["means"] for scale in (1, 50)]
    np.testing.assert_allclose(*errors, rtol=1e-6)
    assert large.notes_ == []


def test_equal_weights_are_no_weights():
    assert_same_fit(fit(X, 2, sample_weight=np.full(len(X), 250.0), weight_kind="survey"), fit(X, 2))


def test_selection_finds_the_two_groups():
    found = dm.select_model(X, range(1, 7), "VVV", sample_weight=WEIGHTS, weight_kind="survey", random_state=0)
    assert found.best.n_components == 2


def test_the_standard_error_of_a_mean_is_the_linearised_one():
    values = np.random.default_rng(1).normal(size=len(WEIGHTS)) * (1 + WEIGHTS / 1000)
    model = fit(values[:, None], 1, method="exact", sample_weight=WEIGHTS, weight_kind="survey")
    expected = np.linalg.norm(WEIGHTS * (values - np.average(values, weights=WEIGHTS))) / WEIGHTS.sum()
    errors = model.bootstrap(values[:, None], 400, sample_weight=WEIGHTS).standard_errors
    assert errors["means"].item() == pytest.approx(expected, rel=0.12)


def test_frequencies_that_are_not_whole_get_a_note():
    assert "weight_kind='survey'" in fit(X, 2, sample_weight=WEIGHTS).notes_[0]
    assert not any("survey" in note for note in fit(X, 2, sample_weight=WEIGHTS.round()).notes_)


@pytest.mark.parametrize("name", ["data.csv", "data.parquet", "data.zarr"])
@pytest.mark.parametrize("columns", [["--exclude=other"], ["--columns=a,b"]])
def test_the_flags(name, columns, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.assign(other=WEIGHTS % 1).to_csv("data.csv", index=False)
    if name != "data.csv":
        run_cli("convert", "data.csv", name)
    flags = ["-g2", "--seed=0", "--weights=w", "--weight-kind=survey", "--bootstrap=3", "-o", "model.json"]
    assert "Survey weights" in run_cli("fit", name, *flags, *columns).stdout
    assert_same_fit(dm.load("model.json"), fit(X, 2, sample_weight=WEIGHTS, weight_kind="survey"))
    assert "no column 'v'" in run_cli("fit", name, "-g2", "--weights=v", status=1).stderr


@pytest.mark.parametrize("source", [FRAME.assign(text="x"), xr.Dataset(FRAME.assign(text="x"))])
def test_exclude(source):
    table = dm.open_table(source, exclude=["text", "w"])
    assert table.columns == ("a", "b")
    np.testing.assert_array_equal(cells_of(table), X)
    np.testing.assert_array_equal(cells_of(dm.open_table(FRAME.to_numpy(), exclude=[2])), X)
    with pytest.raises(ValueError, match="no column 'z'"):
        dm.open_table(source, exclude="z")
    with pytest.raises(ValueError, match="leaves no column"):
        dm.open_table(source, ["a"], exclude="a")
