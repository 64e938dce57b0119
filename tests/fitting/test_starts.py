import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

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


def test_means_alone_decide_which_maximum_is_found():
    corners = np.array([[0, 0], [0, 9], [9, 0], [9, 9]])
    X = np.repeat(corners, 50, axis=0) + np.random.default_rng(0).normal(size=(200, 2))
    for means in ([[0, 4.5], [9, 4.5]], [[4.5, 0], [4.5, 9]]):
        found = fit(X, 2, means_init=means).means_
        np.testing.assert_allclose(found[np.argsort(found.sum(axis=1))], means, atol=0.4)
