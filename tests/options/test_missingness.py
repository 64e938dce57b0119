import numpy as np
import pytest
from scipy.stats import bernoulli
from sklearn.metrics import adjusted_rand_score

import distmmcem as dm
from distmmcem.model.parameters import Parameters
from tests import oracle
from tests.helpers import METHODS, OCEAN, assert_same_fit, fit, make_mixture
from tests.options.common import informative

KINDS = ["ignorable", "mnarz", "mnarzj"]
RATES = np.array([[0.05], [0.3], [0.6]])
MEANS = np.zeros((3, 6))
MEANS[:, 0], MEANS[1, 1] = [-2.2, 0, 2.2], 2
OVERLAPPING = Parameters(np.array([0.4, 0.3, 0.3]), MEANS, np.stack([np.eye(6)] * 3))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", KINDS[1:])
def test_rates_are_recovered_and_sharpen_the_clusters(kind, method):
    X, classes = informative(OVERLAPPING, RATES, 12_000)
    model, ignorable = (fit(X, covariance_type="EEE", method=method, missingness=each) for each in (kind, "ignorable"))
    assert model.missing_rates_.shape == (3, 6)
    np.testing.assert_allclose(model.missing_rates_, RATES.repeat(6, axis=1), atol=0.03)
    assert model.n_parameters_ - ignorable.n_parameters_ == {"mnarz": 3, "mnarzj": 18}[kind]
    assert adjusted_rand_score(classes, model.predict(X)) > adjusted_rand_score(classes, ignorable.predict(X)) + 0.15
    assert ignorable.missing_rates_ is None


def test_clusters_that_differ_only_in_their_holes():
    truth = Parameters(np.array([0.6, 0.4]), np.zeros((2, 6)), np.stack([np.eye(6)] * 2))
    X, _ = informative(truth, [[0.05], [0.7]], 4000)
    model = fit(X, 2, missingness="mnarz", method="exact")
    np.testing.assert_allclose(np.sort(model.missing_rates_[:, 0]), [0.05, 0.7], atol=0.02)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.filterwarnings("ignore:Some components hardly observe")
def test_rates_of_0_and_1_are_safe_on_new_rows(method):
    truth = make_mixture(2, 3, separation=5)
    X, classes = informative(truth, [[0, 0, 1], [0, 0.3, 0]], 600)
    model = fit(X, 2, covariance_type="EEI", missingness="mnarzj", method=method)
    np.testing.assert_allclose(model.missing_rates_[:, [0, 2]], [[0, 1], [0, 0]], atol=1e-9)
    assert (model.predict(X) == classes).all()
    new = np.where([[1, 0, 1], [1, 0, 0], [1, 1, 1], [0, 0, 0]], np.nan, truth.means[[0, 1, 1, 1]])
    assert np.isfinite(model.score_samples(new)).all()
    assert np.isfinite(model.impute(new)).all()
    assert model.predict(new)[[0, 1, 3]].tolist() == [0, 1, 1]


def test_complete_data_gives_the_ignorable_fit():
    X, _ = informative(make_mixture(), np.zeros((3, 1)), 400)
    model, plain = fit(X, missingness="mnarzj", method="exact"), fit(X, method="exact")
    assert not model.missing_rates_.any()
    assert model.log_likelihood_ == pytest.approx(plain.log_likelihood_, abs=1e-3)


def test_land_is_no_row():
    table = dm.open_table(OCEAN, feature_dim="depth")
    cells = np.asarray(table.cells[:, :])
    on_grid = fit(table, 2, missingness="mnarz")
    assert_same_fit(on_grid, fit(cells, 2, missingness="mnarz", sample_weight=~np.isnan(cells).all(axis=1)))
    assert on_grid.bic(table) == pytest.approx(on_grid.bic_)


@pytest.mark.parametrize(
    ("rates", "expected", "n_rates"),
    [
        (np.full((3, 1), 0.4), "ignorable", 1),
        (np.tile(np.linspace(0.1, 0.6, 6), (3, 1)), "ignorable", 6),
        (RATES, "mnarz", 1),
        (np.hstack([RATES.repeat(3, axis=1), RATES[::-1].repeat(3, axis=1)]), "mnarzj", 1),
    ],
)
def test_selection_compares_the_kinds_on_one_likelihood(rates, expected, n_rates):
    truth = Parameters(np.full(3, 1 / 3), 2 * MEANS, OVERLAPPING.covariances)
    X, _ = informative(truth, rates, 2000)
    found = dm.select_model(X, 3, "EEI", missingness=KINDS, method="exact", random_state=0)
    assert found.best.missingness == expected == found.table["missingness"][0]
    assert found.table["bic"].is_monotonic_increasing
    assert (found.table["n_rows"] == 2000).all()

    row = found.table.set_index("missingness").loc["ignorable"]
    plain, holes = fit(X, covariance_type="EEI", method="exact"), np.isnan(X)
    log_mask = bernoulli.logpmf(holes, holes.mean(axis=0 if n_rates > 1 else None)).sum()
    if expected != "ignorable":  # the clusters make the holes depend on each other
        n_rates, log_mask = oracle.hole_forest(holes)
    assert row["n_parameters"] == plain.n_parameters_ + n_rates
    assert row["log_likelihood"] == pytest.approx(plain.log_likelihood_ + log_mask, abs=0.01)
    assert row["bic"] == pytest.approx(-2 * row["log_likelihood"] + row["n_parameters"] * np.log(2000))


def test_a_comparison_screens_large_data_and_resumes(tmp_path, no_least_work):
    X, _ = informative(OVERLAPPING, RATES, 9000)
    options = {"missingness": KINDS, "random_state": 0, "checkpoint": tmp_path / "state.json"}
    found, again = (dm.select_model(X, range(2, 5), ["EII", "VVV"], **options) for _ in range(2))
    assert found.table.iloc[0, :3].tolist() == ["EII", 3, "mnarz"]
    assert len(found.table) == 18
    assert "screened" in set(found.table["status"])
    assert found.table.equals(again.table)


def test_a_hole_that_a_component_has_never_seen_does_not_rule_it_out():
    rows, classes = np.random.default_rng(0).normal(size=(200, 2)), np.arange(200) % 2
    rows[:, 0] += 6 * classes
    rows[1:60:2, 1] = np.nan
    classifier = dm.GaussianMixtureClassifier(covariance_type="EEE", missingness="mnarzj").fit(rows, classes)
    for model in (classifier, fit(rows, 2, missingness="mnarzj", method="exact")):
        assert model.predict([[0.0, np.nan], [3.0, np.nan]]).tolist() == [0, 1]


@pytest.mark.filterwarnings("ignore:Some components hardly observe")
@pytest.mark.parametrize(("kinds", "slips"), [("mnarzj", 0), (KINDS, 0), (KINDS, 0.02)])
def test_columns_that_go_missing_together_make_no_cluster(kinds, slips):
    generator = np.random.default_rng(0)
    X = generator.normal(size=(2000, 4))
    X[generator.random(2000) < 0.3, :2] = np.nan
    X[generator.random(X.shape) < slips] = np.nan
    assert (
        dm.select_model(X, [1, 2, 3], "EII", missingness=kinds, method="exact", random_state=0).best.n_components == 1
    )
    assert any("go missing together" in note for note in fit(X, 2, missingness="mnarzj").notes_) == bool(slips)
