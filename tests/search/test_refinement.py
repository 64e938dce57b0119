"""Maxima that do not depend on the seed, and grids whose likelihoods are in order."""

import copy

import dask.array as da
import numpy as np
import pytest
from sklearn.datasets import load_wine

import distmmcem as dm
from distmmcem.model.covariance import MODELS
from distmmcem.model.parameters import Parameters
from distmmcem.search.climb import Maxima
from distmmcem.search.race import TO_CONVERGENCE
from tests.helpers import assert_same_fit, draw, fit, make_data, make_mixture, start_at

pytestmark = pytest.mark.filterwarnings("ignore::distmmcem.DataWarning", "ignore::distmmcem.SelectionWarning")

SHAPES, SIZES = make_mixture(12, 4, separation=3, seed=1), np.geomspace(1, 100, 12)
UNEQUAL = Parameters(SIZES / SIZES.sum(), SHAPES.means, SHAPES.covariances)
X = draw(UNEQUAL, 40_000)[0]


@pytest.fixture
def small_sample(monkeypatch):
    monkeypatch.setattr("distmmcem.common.sampling._SAMPLE_ROWS", (10_000, 10_000))


def test_components_too_small_for_the_sample_are_found(small_sample):
    top = fit(X, **start_at(UNEQUAL), method="exact").log_likelihood_
    assert fit(X, 12, method="exact").log_likelihood_ > top - 2


def test_a_component_that_collapsed_on_the_searchs_rows_is_put_to_use(monkeypatch):
    """As happens among tens of components. Here one is on a single row, while two clusters share another."""
    means = 8.0 * np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
    truth = Parameters(np.full(4, 0.25), means, np.stack([np.eye(2)] * 4))
    rows = draw(truth, 6000, missing=0)[0]

    def collapsed(search, settings, seed, budget, *more):
        cells = search.rows.cells - search.rows.cells.mean(axis=0)
        labels = np.where(cells[:, 1] > 0, 2, cells[:, 0] > 0)
        start = search.starts.from_partition(np.append(3, labels[1:]), settings)
        start.means[3], start.covariances[3] = search.rows.cells[0], 1e-12 * np.eye(2)
        runs = search.race([], [start], settings, TO_CONVERGENCE, budget)
        assert runs[0].result.degenerate
        return Maxima(runs, search.rows)

    top = fit(rows, **start_at(truth), method="exact").log_likelihood_
    monkeypatch.setattr("distmmcem.search.maxima.Search.best", collapsed)
    assert fit(rows, 4, method="exact").log_likelihood_ > top - 1


def test_the_chunking_makes_no_difference_to_it(monkeypatch, small_blocks):
    monkeypatch.setattr("distmmcem.common.sampling._SAMPLE_ROWS", (3000, 3000))
    rows = np.exp(make_data(6000, 2, 2)[0] / 2)
    options = {"method": "exact", "n_init": 4, "max_iter": 3}
    assert_same_fit(fit(da.from_array(rows, 700), 8, **options), fit(rows, 8, **options), 1e-7)


def test_selection_reaches_it_too():
    top = fit(X, **start_at(UNEQUAL), method="exact")
    best = dm.select_model(X, range(10, 14), ["EEE", "VVV"], method="exact", random_state=0).best
    assert best.bic_ < top.bic_ + 4


@pytest.mark.parametrize("rows", [load_wine().data[:, :4], make_data(250, 3)[0], make_data(1500, 3)[0]])
def test_a_model_that_does_worse_than_one_inside_it_starts_again_from_there(rows):
    """Every figure is a model's own, so the order holds only as far as EM has converged."""
    table = dm.select_model(rows, range(1, 6), method="exact", random_state=0).table.query("status == 'ok'")
    table = table[~table.get("weak_prior", np.zeros(len(table), bool))]
    pairs = table.merge(table, on="n_rows")
    nested = [
        MODELS[y].contains(MODELS[x]) for x, y in zip(pairs.covariance_type_x, pairs.covariance_type_y, strict=True)
    ]
    pairs = pairs[np.array(nested) & (pairs.n_components_x <= pairs.n_components_y)]
    assert len(pairs) > 300
    assert (pairs.log_likelihood_y >= pairs.log_likelihood_x - 1e-5 * len(rows)).all()


def test_screening_with_the_complete_case_start_judges_on_all_kinds_of_rows():
    places = np.arange(6000) % 600
    many = np.random.default_rng(0).normal(size=(6000, 2)) + np.outer(places < 300, [6, 0])
    many[(places >= 15) & (places < 300), 1] = np.nan  # the complete rows hardly show the first group
    rows = many[:600]
    options = {"init": "complete_cases", "method": "exact", "random_state": 0}
    auto, full = (
        dm.select_model(rows, range(1, 4), ["EII", "VVV"], search=each, **options) for each in ("auto", "full")
    )
    assert auto.best.bic_ == pytest.approx(full.best.bic_, abs=0.01)
    assert (auto.table["n_rows"] == 600).all()
    large = dm.select_model(many, range(1, 4), "EII", **options)
    assert large.best.n_components == 2
    assert large.table["n_rows"].min() >= 2000
    assert np.ptp(large.table["log_likelihood"]) < 0.5 * abs(large.best.log_likelihood_)


def rarely_observed():
    """One group has three values in the last column, on which its regression is exact and steep."""
    generator = np.random.default_rng(0)
    rows = generator.normal(size=(600, 2)) + np.outer(np.arange(600) < 300, [12, 0])
    rows[3:300, 1] = np.nan
    rows[:3] = [[12, -1], [12.01, 0.1], [12.02, 1]]
    return rows


def test_wild_imputations_get_a_weak_prior():
    rows, options = rarely_observed(), {"method": "exact", "tol": 1e-9, "max_iter": 5000}
    assert np.abs(fit(rows, 2, resolution=None, **options).impute(rows)[:, 1]).max() > 30
    model = fit(rows, 2, **options)
    assert np.abs(model.impute(rows)[:, 1]).max() < 6
    assert any("weak prior" in note for note in model.notes_)
    assert copy.deepcopy(model).summary()["weak_prior"] == model.summary()["weak_prior"]


def test_given_steps_keep_the_guard_against_wild_imputations():
    rows = rarely_observed()
    with pytest.warns(dm.DataWarning, match="hardly observe"):
        model = fit(rows, 2, method="exact", resolution=0.001, tol=1e-9, max_iter=5000)
    assert np.abs(model.impute(rows)[:, 1]).max() < 6


def test_a_grid_that_loses_many_models_gets_it_for_those():
    rows = make_data(70, 6, 2, missing=0.1, separation=4)[0]
    plain, saved = (
        dm.select_model(rows, range(1, 8), ["EII", "VEV", "VVV"], resolution=each, random_state=0)
        for each in (None, "auto")
    )
    assert plain.table["status"].str.match("degenerate|spurious").mean() > 0.1
    assert not saved.table["status"].str.match("degenerate|spurious").any()
    assert not saved.table.query("covariance_type == 'EII'")["weak_prior"].any()
    assert saved.best.bic_ <= plain.best.bic_
