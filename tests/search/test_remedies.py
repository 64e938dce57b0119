"""A single fit and a grid get the same remedies, whatever the seed; and each row of a table is one model's own."""

import pickle

import numpy as np
import pytest
from sklearn.datasets import load_iris
from sklearn.metrics import adjusted_rand_score

import distmmcem as dm
from tests.helpers import fit, make_data

EXACT = {"method": "exact", "random_state": 0}
pytestmark = pytest.mark.filterwarnings("ignore::distmmcem.SelectionWarning")


def test_a_single_fit_is_a_grid_of_one_model_and_is_rescued_from_collapse():
    rows = make_data(60, 5, 1, missing=0.3)[0]
    with pytest.warns(dm.DegenerateFitWarning):
        fit(rows, 4, method="exact", resolution=None)
    alone, chosen = fit(rows, 4, method="exact"), dm.select_model(rows, 4, "VVV", **EXACT).best
    assert not alone.degenerate_
    np.testing.assert_array_equal(alone.means_, chosen.means_)


def test_a_single_fit_that_takes_the_bound_warns_of_its_criteria():
    rows = make_data(150, 2, 2, missing=0)[0].round()
    with pytest.warns(dm.DataWarning) as caught:
        assert fit(rows, 6).resolution_.all()
    assert any("criteria cannot be compared" in str(each.message) for each in caught)


@pytest.mark.filterwarnings("ignore::distmmcem.DataWarning")
@pytest.mark.parametrize("size", [3, 5, 6])
def test_the_seed_does_not_decide_on_the_bound(size):
    fits = [fit(load_iris().data, size, method="exact", effort="quick", random_state=seed) for seed in range(5)]
    assert len({each.resolution_.any() for each in fits}) == 1


@pytest.mark.parametrize("slopes", [(1, 1), (0.3, -2)])
def test_a_function_of_other_columns_up_to_rounding_gets_no_components(slopes):
    generator, groups = np.random.default_rng(0), np.arange(1500) % 2
    parts = generator.normal(size=(1500, 2)) + 5 * groups[:, None]
    rows = np.column_stack([parts, parts @ slopes]).round(1)
    best = dm.select_model(rows, range(1, 7), ["EEE", "VVV"], **EXACT).best
    assert best.n_components == 2
    assert adjusted_rand_score(groups, best.predict(rows)) > 0.98
    assert any("up to about rounding" in note for note in best.notes_)


def test_holes_that_say_nothing_do_not_change_the_search():
    """With one hole in every row, `mnarz` adds a constant to the likelihood."""
    rows = np.exp(make_data(1500, 3, 1, missing=0)[0] / 2)
    rows[np.arange(1500), np.random.default_rng(0).integers(3, size=1500)] = np.nan
    options = {"covariance_type": "VVI", "method": "exact", "n_init": 4, "resolution": None}
    plain, mnarz = (fit(rows, 6, missingness=kind, **options).log_likelihood_ for kind in ("ignorable", "mnarz"))
    assert mnarz - plain == pytest.approx(1500 * np.log(4 / 27), abs=0.05)


def test_every_row_of_a_selection_has_its_model_and_that_models_likelihood():
    rows = make_data(50, 6, 2, missing=0, separation=3)[0]
    found = pickle.loads(pickle.dumps(dm.select_model(rows, range(1, 6), ["EII", "EEV", "EVV"], **EXACT)))
    assert found.model(0) is found.best
    for row in found.table.itertuples():
        model = found.model(row.Index)
        assert (model.covariance_type, model.n_components) == (row.covariance_type, row.n_components)
        assert model.score(rows) * 50 == pytest.approx(row.log_likelihood, rel=1e-9)
    with pytest.raises(ValueError, match="row"):
        found.model(15)


def test_a_model_that_was_only_screened_says_so(no_least_work):
    found = dm.select_model(make_data(40_000, 3)[0], range(1, 5), ["EII", "VVV"], **EXACT)
    assert "fitted to a sample" in found.model(found.table.query("status == 'screened'").index[0]).notes_[0]


def test_a_full_search_gives_each_model_that_of_a_single_fit_and_counts_the_starts():
    rows = np.exp(make_data(600, 4, 2, separation=1)[0] / 2)
    table = dm.select_model(rows, range(2, 6), "EEE", search="full", **EXACT).table.set_index("n_components")
    for size, row in table.iterrows():
        assert row["log_likelihood"] > fit(rows, size, covariance_type="EEE", method="exact").log_likelihood_ - 0.5
    assert (table["n_starts"] >= 20).all()
    assert (table["n_reached"].between(1, table["n_starts"])).all()
    clear = dm.select_model(make_data(separation=8)[0], 3, "VVV", **EXACT).table.iloc[0]
    assert clear["n_reached"] > clear["n_starts"] / 3


def test_the_weak_prior_is_not_scaled_by_the_outlier_that_calls_for_it():
    rows = make_data(300, 3, 2, missing=0, separation=4)[0]
    with pytest.warns(dm.DataWarning, match="gross outliers"):
        model = fit(np.vstack([rows, [1e6, 0, 0]]), 3, method="exact")
    assert not model.degenerate_
    np.testing.assert_allclose(model.covariances_[:2], fit(rows, 2, method="exact").covariances_, atol=0.3)
