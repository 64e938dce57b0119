"""What release 0f92a54 stored still opens whole, and its interrupted fits go on."""

import gzip
import json
import pickle
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.base import clone

import distmmcem as dm
from tests.release.later_calls import CHECKPOINTED, MIXED, STORED, STORED_FITS, results_of
from tests.release.test_release import assert_has, inner_names, pytestmark, require_the_writers_pandas

__all__ = ["pytestmark"]
RESULTS = json.loads(gzip.decompress((STORED / "results.json.gz").read_bytes()))


@pytest.mark.parametrize("name", STORED_FITS)
def test_a_pickle_opens_whole_and_pickles_again(name):
    require_the_writers_pandas(name)
    fitted, data = pickle.loads((STORED / f"{name}.pickle").read_bytes()), STORED_FITS[name][1]
    assert_has(results_of(fitted, data), RESULTS[name])
    assert results_of(pickle.loads(pickle.dumps(fitted)), data) == results_of(fitted, data)
    assert not inner_names(fitted) - {"distmmcem.merged"}
    if hasattr(estimator := getattr(fitted, "best", fitted), "get_params"):
        assert clone(estimator).effort == "normal"


def test_a_pickled_selection_has_its_best_model_and_says_that_it_lacks_the_others():
    require_the_writers_pandas("selection")
    found = pickle.loads((STORED / "selection.pickle").read_bytes())
    assert found.model(0) is found.best
    with pytest.raises(ValueError, match="kept only the best model"):
        found.model(1)


@pytest.mark.parametrize("name", sorted(set(STORED_FITS) - {"one_imputer"}))
def test_a_file_opens_whole_and_is_saved_as_it_was(name, tmp_path):
    loaded = dm.load(STORED / f"{name}.json")
    assert_has(results_of(loaded, STORED_FITS[name][1]), RESULTS[name])
    loaded.save(tmp_path / "again.json")
    document = json.loads((STORED / f"{name}.json").read_text())
    del document["written_by"], document["sha256"]
    document.get("mixture", {}).pop("written_by", None)
    assert_has(json.loads((tmp_path / "again.json").read_text()), document)


def test_the_file_of_an_imputer_with_constants_has_the_columns_that_vary():
    """That release left the others out of the file."""
    loaded, recorded = dm.load(STORED / "one_imputer.json"), RESULTS["one_imputer"]
    assert_has(loaded.means_.tolist(), recorded["means"])
    filled = loaded.impute(STORED_FITS["one_imputer"][1][["length", "width"]][:8])
    np.testing.assert_allclose(filled, np.array(recorded["filled"])[:, 1:], rtol=1e-9)


@pytest.mark.parametrize("name", CHECKPOINTED)
def test_a_checkpoint_resumes_to_the_same_end(name, tmp_path, caplog):
    (call, data), path = CHECKPOINTED[name], shutil.copy(STORED / f"{name}.checkpoint.json", tmp_path)
    for _ in ("resumed", "and once more from what that wrote"):
        caplog.clear()
        with caplog.at_level("INFO", "distmmcem"):
            assert_has(results_of(call(checkpoint=path), data), RESULTS[f"checkpointed {name}"])
        assert "Resuming from" in caplog.text


def test_a_checkpoint_that_knows_no_effort_resumes_with_any(tmp_path):
    (call, data), path = CHECKPOINTED["plain"], shutil.copy(STORED / "plain.checkpoint.json", tmp_path)
    assert_has(results_of(call(checkpoint=path, effort="quick"), data), RESULTS["checkpointed plain"])


def test_its_stores_open(tmp_path):
    shutil.unpack_archive(STORED / "stores.zip", tmp_path)
    model = dm.load(STORED / "mixed.json")
    np.testing.assert_allclose(xr.open_zarr(tmp_path / "predicted.zarr")["posterior"], model.predict_proba(MIXED))
    np.testing.assert_array_equal(model.predict(tmp_path / "imputed.zarr"), model.predict(model.impute(MIXED)))


def test_an_imputer_with_categories_fills_as_it_did_and_warns_of_its_draws():
    loaded = dm.load(STORED / "mixed_imputer.json")
    pd.testing.assert_frame_equal(
        loaded.impute(MIXED[:60]), pd.read_csv(STORED / "mixed_imputer_filled.csv"), rtol=1e-9
    )
    with warnings.catch_warnings(record=True, action="always") as said:
        assert loaded.sample_imputations(MIXED, 1)[0].notna().all(axis=None)
    assert "Fit the imputer again" in str(said[0].message)
