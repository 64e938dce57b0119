"""A constant column takes no part in a fit, and stays in its place in all that comes out."""

import json
import pickle

import dask.array as da
import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot

import distmmcem as dm
from tests.helpers import fit, make_data, run_cli, write_zarr

pytestmark = pytest.mark.usefixtures("brief_searches")

matplotlib.use("agg")
VARYING = pd.DataFrame(make_data(300, 3, 2, missing=0.1, separation=4)[0], columns=["a", "b", "c"])
TABLE = VARYING.assign(zero=0.0, batch=np.where(np.arange(300) % 7, 2.5, np.nan))[["zero", "a", "batch", "b", "c"]]
PLACES, GROUPS = [1, 3, 4], np.arange(300) % 2


@pytest.fixture(scope="module")
def model():
    return fit(TABLE, 2)


@pytest.fixture(scope="module")
def narrow():
    return fit(VARYING, 2)


def test_the_fit_is_that_of_the_other_columns(model, narrow):
    assert (model.log_likelihood_, model.n_parameters_) == pytest.approx((narrow.log_likelihood_, narrow.n_parameters_))
    np.testing.assert_allclose(model.means_[:, PLACES], narrow.means_)
    np.testing.assert_array_equal(model.means_[:, [0, 2]], [[0, 2.5]] * 2)
    np.testing.assert_allclose(model.covariances_[:, PLACES][:, :, PLACES], narrow.covariances_)
    assert not model.covariances_[:, [0, 2]].any()
    assert model.n_features_in_ == len(model.resolution_) == 5
    assert [note for note in model.notes_ if note.startswith("Columns 'zero', 'batch' are constant")]


def test_results_for_rows_keep_them_in_place(model, narrow):
    np.testing.assert_allclose(model.score_samples(TABLE), narrow.score_samples(VARYING))
    for filled in (model.impute(TABLE), *model.sample_imputations(TABLE, 2, random_state=0)):
        assert list(filled) == list(TABLE)
        assert (filled["batch"] == 2.5).all()
    np.testing.assert_allclose(model.impute(TABLE)[list(VARYING)], narrow.impute(VARYING))
    assert (np.asarray(model.sample(20)[0])[:, 2] == 2.5).all()


def test_another_value_in_new_rows_is_kept_and_counts_for_nothing(model):
    new = TABLE[:5].assign(batch=9.0)
    assert (model.impute(new)["batch"] == 9).all()
    np.testing.assert_array_equal(model.predict_proba(new), model.predict_proba(TABLE[:5]))


def test_a_store_gives_the_same(model, tmp_path, small_blocks):
    stored = fit(write_zarr(tmp_path / "x.zarr", TABLE.to_numpy(), (70, 2)), 2)
    np.testing.assert_allclose(stored.means_, model.means_)
    np.testing.assert_allclose(stored.impute(da.from_array(TABLE.to_numpy(), 70)), model.impute(TABLE))


def test_files_and_pickles_keep_them(model, tmp_path):
    model.save(tmp_path / "model.json")
    assert json.loads((tmp_path / "model.json").read_text())["version"] == 3  # an older reader would shift the columns
    for again in (dm.load(tmp_path / "model.json"), pickle.loads(pickle.dumps(model))):
        np.testing.assert_array_equal(again.covariances_, model.covariances_)
        pd.testing.assert_frame_equal(again.impute(TABLE), model.impute(TABLE))


def test_the_attributes_serve_as_a_start_and_as_parameters(model):
    start = {"weights_init": model.weights_, "means_init": model.means_, "covariances_init": model.covariances_}
    assert fit(TABLE, 2, method="exact", **start).log_likelihood_ == pytest.approx(model.log_likelihood_, abs=0.5)
    given = dm.GaussianMixture.from_parameters(model.weights_, model.means_, model.covariances_)
    np.testing.assert_allclose(given.impute(TABLE.to_numpy()), model.impute(TABLE))


def test_what_follows_a_fit_names_the_right_columns(model, narrow):
    profile, expected = (
        each.profile(rows).set_index(["column", "cluster"]) for each, rows in [(model, TABLE), (narrow, VARYING)]
    )
    pd.testing.assert_frame_equal(profile.loc[expected.index], expected)
    assert (profile.loc["batch", "mean"] == 2.5).all()
    np.testing.assert_array_equal(model.merge(TABLE, 2).predict(TABLE), model.predict(TABLE))
    outlines = [
        dm.plot_pairs(each, rows, columns=["c", "a"])[1, 0].lines[0].get_xydata()
        for each, rows in [(model, TABLE), (narrow, VARYING)]
    ]
    np.testing.assert_allclose(*outlines)
    pyplot.close("all")


@pytest.mark.parametrize(
    "options", [{"missingness": "mnarzj"}, {"prior": "default"}, {"noise": True}, {"resolution": 0.1}], ids=str
)
def test_with_other_options(options):
    assert fit(TABLE, 2, **options).bic_ == pytest.approx(fit(VARYING, 2, **options).bic_)


def test_a_selection_and_a_classifier():
    wide, plain = (dm.select_model(rows, [1, 2, 3], ["EII", "VVV"], random_state=0) for rows in (TABLE, VARYING))
    pd.testing.assert_frame_equal(wide.table, plain.table)
    assert wide.model(3).means_.shape[1] == 5
    wide, plain = (dm.GaussianMixtureClassifier(random_state=0).fit(rows, GROUPS) for rows in (TABLE, VARYING))
    np.testing.assert_allclose(wide.predict_proba(TABLE), plain.predict_proba(VARYING))


def test_the_test_of_the_number_of_components():
    wide, plain = (dm.likelihood_ratio_test(rows, 1, "EEE", 3, random_state=0) for rows in (TABLE, VARYING))
    pd.testing.assert_frame_equal(wide, plain)


@pytest.mark.parametrize("n_components", [2, "auto"])
def test_an_imputer_is_saved_whole(n_components, tmp_path):
    imputer = dm.GaussianMixtureImputer(n_components, random_state=0, effort="quick").fit(TABLE)
    assert n_components == "auto" or imputer.means_.shape == (2, 3)
    assert (imputer.transform(TABLE)[:, 2] == 2.5).all()
    imputer.save(tmp_path / "imputer.json")
    np.testing.assert_array_equal(dm.load(tmp_path / "imputer.json").impute(TABLE), imputer.impute(TABLE))


def test_the_commands(tmp_path):
    TABLE.to_csv(path := tmp_path / "table.csv", index=False)
    assert "constant" in run_cli("fit", path, "-g", 2, "--seed=0", "-o", tmp_path / "model.json").output
    run_cli("impute", tmp_path / "model.json", path, "-o", tmp_path / "filled.csv")
    assert (pd.read_csv(tmp_path / "filled.csv")["batch"] == 2.5).all()
    run_cli("report", tmp_path / "model.json", path, "-o", tmp_path / "page.html")
    assert "batch" in (tmp_path / "page.html").read_text()


def test_a_table_of_constants_alone_is_refused():
    with pytest.raises(ValueError, match="constant"):
        fit(TABLE[["zero", "batch"]], 1)
