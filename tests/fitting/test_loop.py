from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm
from sklearn.exceptions import ConvergenceWarning

import distmmcem as dm
from distmmcem.fitting import acceleration
from distmmcem.fitting.loop import iterate
from distmmcem.fitting.run import Run
from distmmcem.fitting.settings import Settings
from distmmcem.model.floor import Floor
from distmmcem.model.parameters import Parameters
from distmmcem.model.statistics import Statistics
from tests import oracle
from tests.helpers import METHODS, MODELS, assert_same_parameters, fit, make_data, parameters_of, start_at


def perturbed(parameters, name, step, generator):
    """Parameters at `step` along a random curve that stays inside the model."""
    n_components, d = parameters.means.shape

    def direction(letter, *shape):
        drawn = generator.normal(size=(n_components, *shape))
        return step * {"I": 0 * drawn, "E": drawn[[0] * n_components], "V": drawn}[letter]

    covariances = parameters.covariances
    if name[2] == "V":
        variances, axes = np.linalg.eigh(covariances)
    else:
        axes = np.stack([np.eye(d) if name[2] == "I" else np.linalg.eigh(covariances[0])[1]] * n_components)
        variances = np.einsum("gji,gjk,gki->gi", axes, covariances, axes)
    shape, skew = direction(name[1], d), direction(name[2], d, d)
    variances = variances * np.exp(direction(name[0], 1) + shape - shape.mean(axis=1, keepdims=True))
    axes = expm(skew - skew.mT) @ axes
    weights = parameters.weights * np.exp(direction("V"))
    return Parameters(
        weights / weights.sum(), parameters.means + direction("V", d), axes * variances[:, None] @ axes.mT
    )


def slopes(X, parameters, name):
    """Of the oracle's mean log-likelihood, by central differences."""
    ends = [
        [
            oracle.log_density(X, perturbed(parameters, name, step, np.random.default_rng(seed))).mean()
            for step in (-1e-5, 1e-5)
        ]
        for seed in range(6)
    ]
    return np.abs(np.diff(ends) / 2e-5)


@pytest.mark.parametrize("name", MODELS)
def test_exact_em_climbs_to_a_stationary_point(name):
    X, truth = make_data(300, 3, missing=0.25, seed=3)
    start = Parameters(np.full(3, 1 / 3), truth.means + 0.7, np.stack([2 * np.eye(3)] * 3))
    options = {**start_at(start), "covariance_type": name, "method": "exact"}
    model = fit(X, **options, tol=0, max_iter=5000)

    assert model.converged_
    assert model.n_iter_ > 5
    assert np.diff([oracle.log_density(X, start).sum(), *model.history_]).min() > -1e-10
    assert model.log_likelihood_ == pytest.approx(oracle.log_density(X, parameters_of(model)).sum(), rel=1e-12)
    assert_same_parameters(perturbed(parameters_of(model), name, 0, np.random.default_rng(0)), model, 1e-9)
    assert slopes(X, parameters_of(model), name).max() < 1e-5
    assert slopes(X, parameters_of(fit(X, **options, max_iter=2)), name).max() > 1e-3


@pytest.mark.parametrize("name", ["E", "V"])
def test_one_column(name):
    X, _ = make_data(500, 1, 2, separation=30)
    model = fit(X, 2, covariance_type=name, method="exact")
    values = X[~np.isnan(X)]
    groups = [values[values < values.mean()], values[values > values.mean()]]
    variances = np.array([group.var() for group in groups])
    np.testing.assert_allclose(model.means_.ravel(), [group.mean() for group in groups], rtol=1e-4)
    np.testing.assert_allclose(
        model.covariances_.ravel(), variances if name == "V" else model.weights_ @ variances, rtol=1e-3
    )


@pytest.mark.parametrize("name", ["VVV", "VVI"])
def test_max_iter_1_is_one_update_in_the_order_given(name):
    X, truth = make_data()
    start = truth.reordered(np.array([2, 0, 1]))  # for VVI, a start outside the model
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        model = dm.GaussianMixture(**start_at(start), covariance_type=name, method="exact", max_iter=1).fit(X)
    expected = oracle.exact_update(X, start)
    if name == "VVI":
        expected = replace(expected, covariances=expected.covariances * np.eye(4))
    assert (model.n_iter_, model.converged_) == (1, False)
    assert_same_parameters(model, expected, 1e-10)


@pytest.mark.parametrize("method", METHODS)
def test_the_reported_likelihood_is_that_of_the_returned_parameters(method):
    X, _ = make_data()
    model = fit(X, method=method)
    assert model.converged_
    assert model.n_iter_ == len(model.history_)
    assert model.log_likelihood_ == pytest.approx(oracle.log_density(X, parameters_of(model)).sum(), rel=1e-12)
    assert model.log_likelihood_ == pytest.approx(model.history_.max(), rel=1e-12)
    if method != "exact":  # real Monte Carlo iterations, whatever found the start
        assert model.n_iter_ > 10
        assert np.diff(model.history_).min() < -1e-3


def scripted(likelihoods, **options):
    """Run the loop on a 1-D toy in which M-step t moves the mean to t, and mean t has likelihoods[t - 1].

    Returns the run, the mean from which each M-step went, and the keys of the random numbers it used.
    """
    settings = Settings.of(vars(dm.GaussianMixture(**{"tol": 0, **options})), 1).for_model("V", 1)
    made, origins, keys = [0], {}, {}

    def evaluate(steps):
        mean = round(steps[0].mixture.means.item())
        made[0] = max(made[0], mean)
        origins[made[0] + 1], keys[made[0] + 1] = mean, int(steps[0].sampler.key)
        shift = np.array([[made[0] + 1.0 - mean]])
        return [Statistics(1.0, [0.0, *likelihoods][mean], 0.0, np.ones(1), shift, 1 + shift[None] ** 2)]

    start = Parameters(np.ones(1), np.zeros((1, 1)), np.ones((1, 1, 1)))
    *_, (run,) = iterate([Run.starting_at(start, settings)], evaluate, Floor(np.full(1, 1e-9), 0.1), seed=0)
    steps = range(1, len(run.history) + 1)
    return run, [origins[t] for t in steps], [keys[t] for t in steps]


def test_the_papers_stopping_rule():
    likelihoods = [-9, -5, -7, -6, -8, -4, -4.5, -6, 0]
    run, origins, keys = scripted(likelihoods, n_warmup=4, patience=2)
    assert origins == [0, 1, 2, 3, 2, 2, 6, 6]  # the warm-up wanders; then every step leaves from the best
    assert len(set(keys)) == 8
    assert run.history == tuple(likelihoods[:8])
    assert (run.result.parameters.means.item(), run.score.log_likelihood, run.converged) == (6, -4, True)

    run, _, _ = scripted(likelihoods, n_warmup=4, patience=1)
    assert (len(run.history), run.result.parameters.means.item()) == (5, 2)
    run, _, _ = scripted(likelihoods, n_warmup=4, max_iter=3)
    assert (len(run.history), run.result.parameters.means.item(), run.converged) == (3, 2, False)


@pytest.mark.parametrize("name", ["VVV", "EEE", "VEI", "EVE"])
def test_squarem_halves_the_passes_and_keeps_the_climb_and_the_model(name, monkeypatch):
    X, truth = make_data(3000, 2, separation=0.8, seed=1)
    options = {**start_at(truth), "covariance_type": name, "method": "exact", "tol": 1e-9, "max_iter": 20_000}
    quick = fit(X, **options)
    monkeypatch.setattr(acceleration, "PLAIN_STEPS", 10**9)
    plain = fit(X, **options)
    assert quick.n_iter_ < plain.n_iter_ / 2
    assert quick.log_likelihood_ > plain.log_likelihood_ - 1e-4
    assert np.diff(quick.history_).min() > -1e-9
    assert_same_parameters(perturbed(parameters_of(quick), name, 0, np.random.default_rng(0)), quick, 1e-9)


def test_slow_convergence_is_not_taken_for_convergence(monkeypatch):
    monkeypatch.setattr(acceleration, "PLAIN_STEPS", 10**9)
    run, _, _ = scripted(list(-(0.99 ** np.arange(900))), method="exact", tol=0.02)
    assert run.converged  # every single gain was below tol
    assert -0.02 < run.score.log_likelihood < -0.019
