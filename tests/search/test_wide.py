"""Wide tables: the groups are sought in the leading directions, and the model that was asked for is fitted."""

import runpy

import dask.array as da
import numpy as np
import pytest
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score

import distmmcem as dm
from distmmcem.model.sampling import sample_rows
from distmmcem.model.simulation import random_mixture
from tests import oracle
from tests.helpers import ROOT, assert_same_fit, fit, parameters_of

MADE_UP = runpy.run_path(str(ROOT / "examples/made_up.py"))
SPECTRA, _, MATERIALS = MADE_UP["spectra"](1000, 100)


@pytest.fixture(scope="module")
def model():
    return fit(SPECTRA, 6, effort="quick")


def test_groups_behind_stronger_factors_are_found_and_the_model_is_called_poor(model):
    assert adjusted_rand_score(MATERIALS, model.predict(SPECTRA)) > 0.9
    assert not model.degenerate_
    assert model.log_likelihood_ == pytest.approx(oracle.log_density(SPECTRA, parameters_of(model)).sum())
    assert any("poor model for this table: 1,000 rows cannot determine" in note for note in model.notes_)


def test_no_component_is_narrower_than_the_noise(model, tmp_path):
    least = np.array(model.summary()["least_variances"])
    assert np.linalg.eigvalsh(model.covariances_ / np.sqrt(np.outer(least, least))).min() == pytest.approx(1)
    model.save(tmp_path / "model.json")
    assert dm.load(tmp_path / "model.json").summary()["least_variances"] == least.tolist()


def test_the_chunking_and_a_checkpoint_make_no_difference(model, tmp_path):
    for _ in ("written", "and read"):
        again = fit(da.from_array(SPECTRA, 330), 6, effort="quick", checkpoint=tmp_path / "state.json")
        assert_same_fit(again, model, 1e-6)


def test_digits_with_their_blank_corners():
    pixels, digits = load_digits(return_X_y=True)
    model = fit(pixels, 10)
    assert not model.degenerate_
    assert adjusted_rand_score(digits, model.predict(pixels)) > 0.6


def test_smooth_profiles_end_soundly():
    rows, truth, regimes = MADE_UP["ocean_profiles"](1500, 40)
    model = fit(rows, 6, effort="quick")
    assert not model.degenerate_
    assert adjusted_rand_score(regimes, model.predict(rows)) > 0.8
    assert np.abs(model.impute(rows) - truth).max() < truth.std()


def test_the_groups_of_a_sparse_table_are_kept_apart():
    """With the blur of complete rows, two of the five melt away and the index is about 0.5."""
    truth, generator = random_mixture(5, 50, 1.0, 0), np.random.default_rng(1)
    rows, groups = sample_rows(truth, 12_000, generator)
    rows[generator.random(rows.shape) < 0.8] = np.nan
    model = fit(rows, 5, method="exact", covariance_type="EEE", max_iter=3)
    assert adjusted_rand_score(groups, model.predict(rows)) > 0.8
