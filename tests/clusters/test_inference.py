"""Outcomes, stability and the likelihood-ratio test. benchmarks/clusters.py has their coverage and their size."""

import json
from types import SimpleNamespace

import dask.array as da
import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2
from sklearn.datasets import load_iris

import distmmcem as dm
from distmmcem.analysis.clusters import likelihood_ratio
from tests.helpers import DATA, fit, make_data

MCLUST = json.loads((DATA / "mclust_clusters.json").read_text())
TRUTH = dm.GaussianMixture.from_parameters([0.5, 0.3, 0.2], [[0, 0], [2.5, 0], [0, 2.5]], [np.eye(2)] * 3)


def with_outcome(n_rows, seed=0):
    """Its mean is the number of the cluster."""
    generator, (rows, labels) = np.random.default_rng([seed, 1]), TRUTH.sample(n_rows, seed)
    rows[np.arange(n_rows), generator.integers(2, size=n_rows)] *= np.where(generator.random(n_rows) < 0.3, np.nan, 1)
    return rows, labels + generator.normal(size=n_rows)


def test_outcomes_are_the_weighted_means_of_bch():
    rows, y = with_outcome(500)
    posteriors, assigned = TRUTH.predict_proba(rows), np.eye(3)[TRUTH.predict(rows)]
    weights = assigned @ np.linalg.inv(posteriors.T @ assigned / posteriors.sum(axis=0)[:, None])
    found, means = TRUTH.outcomes(rows, y), weights.T @ y / weights.sum(axis=0)
    assert list(found)[:5] == ["outcome", "cluster", "mean", "standard_error", "p_value"]
    np.testing.assert_allclose(found["mean"], means)
    influences = weights / weights.sum(axis=0) * (y - posteriors @ means)[:, None]
    np.testing.assert_allclose(found["standard_error"], np.linalg.norm(influences, axis=0))
    contrasts, gaps = influences[:, 1:] - influences[:, :1], means[1:] - means[0]
    np.testing.assert_allclose(found["p_value"], chi2.sf(gaps @ np.linalg.solve(contrasts.T @ contrasts, gaps), 2))


def test_outcomes_are_right_where_hard_labels_are_biased():
    rows, y = with_outcome(30_000)
    model = fit(rows, covariance_type="EII", method="exact")
    truth, found = TRUTH.predict(model.means_), model.outcomes(rows, y)
    assert np.abs(pd.Series(y).groupby(model.predict(rows)).mean() - truth).max() > 0.2
    assert (np.abs(found["mean"] - truth) < 3 * found["standard_error"]).all()
    known = dm.GaussianMixture.from_parameters(model.weights_, model.means_, model.covariances_).outcomes(rows, y)
    assert (found["standard_error"] / known["standard_error"]).between(1.01, 1.6).all()


def test_outcomes_with_holes_weights_an_offset_and_chunks(small_blocks):
    rows, y = with_outcome(900)
    counts, seen = np.arange(900) % 3, np.arange(900) % 4 > 0
    lazy = da.from_array(np.column_stack([np.where(seen, y, np.nan), y + 1e7]), (100, 1))
    found = TRUTH.outcomes(da.from_array(rows, (250, 2)), lazy, sample_weight=counts)
    for j, (own, offset) in enumerate([(counts * seen, 0), (counts, 1e7)]):
        expected, part = TRUTH.outcomes(rows.repeat(own, axis=0), y.repeat(own)), found[found["outcome"] == j]
        np.testing.assert_allclose(part["mean"] - offset, expected["mean"], atol=1e-6)
        np.testing.assert_allclose(part["standard_error"], expected["standard_error"], rtol=1e-5)


def test_the_scale_of_survey_weights_changes_no_outcome():
    (rows, y), weights = with_outcome(600), 1 + np.arange(600) % 5
    model = fit(rows, covariance_type="EII", sample_weight=weights, weight_kind="survey")
    pd.testing.assert_frame_equal(*(model.outcomes(rows, y, sample_weight=weights * each) for each in (1, 1000)))


def test_bad_outcomes():
    rows, y = with_outcome(300)
    frame = pd.DataFrame(rows, columns=["a", "b"]).assign(y=y)
    model = fit(frame[["a", "b"]], covariance_type="EII")
    for wrong, message in [
        (y[1:], "299 rows"),
        (frame["y"][::-1], "another order"),
        (np.where(model.predict(frame) == 1, np.nan, y), "assigned to cluster 1"),
        (np.where(y > 3, np.inf, y), "infinite"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.outcomes(frame, wrong)
    with pytest.warns(dm.DataWarning, match="'a' is one of the fitted columns"):
        model.outcomes(frame, frame[["a", "y"]])
    assert model.outcomes(frame, np.full(300, 0.1))["p_value"].isna().all()


def test_real_clusters_come_back_and_arbitrary_ones_do_not():
    rows = np.random.default_rng(0).normal(size=(600, 5))
    rows[:150, 0] -= 12
    rows[::7, 1] = np.nan
    model = fit(rows, 4, covariance_type="EII", equal_weights=True)
    found = model.stability(rows, 5)
    assert found[0] > 0.99
    assert found[1:].max() < 0.7
    assert model.merge(rows, 2).stability(rows, 3).min() > 0.99
    pd.testing.assert_series_equal(model.stability(da.from_array(rows, (99, 5)), 5), found)


def test_stability_keeps_the_options_of_the_fit():
    rows = make_data(300, separation=4)[0]
    labels = np.where(np.arange(300) < 30, fit(rows).predict(rows), -1)
    model = fit(rows, labels=labels, noise=True, prior=True, missingness="mnarz")
    with pytest.raises(ValueError, match="same labels"):
        model.stability(rows)
    found = model.stability(rows, 2, labels=labels)
    assert found.index.tolist() == [0, 1, 2, -1]
    assert found.iloc[:3].min() > 0.85


def test_resamples_owe_nothing_to_the_seed_that_made_the_data():
    small = np.random.default_rng(0).random(600) > 0.7
    rows = np.random.default_rng(1).normal(size=(600, 2)) + 12 * small[:, None]
    assert fit(rows, 2).stability(rows, 1, random_state=0).tolist() == [1, 1]


def test_a_rarely_observed_column_costs_no_refit():
    rows = np.random.default_rng(0).normal([[0, 0], [12, 0]] * 100)
    rows[3:, 1] = np.nan
    assert fit(rows, 2, covariance_type="EII").stability(rows, 6).tolist() == [1, 1]


def test_the_test_agrees_with_mclust():
    found = dm.likelihood_ratio_test(MCLUST["two"], [1, 2], "EEE", 59, random_state=0)
    assert found["statistic"][0] == pytest.approx(MCLUST["statistics"][0], abs=1e-3)
    assert found["statistic"][1] >= MCLUST["statistics"][1]
    # mclust's third component stops at a lower maximum, so only the verdicts compare.
    assert (found["p_value"] < 0.1).tolist() == [p < 0.1 for p in MCLUST["p_values"]] == [True, False]
    assert found["p_value"][0] == 1 / 60


@pytest.mark.parametrize("seed", [0, 3, 5])
def test_the_statistic_is_that_of_the_two_maxima(seed):
    """mclust's on iris. With these seeds, a few starts from the null fit miss the larger model's."""
    found = dm.likelihood_ratio_test(load_iris().data, 2, n_replicates=1, random_state=seed)
    assert found["statistic"][0] == pytest.approx(68.3, abs=0.05)


def test_simulated_tables_have_the_holes_and_the_steps_of_the_data(monkeypatch):
    rows, seen, compare = (3 * make_data(200, 2, 1)[0]).round(), [], likelihood_ratio._Comparison
    rows = rows[~np.isnan(rows).all(axis=1)]
    monkeypatch.setattr(likelihood_ratio, "_Comparison", lambda x, *rest: seen.append(x) or compare(x, *rest))
    assert dm.likelihood_ratio_test(rows, 1, n_replicates=19, random_state=0)["p_value"][0] > 0.05
    assert len({each.tobytes() for each in seen}) == len(seen) > 10
    for cells in seen:
        np.testing.assert_array_equal(np.isnan(cells), np.isnan(rows))
        np.testing.assert_array_equal(cells, cells.round())


@pytest.mark.parametrize(("share", "n_tables", "p_value"), [(2, 40, 0.5), (50, 199, 4 / 200), (1000, 199, 1 / 200)])
def test_a_large_p_value_takes_few_tables(share, n_tables, p_value):
    """One table in `share` reaches the statistic. By Besag and Clifford's rule, it ends at the 20th such."""
    asked = []
    null = SimpleNamespace(
        settings=SimpleNamespace(n_components=1),
        statistic=lambda least, number: asked.append(number) or (9.0 if (number + 1) % share == 0 else 1.0),
    )
    assert likelihood_ratio._p_value(null, 5.0, 199) == p_value
    assert asked == list(range(n_tables))


def test_a_glance_changes_no_p_value(monkeypatch):
    rows, glances, glance = TRUTH.sample(400, 0)[0], [], likelihood_ratio._Comparison.glance
    monkeypatch.setattr(likelihood_ratio._Comparison, "glance", lambda *given: glances.append(0) or glance(*given))
    found = dm.likelihood_ratio_test(rows, 1, "EEE", 59, random_state=0)
    assert glances
    monkeypatch.setattr(likelihood_ratio._Comparison, "glance", lambda *_: np.inf)
    pd.testing.assert_frame_equal(dm.likelihood_ratio_test(rows, 1, "EEE", 59, random_state=0), found)


def test_a_long_table_is_tested_on_a_sample_and_a_cluster_changes_nothing(request):
    rows, options = make_data(12_000, 2, 2, separation=4)[0], {"n_components": [1, 2], "n_replicates": 4}
    with pytest.warns(dm.DataWarning, match="on a random 10,000"):
        expected = dm.likelihood_ratio_test(rows, **options, random_state=0)
    request.getfixturevalue("client")
    with pytest.warns(dm.DataWarning, match="on a random 10,000"):
        found = dm.likelihood_ratio_test(da.from_array(rows, (5000, 2)), **options, random_state=0)
    pd.testing.assert_frame_equal(found, expected)
    assert found["n_rows"].tolist() == [10_000] * 2


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", [0, 1])
def test_a_null_fit_that_misses_a_small_cluster_is_no_evidence(seed, monkeypatch):
    """From its own starts alone, the fit of four stops short and the statistic is over 100."""
    monkeypatch.setattr(likelihood_ratio, "map_tasks", lambda *_: [0.0])
    means = [[3, 3.9, 2.5, 3.2, 5], [5, 4.4, 4.6, 3, 4.6], [4.5, 4.1, 3, 3.5, 4.5], [3.3, 4.2, 4.2, 3.4, 4.6]]
    covariance = np.array(
        [[4, 2, 2, -1, 1], [2, 9, 2, -2, 2], [2, 2, 6, -2, 2], [-1, -2, -2, 14, -1], [1, 2, 2, -1, 6]]
    )
    truth = dm.GaussianMixture.from_parameters([0.06, 0.67, 0.19, 0.08], means, [covariance / 10] * 4)
    found = dm.likelihood_ratio_test(truth.sample(2000, seed)[0], [4], "EEE", n_replicates=19, random_state=0)
    assert found["statistic"].item() < 25
