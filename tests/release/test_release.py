"""What release 0.1.0 computed and stored still holds."""

import copy
import gzip
import io
import json
import pickle
import pickletools
import shutil
import subprocess
import sys

import joblib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.base import clone

import distmmcem as dm
from tests.release.calls import CALLS, CHECKPOINTED, METHODS, PICKLED, PROBES, ROWS, STORED, X, bootstrapped, results_of


def rules_out(summary):
    """Whether a component has never seen some hole, or some value. The release took that to be impossible there."""
    if "mixtures" in summary:
        return any(map(rules_out, summary["mixtures"]))
    parts = [*zip(summary["weights"], summary.get("missing_rates", ()), strict=False)]
    parts += [(noise["weight"], noise["missing_rates"]) for noise in [summary.get("noise")] if noise and parts]
    return any(summary["n_rows"] * weight * min(*rates, 1 - max(rates)) < 0.01 for weight, rates in parts)


def without_corrected(recorded):
    """What has been corrected since is tested where it belongs."""
    wrong = {"drawn"}  # the first rows of any two tables had the same noise
    wrong |= {"posteriors", "imputed"} if "summary" in recorded and rules_out(recorded["summary"]) else set()
    return {key: part for key, part in recorded.items() if key not in wrong}


RECORDED = json.loads(gzip.decompress((STORED / "results.json.gz").read_bytes()))
RESULTS = {name: without_corrected(recorded) for name, recorded in RECORDED.items()}
# The calls that today's search ends otherwise than the release's did.
HIGHER = {f"{method} {name}" for method in METHODS for name in ("EEE", "EEV", "EVV", "E", "V")}
HIGHER |= {
    f"{fit} {option}" for fit in ("exact VVV", "mmcem2 EVE") for option in ("mnarz", "mnarzj", "weights", "own prior")
}
ANOTHER_WAY = {name for name in CALLS if name.endswith((" labels", " all", "selection", "bootstrap"))}
ANOTHER_WAY |= {"pickled mixture", "pickled classifier_of_mixtures", "checkpointed mmcem1"}
PUBLIC = {f"distmmcem.{name}" for name in ("estimator", "classifier", "imputer", "selection", "bootstrap")}

pytestmark = [
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning"),
    pytest.mark.filterwarnings("ignore::distmmcem.SelectionWarning"),
    pytest.mark.filterwarnings("ignore::distmmcem.DataWarning"),
]


def assert_has(found, recorded, where="", round_off=1e-7):
    """All that was recorded, to round-off. Later releases may add keys."""
    if isinstance(recorded, dict):
        for key in recorded:
            assert_has(found[key], recorded[key], f"{where}.{key}", round_off)
    elif isinstance(recorded, list):
        assert len(found) == len(recorded), where
        for mine, theirs in zip(found, recorded, strict=True):
            assert_has(mine, theirs, where, round_off)
    elif isinstance(recorded, float):
        assert np.isnan([found, recorded]).all() or abs(found - recorded) <= round_off + 1e-10 * abs(recorded), where
    else:
        assert found == recorded, where


def inner_names(fitted):
    words = [str(argument) for _, argument, _ in pickletools.genops(pickle.dumps(fitted))]
    return {word for word in words if word.startswith("distmmcem.")} - PUBLIC


def require_the_writers_pandas(name):
    """A selection's pickle holds a DataFrame, which an older pandas cannot read."""
    if name == "selection":
        pytest.importorskip("pandas", minversion="3")


@pytest.mark.parametrize("name", [name for name in CALLS if name not in HIGHER | ANOTHER_WAY])
def test_a_seeded_call_gives_the_same(name):
    assert_has(results_of(CALLS[name]()), RESULTS[name])


@pytest.mark.parametrize("name", sorted(HIGHER))
def test_a_seeded_call_finds_a_higher_maximum_of_the_same_model(name):
    found, recorded = CALLS[name]().summary(), RESULTS[name]["summary"]
    assert found["log_likelihood"] > recorded["log_likelihood"] + 2
    assert (found["n_parameters"], found["n_rows"]) == (recorded["n_parameters"], recorded["n_rows"])


@pytest.mark.parametrize("name", sorted(ANOTHER_WAY))
def test_a_seeded_call_comes_to_the_same_maximum(name):
    """As near as EM converges. A Monte Carlo fit may also stop at another of its iterations."""
    found, recorded = results_of(CALLS[name]()), RESULTS[name]
    for part in recorded.keys() & {"means", "posteriors", "imputed"}:
        assert_has(found[part], recorded[part], part, round_off=0.1 if "mmcem" in name else 0.005)
    if "table" in recorded:
        keys = ["covariance_type", "n_components", "missingness"]
        now, before = (pd.DataFrame(each["table"]).set_index(keys)["bic"] for each in (found, recorded))
        assert (now - before < 0.01).all()


@pytest.mark.parametrize("name", PICKLED)
@pytest.mark.parametrize("kind", ["pickle", "joblib"])
def test_a_pickle_opens_whole_and_is_pickled_again_without_inner_classes(name, kind):
    require_the_writers_pandas(name)
    file = STORED / f"{name}.{kind}"
    fitted = pickle.loads(file.read_bytes()) if kind == "pickle" else joblib.load(file, mmap_mode="r")
    assert_has(results_of(fitted), RESULTS[f"pickled {name}"])
    assert not inner_names(fitted)
    estimator = fitted[0] if name == "pipeline" else getattr(fitted, "best", fitted)  # not scikit-learn's own step
    if hasattr(estimator, "get_params"):
        assert repr(clone(estimator)) == repr(estimator)  # with the arguments that are newer than the pickle
    joblib.dump(fitted, buffer := io.BytesIO())
    for again in (
        pickle.loads(pickle.dumps(fitted)),
        joblib.load(io.BytesIO(buffer.getvalue())),
        copy.deepcopy(fitted),
    ):
        assert results_of(again) == results_of(fitted)


def test_a_pickle_opens_before_anything_is_imported():
    code = "import pickle, sys; print(len(pickle.load(open(sys.argv[1], 'rb'))))"
    assert subprocess.check_output([sys.executable, "-c", code, STORED / "bootstrap.pickle"], text=True) == "4\n"


def test_a_pickle_keeps_what_the_user_changed():
    held = pickle.loads((STORED / "edited.pickle").read_bytes())
    for edited in (held["edited"], pickle.loads(pickle.dumps(held["edited"]))):
        assert (edited.n_components, edited.remark, len(edited.weights_)) == (5, "mine", 3)
        np.testing.assert_allclose(edited.impute(PROBES).iloc[1], edited.weights_ @ edited.means_)
    assert held["unfitted"].get_params() == dm.GaussianMixture(2, noise=True, n_warmup=10).get_params()
    assert "Uniform noise" in str(held["summary"])


def test_a_pickle_of_a_later_version_is_refused():
    state = dm.load(STORED / "mixture.json").__getstate__()
    state["_document"]["version"] = 99
    with pytest.raises(ValueError, match=r"This pickle has model format version 99.*Upgrade"):
        dm.GaussianMixture().__setstate__(state)


@pytest.mark.parametrize("name", ["mixture", "classifier", "classifier_of_mixtures", "selection"])
def test_a_file_opens_whole_and_is_what_its_pickle_saves(name, tmp_path):
    recorded = {key: part for key, part in RESULTS[f"pickled {name}"].items() if key not in ("table", "criterion")}
    assert_has(results_of(loaded := dm.load(STORED / f"{name}.json")), recorded)
    require_the_writers_pandas(name)
    unpickled = pickle.loads((STORED / f"{name}.pickle").read_bytes())
    document = json.loads((STORED / f"{name}.json").read_text())
    del document["written_by"], document["sha256"]
    for fitted in (loaded, getattr(unpickled, "best", unpickled)):
        fitted.save(tmp_path / "again.json")
        assert_has(json.loads((tmp_path / "again.json").read_text()), document)


@pytest.mark.parametrize("name", [name for name in CHECKPOINTED if name != "bootstrap"])
def test_a_checkpoint_resumes_to_the_same_end(name, tmp_path, caplog):
    path = shutil.copy(STORED / f"{name}.checkpoint.json", tmp_path)
    with caplog.at_level("INFO", "distmmcem"):
        assert_has(results_of(CHECKPOINTED[name](checkpoint=path)), RESULTS[f"checkpointed {name}"])
    assert "Resuming from" in caplog.text


@pytest.mark.parametrize("refitted", [False, True])
def test_a_bootstraps_checkpoint_resumes_with_the_saved_model_or_with_one_fitted_again(refitted, tmp_path, caplog):
    path = shutil.copy(STORED / "bootstrap.checkpoint.json", tmp_path)
    with caplog.at_level("INFO", "distmmcem"):
        model = bootstrapped(path, None if refitted else dm.load(STORED / "mixture.json"))
    assert "Resuming from" in caplog.text
    assert_has(results_of(model.bootstrap_), RESULTS["pickled bootstrap"])
    if not refitted:
        assert_has(results_of(model), RESULTS["checkpointed bootstrap"])


def test_its_stores_open(tmp_path):
    shutil.unpack_archive(STORED / "stores.zip", tmp_path)
    model = dm.load(STORED / "mixture.json")
    np.testing.assert_array_equal(model.predict(tmp_path / "converted.zarr"), model.predict(X))
    filled = dm.open_table(tmp_path / "imputed.zarr").cells[:, :]
    np.testing.assert_array_equal(np.where(X.isna(), np.nan, filled), X)
    np.testing.assert_allclose(filled[:6], RECORDED["pickled mixture"]["imputed"], rtol=1e-12)
    predicted = xr.open_zarr(tmp_path / "predicted.zarr")
    np.testing.assert_allclose(predicted["posterior"][:6], RECORDED["pickled mixture"]["posteriors"], atol=1e-12)
    np.testing.assert_allclose(predicted["log_density"], model.score_samples(X), atol=1e-9)
    np.testing.assert_array_equal(predicted["group"], ROWS["group"])
    assert dm.open_table(tmp_path / "simulated.zarr").columns == ("x0", "x1")


def test_a_checkpoint_goes_on_by_plain_maximum_likelihood_and_without_empty_rows(tmp_path):
    """The release was interrupted on rows that now get the resolution, and whose labelled empty rows now count."""
    rows = np.loadtxt(STORED / "tied_rows.csv", delimiter=",")
    recorded = json.loads((STORED / "tied_results.json").read_text())
    for more in ({}, {"resolution": None}):
        options = {"method": "exact", "random_state": 0, "max_iter": 8, "tol": 0, **more}
        path = shutil.copy(STORED / "tied.checkpoint.json", tmp_path)
        for _ in ("resumed", "and once more from what that wrote"):
            with pytest.warns(dm.DegenerateFitWarning):
                model = dm.GaussianMixture(2, checkpoint=path, **options).fit(rows[:, :3], labels=rows[:, 3])
            assert_has(model.summary()["means"], recorded["means"])
            assert model.summary()["n_rows"] == recorded["n_rows"]
            assert not model.resolution_.any()


def test_a_file_without_newer_options_has_the_version_and_the_settings_that_the_release_reads(tmp_path):
    rows, path = np.random.default_rng(0).normal([[0, 0], [8, 8]] * 50), tmp_path / "saved.json"
    for model, older in [
        (dm.GaussianMixture(2).fit(rows), "model_v1.json"),
        (dm.GaussianMixtureClassifier().fit(rows, [0, 1] * 50), "classifier_v1.json"),
    ]:
        model.save(path)
        ours, theirs = (json.loads(each.read_text()) for each in (path, STORED.parent / older))
        assert (ours["version"], ours["settings"]["n_warmup"]) == (1, 10)
        assert set(ours["settings"]) <= set(theirs["settings"])
        assert dm.load(path).n_warmup == "auto"
