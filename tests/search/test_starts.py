from itertools import combinations

import dask.array as da
import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

from distmmcem.search.agglomeration import agglomerate, cut
from tests import oracle
from tests.helpers import assert_same_parameters, draw, fit, make_data, make_mixture, parameters_of, start_at


def without_complete_rows():
    X, labels = draw(make_mixture(3, 5, separation=4), 600, missing=0)
    X[np.arange(600), np.random.default_rng(0).integers(0, 5, 600)] = np.nan
    return X, labels


def test_the_automatic_start_needs_no_complete_row():
    X, labels = without_complete_rows()
    assert adjusted_rand_score(labels, fit(X).predict(X)) > 0.97


def test_the_complete_case_start_says_when_it_has_too_few():
    with pytest.raises(ValueError, match=r"complete rows.*has 0.*init='auto'"):
        fit(without_complete_rows()[0], init="complete_cases")


def test_the_complete_case_start_is_the_fit_to_the_complete_rows():
    X, truth = make_data(600, separation=5)
    X[::2, 1:] += 0.5
    X[::2, 0] = np.nan  # so that the complete rows and all rows disagree
    complete = fit(X[~np.isnan(X).any(axis=1)], **start_at(truth), method="exact", tol=1e-12)
    model = fit(X, init="complete_cases", method="exact", max_iter=1)
    assert_same_parameters(model, oracle.exact_update(X, parameters_of(complete)), 1e-4)


@pytest.mark.parametrize("part", ["weights", "means", "covariances"])
def test_a_partial_start_ends_in_canonical_order(part):
    X, truth = make_data(separation=5)
    model = fit(X, method="exact", **{f"{part}_init": getattr(truth, part)[::-1]})
    assert_same_parameters(model, fit(X, method="exact"), 1e-2)
    assert (np.diff(model.means_[:, 0]) > 0).all()


@pytest.mark.parametrize("offset", [0, 1e6])
def test_means_alone_decide_which_maximum_is_found(offset):
    corners = np.array([[0, 0], [0, 9], [9, 0], [9, 9]]) + offset
    X = np.repeat(corners, 50, axis=0) + np.random.default_rng(0).normal(size=(200, 2))
    for means in ([[0, 4.5], [9, 4.5]], [[4.5, 0], [4.5, 9]]):
        found = fit(X, 2, means_init=np.add(means, offset)).means_ - offset
        np.testing.assert_allclose(found[np.argsort(found.sum(axis=1))], means, atol=0.4)


def test_a_rare_cluster_in_the_last_chunk_of_three_million_rows():
    X, _ = make_data(3_000_000, 3, 2)
    X[-3000:] = 0 * X[-3000:] + np.random.default_rng(0).normal(size=(3000, 3)) + np.array([9, 7, -7])
    model = fit(da.from_array(X, (250_000, 3)), method="exact")
    assert model.weights_[2] == pytest.approx(0.001, rel=0.03)
    np.testing.assert_allclose(model.means_[2], [9, 7, -7], atol=0.1)


def test_neither_the_order_of_the_rows_nor_the_units_matter():
    truth = make_mixture(6, 3, separation=5, seed=1)
    X, labels = draw(truth, 150_000)
    X = X[np.argsort(labels)] * [1e-6, 1, 1e6]
    np.testing.assert_allclose(fit(X, 6, method="exact").means_ / [1e-6, 1, 1e6], truth.means, atol=0.05)


def test_a_sound_maximum_is_preferred_to_a_higher_spike():
    generator = np.random.default_rng(0)
    line = np.linspace(-1, 1, 4)[:, None] * [1, 1] + [0, 3] + 1e-4 * generator.normal(size=(4, 2))
    X = np.vstack([generator.normal(size=(60, 2)), generator.normal(size=(60, 2)) + np.array([2.5, 0]), line])
    spike = oracle.complete_data_update(X, np.eye(2)[[0] * 120 + [1] * 4])
    spiked, model = fit(X, **start_at(spike), method="exact"), fit(X, 2, method="exact")
    assert not spiked.degenerate_
    assert spiked.log_likelihood_ > model.log_likelihood_
    assert np.linalg.eigvalsh(model.covariances_).min() > 0.01


def test_agglomeration_joins_the_cheapest_pair_every_time():
    points = np.random.default_rng(0).normal(size=(25, 2))
    left, strengths, _ = np.linalg.svd((points - points.mean(axis=0)) / points.std(axis=0, ddof=1), full_matrices=False)
    scores, groups = left * np.sqrt(strengths), [[row] for row in range(25)]

    def term(rows):
        scatter = np.atleast_2d(np.cov(scores[rows].T, bias=True))
        return len(rows) * np.log(np.linalg.det(scatter) + np.trace(scatter) + (scores**2).mean() / len(rows))

    joins = agglomerate(points)
    while len(groups) > 1:
        a, b = min(combinations(groups, 2), key=lambda pair: term(pair[0] + pair[1]) - term(pair[0]) - term(pair[1]))
        groups = [group for group in groups if group not in (a, b)] + [a + b]
        labels = cut(joins, len(groups))
        assert all(len(set(labels[group])) == 1 for group in groups)
        assert len(set(labels)) == len(groups)
