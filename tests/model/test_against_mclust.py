"""The M-steps, against the numbers that tests/data/mclust_reference.R recorded."""

import json

import numpy as np
import pytest
from scipy.linalg import expm

import distmmcem as dm
from distmmcem.fitting.settings import Settings
from distmmcem.model.covariance import MODELS
from distmmcem.model.parameters import Parameters
from tests import oracle
from tests.helpers import DATA, fit, start_at

REFERENCE = json.loads((DATA / "mclust_reference.json").read_text())
CASES = [(index, name) for index, case in enumerate(REFERENCE["cases"]) for name in case["fits"]]
NESTED = {"EVE": ["EII", "EEI", "EVI", "EEE"], "VVE": ["VII", "VEI", "VVI", "EEE", "VEE", "EVE"]}


def cost(sizes, samples, covariances):
    """Minus twice the covariances' part of Q, per row."""
    traces = np.trace(np.linalg.solve(covariances, samples), axis1=1, axis2=2)
    return sizes @ (np.linalg.slogdet(covariances)[1] + traces)


def m_step(name, sizes, samples):
    return MODELS[name].maximise(sizes, samples, np.stack([np.eye(samples.shape[1])] * len(sizes)), True)


@pytest.mark.parametrize(("index", "name"), CASES)
def test_m_step(index, name):
    case = REFERENCE["cases"][index]
    free = oracle.complete_data_update(np.array(case["x"]), np.array(case["z"]))
    expected = np.array(case["fits"][name]["covariances"])
    found = m_step(name, free.weights, free.covariances)
    if name in NESTED:  # mclust can stop short of the maximum
        assert cost(free.weights, free.covariances, found) <= cost(free.weights, free.covariances, expected) + 1e-12
    else:  # mclust stops its inner iterations on the objective, which leaves the square root of its tolerance
        np.testing.assert_allclose(found, expected, atol=1e-6 if name in ("VEI", "VEE", "VEV") else 1e-11, rtol=0)
        assert cost(free.weights, free.covariances, found) <= cost(free.weights, free.covariances, expected) + 1e-13


@pytest.mark.parametrize("name", NESTED)
@pytest.mark.parametrize("seed", range(12))
def test_common_axes_are_stationary_and_beat_the_nested_models(name, seed):
    generator = np.random.default_rng(seed)
    n_components, d = generator.integers(2, 6), generator.integers(2, 7)
    roots = generator.normal(size=(n_components, d, d + 2)) * generator.lognormal(size=(n_components, 1, 1))
    sizes, samples = generator.dirichlet(np.full(n_components, 3)), roots @ roots.mT
    found = m_step(name, sizes, samples)
    best = cost(sizes, samples, found)

    for other in found:
        np.testing.assert_allclose(found @ other, other @ found, atol=1e-10 * np.abs(found).max() ** 2)
    if name == "EVE":
        assert np.ptp(np.linalg.slogdet(found)[1]) < 1e-10
    for nested in NESTED[name]:
        assert best <= cost(sizes, samples, m_step(nested, sizes, samples)) + 1e-12
    # The derivative of the cost along a common rotation is this matrix's antisymmetric part.
    torque = np.tensordot(sizes, np.linalg.solve(found, samples), 1)
    np.testing.assert_allclose(torque, torque.T, atol=1e-9)
    for _ in range(20):
        skew = generator.normal(size=(d, d)) * 1e-3
        turn = expm(skew - skew.T)
        assert cost(sizes, samples, turn @ found @ turn.T) > best


@pytest.mark.parametrize(("name", "d", "n_components", "expected"), REFERENCE["counts"])
def test_parameter_counts(name, d, n_components, expected):
    assert (
        Settings.of(vars(dm.GaussianMixture(n_components, covariance_type=name)), d).family.n_parameters(d) == expected
    )


@pytest.mark.parametrize(("index", "name"), CASES)
def test_likelihood_and_criteria(index, name):
    case = REFERENCE["cases"][index]
    X, expected = np.array(case["x"]), case["fits"][name]
    given = Parameters(*(np.array(expected[part]) for part in ("weights", "means", "covariances")))
    model = fit(X, **start_at(given), covariance_type=name, method="exact", max_iter=1)
    model.weights_, model.means_, model.covariances_ = given.weights, given.means, given.covariances
    assert model.score(X) * len(X) == pytest.approx(expected["log_likelihood"], rel=1e-11)
    assert model.bic(X) == pytest.approx(-expected["bic"], rel=1e-11)
    assert model.icl(X) == pytest.approx(-expected["icl"], rel=1e-11)
