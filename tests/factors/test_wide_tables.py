"""Tables like real stores, at the default settings, and who uses factors unasked."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_digits
from sklearn.metrics import adjusted_rand_score

import distmmcem as dm
from tests.factors.common import MADE_UP, MODELS, draw, make_truth
from tests.helpers import fit, make_data, run_cli

ROWS, _, LABELS = draw(make_truth(3, 40, 3, separation=3.0), 500)
QUICK = {"effort": "quick", "method": "exact", "random_state": 0}


def test_the_ocean_its_regimes_and_the_intervals_of_its_holes():
    rows, truth, regimes = MADE_UP["ocean_profiles"](4000)
    model = fit(rows, 6, n_factors="auto")
    assert adjusted_rand_score(regimes, model.predict(rows)) > 0.95
    filled, deviations = model.impute(rows, return_std=True)
    assert 0.92 < np.mean((np.abs(filled - truth) < 1.96 * deviations)[np.isnan(rows)]) < 0.98


def test_haze_makes_no_factors_and_no_clusters():
    cloudy, _, cover = MADE_UP["cloudy_cube"](80)
    rows = cloudy.dropna("time", how="all").stack(row=["y", "x"]).T.values
    model = fit(rows, 6, n_factors="auto")
    assert model.n_factors_ < 12
    assert adjusted_rand_score(cover.ravel(), model.predict(rows)) > 0.95


def test_groups_behind_stronger_factors_with_more_columns_than_rows():
    rows, _, materials = MADE_UP["spectra"](900, 1200)
    assert adjusted_rand_score(materials, fit(rows, 6, n_factors="auto").predict(rows)) > 0.95


def test_pixels_that_are_nearly_always_blank_do_not_decide():
    pixels, digits = load_digits(return_X_y=True)
    assert adjusted_rand_score(digits, fit(pixels, 10, n_factors="auto").predict(pixels)) > 0.65


def test_a_selection_takes_factors_unasked_and_says_so():
    found = dm.select_model(ROWS, range(1, 5), **QUICK)
    assert (found.best.n_components, found.best.n_factors, found.best.n_factors_) == (3, 3, 3)
    assert "The table is wide, so the models are fitted on 3 factors" in found.best.notes_[0]
    assert sorted(found.table["covariance_type"]) == sorted(MODELS * 4)
    assert found.model(5).bic(ROWS) == pytest.approx(found.table["bic"][5])


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        (ROWS[:, :32], {"n_factors": "auto", "covariance_types": "EEI"}),
        (make_data(400, 40, 2, separation=0.3)[0], {"n_factors": "auto", "covariance_types": "EEI"}),
        (ROWS, {"covariance_types": "EEI"}),
        (ROWS, {"n_factors": None}),
        (ROWS, {"prior": True}),
        (ROWS, {"resolution": None}),
    ],
    ids=["narrow", "little shared variance", "named types", "none", "refused option", "plain likelihood"],
)
def test_other_selections_stay_plain(rows, options):
    found = dm.select_model(rows, 1, **QUICK, **options)
    assert found.best.n_factors_ is None
    assert "n_factors" not in found.table


def test_criteria_compare_across_factors_and_with_plain_models():
    found = dm.select_model(ROWS, 3, ["VVI", "EEE"], n_factors=[None, 2, 3, 5], search="full", **QUICK)
    assert found.best.n_factors_ == 3
    assert len(found.table) == 8
    for row, bic in found.table["bic"].items():
        assert found.model(row).bic(ROWS) == pytest.approx(bic)
    assert dm.plot_bic(found).get_title().endswith("3 components")


def test_a_plain_fit_advises_factors():
    assert fit(ROWS, covariance_type="VVI", **QUICK).notes_[-1].endswith("Use n_factors='auto'.")


def test_the_automatic_imputer_on_factors(tmp_path):
    rows, truth, _ = MADE_UP["spectra"](500, 220)
    imputer = dm.GaussianMixtureImputer("auto", effort="quick", random_state=0).fit(rows)
    assert "The table is wide, so the mixtures are fitted on" in imputer.notes_[-1]
    assert "t noise" not in imputer.notes_[-1]
    holes, filled, drawn = np.isnan(rows), imputer.transform(rows), imputer.sample_imputations(rows, 1)[0]
    error = (filled - truth)[holes].std()
    assert error < 0.55 * (truth - np.nanmean(rows, axis=0))[holes].std()
    assert (drawn - filled)[holes].std() == pytest.approx(error, rel=0.12)
    imputer.save(path := tmp_path / "imputer.json")
    assert json.loads(path.read_text())["version"] == 2
    for again in (dm.load(path), pickle.loads(pickle.dumps(imputer))):
        np.testing.assert_array_equal(again.transform(rows), filled)


@pytest.mark.filterwarnings("ignore:.*gross outliers")
def test_the_automatic_imputer_takes_t_noise_for_bad_cells():
    rows, generator = MADE_UP["spectra"](500, 220)[0], np.random.default_rng(0)
    rows += 15 * generator.normal(size=rows.shape) * (generator.random(rows.shape) < 0.02)
    assert "t noise" in dm.GaussianMixtureImputer("auto", effort="quick", random_state=0).fit(rows).notes_[-1]


@pytest.mark.usefixtures("brief_searches")
def test_the_commands_on_a_file_of_over_a_thousand_columns(tmp_path):
    rows, _, labels = draw(make_truth(2, 1100, 2, separation=4.0), 120)
    pd.DataFrame(rows.round(3)).add_prefix("gene ").to_csv(data := tmp_path / "data.csv", index=False)
    assert "Use --factors auto" in run_cli("fit", data, "-g", 2, status=1).output
    assert "of 2 factors" in run_cli("fit", data, "-g", 2, "--factors", 2, "--seed", 0).output
    page, model = tmp_path / "page.html", tmp_path / "model.json"
    run_cli("report", data, "-g", "1-3", "--seed", 0, "-o", page, "--save", model)
    assert "Give another number with --factors." in page.read_text()  # none is no choice at this width
    assert page.stat().st_size < 1e6
    assert adjusted_rand_score(labels, dm.load(model).predict(rows.round(3))) > 0.9
