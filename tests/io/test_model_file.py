import json
import os

import numpy as np
import pandas as pd
import pytest

import distmmcem as dm
from tests.helpers import DATA, METHODS, fit, make_data, start_at

pytestmark = pytest.mark.usefixtures("brief_searches")

X, TRUTH = make_data()
FRAME = pd.DataFrame(X, columns=["größe", 'a "b"', "=1+1", "<d>\n"])


@pytest.fixture
def saved(tmp_path):
    fit(FRAME).save(tmp_path / "model.json")
    return tmp_path / "model.json"


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("options", [{"covariance_type": "diag"}, {"covariance_type": "VEV", **start_at(TRUTH)}])
def test_read_back_bit_for_bit(method, options, tmp_path):
    model = fit(dm.open_table(FRAME, missing_values=[-999, np.inf]), method=method, n_draws=np.int64(7), **options)
    model.save(tmp_path / "a.json")
    loaded = dm.load(tmp_path / "a.json")
    assert vars(loaded).keys() == vars(model).keys()
    for name in vars(model).keys() - {"_fit"}:
        np.testing.assert_array_equal(getattr(loaded, name), getattr(model, name), err_msg=name)
    coded = FRAME.fillna(np.inf)
    np.testing.assert_array_equal(loaded.predict_proba(coded), model.predict_proba(FRAME))
    loaded.save(tmp_path / "b.json")
    assert (tmp_path / "a.json").read_bytes() == (tmp_path / "b.json").read_bytes()


def test_version_1_opens():
    """model_v1.json is never written again: it stands for the files that users have."""
    model = dm.load(DATA / "model_v1.json")
    assert list(model.feature_names_in_) == ["length", "width"]
    assert (model.covariance_type, model.method, model.n_draws, model.random_state) == ("VEV", "mmcem1", 7, 5)
    raw = json.loads((DATA / "model_v1.json").read_text())
    assert model.covariances_.tolist() == raw["covariances"]
    assert model.history_.tolist() == raw["fit"]["history"]
    assert model.bic_ == pytest.approx(-2 * raw["fit"]["log_likelihood"] + 10 * np.log(raw["fit"]["n_rows"]))
    np.testing.assert_allclose(model.predict_proba([[-999, np.nan]])[0], raw["weights"])


def test_version_1_with_every_option_opens():
    model, raw = dm.load(DATA / "options_v1.json"), json.loads((DATA / "options_v1.json").read_text())
    assert (model.missingness, model.noise, model.equal_weights) == ("mnarzj", True, True)
    assert model.missing_rates_.tolist() == raw["missing_rates"]
    assert model.noise_weight_ == raw["noise"]["weight"]
    summary = model.summary()
    assert (summary["classes"], summary["labeled_rows"]) == (["near", "remote"], raw["labeled_rows"])
    assert model.bootstrap_.standard_errors["means"].shape == (2, 2)
    assert model.predict([[0, np.nan], [np.nan, 6], [-40, 40]]).tolist() == [0, 1, -1]


def test_version_1_of_a_classifier_opens():
    classifier = dm.load(DATA / "classifier_v1.json")
    assert classifier.predict([[0, np.nan], [np.nan, 6]]).tolist() == ["near", "remote"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_an_editor_saved_again(saved, encoding):
    expected = dm.load(saved)
    text = json.dumps(json.loads(saved.read_text()), indent=4, sort_keys=True, ensure_ascii=False)
    saved.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert dm.load(saved).summary() == expected.summary()


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text[: len(text) // 2], "damaged.*not valid JSON.*Restore"),
        (lambda text: "", "damaged"),
        (lambda text: "[1, 2]", "not a distmmcem model file"),
        (lambda text: text.replace('"version": 1', '"version": 99'), "version 99.*Upgrade"),
        (lambda text: text.replace('"weights": [0.', '"weights": [0.1'), "damaged.*checksum"),
        (lambda text: text.replace('"means"', '"mean"'), "damaged"),
    ],
)
def test_damage(saved, spoil, message):
    saved.write_text(spoil(saved.read_text()))
    with pytest.raises(ValueError, match=message):
        dm.load(saved)


def test_a_failed_write_leaves_the_old_file(saved, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    before, other = saved.read_bytes(), fit(X, 2)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"disk is full.*intact"):
        other.save(saved)
    assert saved.read_bytes() == before
    assert os.listdir(saved.parent) == ["model.json"]


def test_bad_paths(saved):
    with pytest.raises(FileNotFoundError, match="no model file"):
        dm.load(saved.with_name("other.json"))
    with pytest.raises(IsADirectoryError, match="folder"):
        dm.load(saved).save(saved.parent)
    with pytest.raises(FileNotFoundError, match="Create it first"):
        dm.load(saved).save(saved.parent / "no" / "model.json")
