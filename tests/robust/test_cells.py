"""Student t noise in each cell, beside factors."""

from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
from scipy import special, stats
from sklearn.metrics import adjusted_rand_score

import distmmcem as dm
from tests.factors.common import MADE_UP, draw, make_truth
from tests.factors.test_steps import component_of
from tests.helpers import assert_same_fit, fit

pytestmark = pytest.mark.usefixtures("brief_searches")
TRUTH = make_truth(3, 40, 3, separation=5.0)
CLEAN, COMPLETE, LABELS = draw(TRUTH, 1000)
IS_BAD = np.random.default_rng(1).random(CLEAN.shape) < 0.04
ROWS = CLEAN + 12 * IS_BAD * np.random.default_rng(2).choice([-1, 1], CLEAN.shape)


@pytest.fixture(scope="module")
def model():
    return fit(ROWS, n_factors=3, robust="cells")


def error_of(model, rows):
    return (model.impute(rows) - COMPLETE)[np.isnan(rows)].std()


def test_the_likelihood_is_a_close_lower_bound():
    truth = make_truth(2, 30, 1)
    truth = replace(truth, factors=replace(truth.factors, freedom=4.0))
    rows, factors, grid = draw(truth, 40)[0], truth.factors, np.linspace(-15, 15, 6001)
    rows[::2, :2] += 9
    of_cells = stats.t.logpdf(
        rows[:, None], 4, factors.centre + grid[:, None] * factors.loadings.T, np.sqrt(factors.noise)
    )
    prior = stats.norm.pdf(grid[:, None], truth.means[:, 0], np.sqrt(truth.covariances[:, 0, 0])) @ truth.weights
    exact = special.logsumexp(np.nansum(of_cells, axis=2), b=prior * (grid[1] - grid[0]), axis=1)
    gaps = exact - component_of(truth).describe(truth, rows).log_density
    assert 0 < gaps.min() <= gaps.max() < 0.3


def test_bad_cells_spoil_neither_the_fills_nor_the_clusters(model):
    plain, best = fit(ROWS, n_factors=3), error_of(fit(CLEAN, n_factors=3), CLEAN)
    assert error_of(model, ROWS) < 1.03 * best
    assert error_of(plain, ROWS) > 1.1 * best
    assert adjusted_rand_score(LABELS, model.predict(ROWS)) > 0.95
    assert model.degrees_of_freedom_.max() < 4
    assert model.bic_ < plain.bic_
    assert model.n_parameters_ == plain.n_parameters_ + 1
    assert any(note.endswith("Use robust='cells'.") for note in plain.notes_)
    assert "the criteria use a lower bound" in str(model.summary())


def test_on_clean_rows_it_loses_next_to_nothing():
    plain, robust = (fit(CLEAN, n_factors=3, robust=each) for each in (None, "cells"))
    assert error_of(robust, CLEAN) < 1.005 * error_of(plain, CLEAN)
    assert not any("robust" in note for note in plain.notes_)


def test_residuals_point_to_the_bad_cells(model):
    far, seen = np.abs(model.residuals(ROWS)) > 1.5, ~np.isnan(ROWS)
    assert np.mean(far[seen] == IS_BAD[seen]) > 0.995


def test_chunks_checkpoints_and_files(model, tmp_path):
    for _ in ("written", "and read"):
        again = fit(da.from_array(ROWS, 300), n_factors=3, robust="cells", checkpoint=tmp_path / "state.json")
        assert_same_fit(again, model, 1e-7)
    model.save(tmp_path / "model.json")
    assert dm.load(tmp_path / "model.json").score(ROWS) * len(ROWS) == pytest.approx(model.log_likelihood_, rel=1e-12)


def test_draws_have_t_noise(model):
    complete = np.where(np.arange(40) == 0, np.nan, COMPLETE[:1]).repeat(20_000, axis=0)
    drawn, law = model.sample_imputations(complete, 1)[0, :, 0], stats.t(model.degrees_of_freedom_[0])
    far = np.abs(drawn - np.median(drawn)) > 6 * np.sqrt(model.noise_variances_[0])
    assert far.mean() == pytest.approx(2 * law.sf(6), rel=0.2)


def test_the_hazy_cube():
    cloudy, truth, cover = MADE_UP["cloudy_cube"](80)
    rows, whole = (each[cloudy.notnull().any(["y", "x"])].stack(row=["y", "x"]).T.values for each in (cloudy, truth))
    model = fit(rows, 6, n_factors="auto", robust="cells")
    assert adjusted_rand_score(cover.ravel(), model.predict(rows)) > 0.95
    assert np.sqrt(np.mean((model.impute(rows) - whole)[np.isnan(rows)] ** 2)) < 0.025


def test_smooth_gaussian_rows_are_not_given_heavy_tails():
    generator = np.random.default_rng(0)
    rows = generator.normal([[0, 0, 0], [5, 0, 0]] * 750) @ generator.normal(size=(3, 40))
    rows += 0.1 * generator.normal(size=rows.shape)
    assert fit(rows, 2, n_factors=3, robust="cells", method="exact").degrees_of_freedom_.min() > 150
