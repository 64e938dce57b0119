"""Recorded values: the bound itself, the steps, and when "auto" turns to them."""

import json

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy.special import logsumexp, softmax
from scipy.stats import norm
from sklearn.datasets import load_iris
from sklearn.metrics import adjusted_rand_score

import distmmcem as dm
from distmmcem.columns.steps import find_step
from distmmcem.fitting.checkpoint import Checkpoint
from distmmcem.model.family import Family
from tests import oracle
from tests.helpers import METHODS, MODELS, assert_same_fit, fit, make_data, parameters_of, start_at

pytestmark = pytest.mark.filterwarnings("ignore::distmmcem.DataWarning", "ignore::distmmcem.SelectionWarning")

ROUNDED, TRUTH = make_data(300, 3)
ROUNDED = ROUNDED.round()
STEPS = np.array([1.0, 0.5, 2.0])
FEW = ["EII", "VVI", "EEE", "VVV"]


def two_groups(n_rows=400, gap=6.0, seed=0):
    generator = np.random.default_rng(seed)
    groups = generator.integers(0, 2, n_rows)
    return gap * groups[:, None] + generator.normal(size=(n_rows, 2)), groups, generator


def bounded_log_joint(X, parameters, steps):
    penalties = np.linalg.inv(parameters.covariances).diagonal(0, 1, 2) @ steps**2 / 24
    return oracle.log_joint(X, parameters) - np.outer(~np.isnan(X).all(axis=1), penalties)


def test_an_update_and_the_results_equal_the_formula():
    X = ROUNDED[~np.isnan(ROUNDED).all(axis=1)]
    model = fit(X, **start_at(TRUTH), resolution=STEPS, method="exact", max_iter=1)
    shares = softmax(bounded_log_joint(X, TRUTH, STEPS), axis=1)
    completed, spreads = oracle.conditionals(X, TRUTH)
    for g, share in enumerate(shares.T):
        scatter = np.cov(completed[:, g].T, aweights=share, ddof=0) + np.average(spreads[:, g], 0, share)
        np.testing.assert_allclose(model.covariances_[g], scatter + np.diag(STEPS**2 / 12), atol=1e-10)
    rows = np.vstack([X, np.full(3, np.nan)])
    joint = bounded_log_joint(rows, parameters_of(model), STEPS)
    assert model.log_likelihood_ == pytest.approx(logsumexp(joint, axis=1).sum())
    assert model.bic(rows) == pytest.approx(model.bic_)
    np.testing.assert_allclose(model.predict_proba(rows), softmax(joint, axis=1), atol=1e-10)


def test_it_is_a_lower_bound_on_the_probability_of_what_was_recorded():
    X = np.random.default_rng(0).normal(0, 0.7, (500, 1)).round()
    model = fit(X, 2, resolution=1, method="exact")
    ends = norm.cdf([X - 0.5, X + 0.5], model.means_.ravel(), np.sqrt(model.covariances_.ravel()))
    exact = np.log((ends[1] - ends[0]) @ model.weights_)
    assert (model.score_samples(X) <= exact).all()
    assert model.score(X) > exact.mean() - 0.1


@pytest.mark.parametrize("name", MODELS)
def test_every_step_climbs(name, monkeypatch):
    scores, score = [], Family.score
    monkeypatch.setattr("distmmcem.fitting.acceleration.PLAIN_STEPS", 100)
    monkeypatch.setattr(Family, "score", lambda *given: scores.append(score(*given)) or scores[-1])
    model = fit(ROUNDED, **start_at(TRUTH), covariance_type=name, resolution=STEPS, method="exact", tol=0, max_iter=15)
    assert np.diff([each.objective for each in scores[:15]]).min() > -1e-9
    assert model.n_iter_ == 15


GENERATOR = np.random.default_rng(0)
NORMAL = GENERATOR.normal(size=2000)


@pytest.mark.parametrize(
    ("values", "step"),
    [
        (NORMAL, 0),
        (NORMAL.round(1), 0.1),
        ((NORMAL > 1) * 3.0, 3),
        (np.where(np.arange(2000) % 2, NORMAL.round(3), (2 * NORMAL).round() / 2), 0.5),  # mixed precision
        (np.where(np.arange(2000) % 2, NORMAL.round(1), NORMAL.round(1).astype(np.float32)) + 7, 0.1),
        (np.maximum(NORMAL, 0), 0.01),  # a floor
        (NORMAL.clip(-1, 1), 0.01),  # and a ceiling
        (np.maximum(NORMAL - 1.5, 0).round(1), 0.1),  # mostly zeros
        (np.append(NORMAL.round(), 1e6), 1),
    ],
)
def test_the_step_of_a_column(values, step):
    assert find_step(values, np.ones(len(values)), fine=0.01) == pytest.approx(step, rel=1e-4)


def test_sound_fits_stay_plain():
    X = load_iris().data
    model = fit(X, method="exact")
    assert model.log_likelihood_ == pytest.approx(-180.19, abs=0.01)
    assert_same_fit(model, fit(X, method="exact", resolution=None), 0)
    assert not dm.select_model(X, range(1, 6), random_state=0).best.resolution_.any()
    flagged = np.column_stack([X, np.arange(150) < 6])
    np.testing.assert_allclose(fit(flagged, 1).covariances_[0], np.cov(flagged.T, ddof=0))


@pytest.mark.parametrize(("n_rows", "unit"), [(1000, 1), (20_000, 1e-6)])
def test_rounding_makes_no_clusters(n_rows, unit):
    X = np.random.default_rng(1).normal(size=(n_rows, 1)).round() * unit
    best = dm.select_model(X, random_state=0).best
    assert (best.n_components, best.resolution_.item()) == (1, pytest.approx(unit))


def test_a_table_of_counts_is_as_tied_as_its_rows():
    rows = np.random.default_rng(1).normal(0, 0.8, 2000).round()
    for values, counts in [np.unique(rows, return_counts=True), (rows, None)]:
        best = dm.select_model(values[:, None], range(1, 6), sample_weight=counts, method="exact", random_state=0).best
        assert (best.n_components, best.resolution_.item()) == (1, 1)


def test_five_point_scales_give_the_two_groups():
    _, groups, generator = two_groups(600, seed=1)
    X = (2.2 + 1.6 * groups[:, None] + 0.7 * generator.normal(size=(600, 5))).round().clip(1, 5)
    best = dm.select_model(X, range(1, 6), FEW, random_state=0).best
    assert best.n_components == 2
    assert adjusted_rand_score(groups, best.predict(X)) > 0.9


@pytest.mark.parametrize("seed", range(6))
def test_a_yes_or_no_that_agrees_with_the_groups_does_no_harm(seed):
    X, groups, _ = two_groups(seed=1)
    X = np.column_stack([X, groups])
    assert adjusted_rand_score(groups, fit(X, 2, method=METHODS[seed % 3], random_state=seed).predict(X)) > 0.95


@pytest.mark.parametrize(("method", "n_rows"), [*((method, 500) for method in METHODS), ("exact", 20_000)])
def test_a_heap_is_a_component_and_is_described(method, n_rows):
    X = np.append(np.zeros(n_rows), np.random.default_rng(1).normal(5, 1, n_rows))[:, None]
    with pytest.warns(dm.DataWarning, match="heaps of rows on one value.*component 0 at 0 in column 0"):
        model = fit(X, 2, method=method)
    assert model.means_.ravel() == pytest.approx([0, 5], abs=0.15)
    assert not model.degenerate_


def test_as_many_components_as_distinct_rows():
    X = np.repeat(np.array([[0, 7], [9999, 7.5], [50, 1]], np.float32), 5, axis=0)
    np.testing.assert_allclose(fit(X).means_, X[[0, 10, 5]], atol=1e-2)


@pytest.mark.parametrize(("dtype", "missing"), [(np.float64, 0), (np.float32, 0.15)])
def test_a_total_costs_no_model(dtype, missing):
    X, groups, generator = two_groups(seed=1)
    frame = pd.DataFrame({"rent": X[:, 0], "food": X[:, 1], "total": X.sum(axis=1)}, dtype=dtype)
    frame = frame.mask(generator.random(frame.shape) < missing)
    with pytest.warns(dm.DataWarning, match="'total' is an exact linear function of 'rent', 'food'"):
        found = dm.select_model(frame, [1, 2, 3], method="exact", random_state=0)
    assert set(found.table["status"]) == {"ok"}
    assert found.best.n_components == 2
    assert adjusted_rand_score(groups, found.best.predict(frame)) > 0.95


def test_a_relation_is_found_without_complete_rows():
    X = make_data(600, 12, 1, missing=0)[0]
    X[:, 5] = X[:, 1] - 2 * X[:, 3]
    X[np.random.default_rng(0).random(X.shape) < 0.2] = np.nan
    X[np.arange(600), 6 + np.arange(600) % 6] = np.nan
    with pytest.warns(dm.DataWarning, match="Column 5 is an exact linear function of 1, 3"):
        assert np.flatnonzero(fit(X, 1, method="exact").resolution_).tolist() == [1, 3, 5]


HEAPED = np.maximum(make_data(600, 2, 2, missing=0.1, seed=2)[0], [0.5, -np.inf])


def test_one_seed_gives_one_fit_in_any_units_and_chunks(small_blocks):
    model = fit(HEAPED)
    assert model.resolution_.any()
    assert_same_fit(fit(da.from_array(HEAPED, 77)), model)
    moved = fit(HEAPED * 2.0**-20 + 1)
    np.testing.assert_allclose(moved.resolution_ * 2.0**20, model.resolution_, rtol=1e-6)
    np.testing.assert_allclose((moved.means_ - 1) * 2.0**20, model.means_, atol=1e-5)


def test_it_is_saved_resumed_and_bootstrapped(tmp_path, monkeypatch):
    model, save = fit(HEAPED), Checkpoint.save
    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "save", lambda *given: (save(*given), len(given[1][0].history) < 3 or 1 / 0))
        with pytest.raises(ZeroDivisionError):
            fit(HEAPED, checkpoint=tmp_path / "state.json")
    assert_same_fit(fit(HEAPED, checkpoint=tmp_path / "state.json"), model, 0)
    assert len(model.bootstrap(HEAPED, 5)) == 5
    model.save(tmp_path / "model.json")
    loaded = dm.load(tmp_path / "model.json")
    assert json.loads((tmp_path / "model.json").read_text())["version"] == 2
    assert (loaded.get_params(), loaded.notes_) == (model.get_params(), model.notes_)
    np.testing.assert_array_equal(loaded.predict_proba(HEAPED), model.predict_proba(HEAPED))


def test_steps_by_name_and_bad_ones():
    frame = pd.DataFrame(ROUNDED, columns=list("abc"))
    assert fit(frame, 1, resolution={"c": 2}).resolution_.tolist() == [0, 0, 2]
    for given, message in (({"z": 1}, "names 'z'.*Choose from 'a'"), (-1, "at least 0"), ("fine", "must be 'auto'")):
        with pytest.raises(ValueError, match=message):
            fit(frame, 1, resolution=given)


def test_a_classifier_with_a_heap_in_one_class():
    X, groups, _ = two_groups(gap=1)
    X[groups == 0, 1] = np.maximum(X[groups == 0, 1], 0.5)
    classifier = dm.GaussianMixtureClassifier([1, 2], covariance_type="VVI", random_state=0).fit(X, groups)
    assert [each.resolution_.any() for each in classifier.mixtures_] == [True, False]
    joint = np.column_stack([each.score_samples(X) for each in classifier.mixtures_]) + np.log(
        classifier.class_weights_
    )
    np.testing.assert_allclose(classifier.predict_proba(X), softmax(joint, axis=1), atol=1e-10)


def test_tight_clusters_beside_coarse_values_are_no_ties():
    generator = np.random.default_rng(0)
    parts = generator.normal(5, 0.05, 100), generator.normal(5.5, 0.05, 100), generator.normal(100, 10, 400).round()
    X = np.concatenate(parts)[:, None]
    assert_same_fit(fit(X), fit(X, resolution=None), 0)


def test_too_many_components_for_a_scale_are_neither_spikes_nor_silent_twins():
    X = (0.6 * two_groups(gap=4)[0][:, :1] + 2).round().clip(1, 5)
    models = [fit(X, size, method="exact") for size in (2, 3, 4, 5)]
    for model in models:
        assert model.covariances_.min() > 1 / 13
        are_twins = np.diff(model.means_.ravel()).min() < 0.3
        assert model.resolution_.item() == 1 or not are_twins or "all but the same" in " ".join(model.notes_)
    assert models[-1].resolution_.item() == 1
    assert "all but the same" in " ".join(models[-1].notes_)
