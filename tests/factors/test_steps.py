"""The kernels and the M-step, against the mixture written out in d x d."""

import copy
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.optimize import minimize

from distmmcem.components.factors import OnFactors
from distmmcem.kernels.draws import Sampler
from distmmcem.kernels.estep import EStep
from distmmcem.kernels.factors.outputs import factor_scores
from distmmcem.kernels.imputations import sample_missing
from distmmcem.kernels.packing import pack
from distmmcem.kernels.workspace import Mixture
from distmmcem.model.covariance import MODELS as PLAIN_MODELS
from distmmcem.model.factors.covariance import fit_covariances, general_twin
from distmmcem.model.family import Family
from distmmcem.model.floor import Floor
from distmmcem.model.parameters import Parameters
from distmmcem.model.terms.factors import CommonFactors
from tests import oracle
from tests.factors.common import MODELS, draw, factors_given, make_truth, written_out
from tests.helpers import assert_same_parameters

TRUTH = make_truth()


def component_of(truth, name="VVV"):
    (d, q), size = truth.factors.loadings.shape, len(truth.weights)
    term = CommonFactors(q, count=q, least=np.full(d, 1e-9), variances=np.ones(d))
    return OnFactors(Family(PLAIN_MODELS[name], size, (term,)), term)


def all_kinds_of_rows(truth):
    """Scattered holes, a common pattern, complete rows, a row with one cell and an empty one."""
    rows, complete, _ = draw(truth, 700)
    rows[300:], rows[1] = complete[300:], complete[1]
    rows[300:500, 2:5] = rows[0] = rows[1, 1:] = np.nan
    return rows


@pytest.mark.parametrize(("n_columns", "n_factors"), [(12, 3), (7, 1), (30, 8)])
def test_densities_posteriors_factors_and_holes(n_columns, n_factors):
    truth = make_truth(3, n_columns, n_factors)
    rows, whole, component = all_kinds_of_rows(truth), written_out(truth), component_of(truth)
    found = component.describe(truth, rows, fill=True, deviations=True)
    np.testing.assert_allclose(found.log_density, oracle.log_density(rows, whole), 1e-10, 1e-10)
    np.testing.assert_allclose(found.posteriors, posteriors := oracle.posteriors(rows, whole), 1e-8, 1e-10)
    np.testing.assert_allclose([found.filled, found.deviations], oracle.imputation(rows, whole), 1e-8, 1e-9)
    scores = np.einsum("ig,igk->ik", posteriors, factors_given(rows, truth)[0])
    np.testing.assert_allclose(factor_scores(rows, component.mixture(truth)), scores, 1e-8, 1e-9)


@pytest.mark.parametrize("loose", [False, True])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_an_exact_iteration(loose, dtype):
    rows = all_kinds_of_rows(TRUTH).astype(dtype)
    weights, component = np.random.default_rng(0).uniform(0.5, 2, len(rows)), component_of(TRUTH)
    statistics = component.e_step(TRUTH)(pack(rows, weights, loose=loose))
    update = component.maximise(Floor(np.zeros(12), 0.1), TRUTH, statistics).parameters

    counts = ~np.isnan(rows).all(axis=1)
    rows, weights = rows[counts].astype(float), weights[counts]
    assert statistics.latent.log_likelihood == pytest.approx(weights @ oracle.log_density(rows, written_out(TRUTH)))
    shares = oracle.posteriors(rows, written_out(TRUTH)) * weights[:, None]
    means, covariances = factors_given(rows, TRUTH)
    squares, sizes = covariances + means[..., None] * means[..., None, :], shares.sum(axis=0)
    centres = np.einsum("ig,igk->gk", shares, means) / sizes[:, None]
    spreads = np.einsum("ig,igkl->gkl", shares, squares) / sizes[:, None, None] - centres[..., None] * centres[:, None]
    expected = Parameters(sizes / sizes.sum(), centres, spreads, {}, copy.deepcopy(TRUTH.factors))
    for j, seen in enumerate(~np.isnan(rows.T)):
        first, second = np.einsum("ig,igk->ik", shares, means)[seen], np.einsum("ig,igkl->ikl", shares, squares)[seen]
        cells, own = rows[seen, j], weights[seen]
        normal = np.block([[second.sum(axis=0), first.sum(axis=0)[:, None]], [first.sum(axis=0), own.sum()]])
        coefficients = np.linalg.solve(normal, right := np.append(cells @ first, cells @ own))
        expected.factors.loadings[j], expected.factors.centre[j] = coefficients[:-1], coefficients[-1]
        expected.factors.noise[j] = (own @ cells**2 - coefficients @ right) / own.sum()
    assert_same_parameters(written_out(update), written_out(expected))


def test_a_plain_step_is_not_misled_by_loose_tiles():
    rows, step = all_kinds_of_rows(TRUTH), EStep(Mixture.of(written_out(TRUTH), False), Sampler())
    np.testing.assert_allclose(step(pack(rows, loose=True)).second, step(pack(rows)).second)


def test_loose_tiles_are_full_however_the_holes_vary():
    rows = np.where(np.arange(500) < np.arange(1, 321)[:, None], np.nan, 1.0)
    assert pack(rows, loose=True).offsets.size == len(rows)


@pytest.mark.parametrize("draws_labels", [False, True])
@pytest.mark.parametrize("n_draws", [1, 2, 10])
def test_the_monte_carlo_steps_are_unbiased_and_as_noisy_as_their_draws(draws_labels, n_draws):
    rows, component = draw(TRUTH, 64, missing=0.7)[0], component_of(TRUTH)
    tiles = pack(rows, loose=True)

    def figures(statistics):
        latent, columns = statistics.latent, statistics.columns
        return np.concatenate(
            [each.ravel() for each in (latent.first, latent.second, columns.products, columns.crossed)]
        )

    steps = [component.e_step(TRUTH, Sampler(n_draws, draws_labels, np.uint64(key * 7919))) for key in range(600)]
    found = [step(tiles) for step in steps]
    drawn, exact = np.array(list(map(figures, found))), figures(component.e_step(TRUTH)(tiles))
    assert (np.abs(drawn.mean(axis=0) - exact) <= 4.5 * drawn.std(axis=0) / np.sqrt(len(drawn)) + 1e-9).all()
    if not draws_labels:
        shares = oracle.posteriors(rows, written_out(TRUTH))[:, 0] * ~np.isnan(rows).all(axis=1)
        variance = shares**2 @ factors_given(rows, TRUTH)[1][:, 0, 0, 0] / n_draws
        assert np.var([each.latent.first[0, 0] for each in found]) == pytest.approx(variance, rel=0.2)


def test_draws_have_the_conditional_distribution():
    row, whole = draw(TRUTH, 5, missing=0.7)[0][[3]], written_out(TRUTH)
    drawn = sample_missing(
        row.repeat(40_000, axis=0),
        np.arange(40_000, dtype=np.uint64),
        [component_of(TRUTH).mixture(TRUTH)],
        [np.uint64(1)],
    )[:, 0]
    (shares,), ((means,), (spreads,)) = oracle.posteriors(row, whole), oracle.conditionals(row, whole)
    gaps = means - shares @ means
    covariance = np.tensordot(shares, spreads, 1) + (gaps.T * shares) @ gaps
    np.testing.assert_allclose(drawn.mean(axis=0), shares @ means, atol=0.02 * np.sqrt(covariance.max()))
    np.testing.assert_allclose(np.cov(drawn.T), covariance, atol=0.03 * covariance.max())


def test_statistics_carried_to_other_parameters_gain_what_q_gains():
    """So the surrogate of anchored EM has the likelihood's slope."""
    rows, component = draw(TRUTH)[0], component_of(TRUTH)
    tiles, step, generator = pack(rows), component.e_step(TRUTH), np.random.default_rng(0)
    parts = {name: part for name, part in vars(TRUTH.factors).items() if isinstance(part, np.ndarray)}
    moved = {name: part + 1e-6 * generator.normal(size=part.shape) for name, part in parts.items()}
    near = component.e_step(replace(TRUTH, means=TRUTH.means + 1e-6, factors=replace(TRUTH.factors, **moved)))
    here, there = step(tiles), near(tiles)
    carried = component.carried(here, step, near)
    level = here.latent.log_likelihood
    assert carried.latent.log_likelihood - level == pytest.approx(there.latent.log_likelihood - level, rel=1e-3)
    np.testing.assert_allclose(carried.columns.squares, there.columns.squares, 1e-11)


def covariances_of(name, size, q, free):
    """Of the model's definition, from unconstrained numbers, which it takes from the iterator `free`."""

    def take(letter, *shape):
        count = {"I": 0, "E": 1, "V": size}[letter]
        values = np.array([next(free) for _ in range(count * int(np.prod(shape)))]).reshape(count, *shape)
        return np.broadcast_to(values if count else np.zeros(shape), (size, *shape))

    volumes, shapes, turns = take(name[0], 1), take(name[1], q), take(name[2], q, q)
    axes, variances = expm(turns - turns.mT), np.exp(volumes + shapes - shapes.mean(axis=1, keepdims=True))
    return axes * variances[:, None] @ axes.mT


@pytest.mark.parametrize(("size", "q"), [(1, 3), (2, 3), (3, 1), (3, 2), (3, 4), (4, 3), (6, 3)])
def test_the_parameter_counts_are_the_rank_of_the_jacobian(size, q):
    d = 2 * q + 2

    def mixture(name, numbers):
        free = iter(numbers)
        weights, means, centre, loadings, noise = (
            np.array([next(free) for _ in range(int(np.prod(shape)))]).reshape(shape)
            for shape in ((size,), (size, q), (d,), (d, q), (d,))
        )
        covariances = loadings @ covariances_of(name, size, q, free) @ loadings.T + np.diag(np.exp(noise))
        return np.concatenate([weights - weights.mean(), (centre + means @ loadings.T).ravel(), covariances.ravel()])

    point = 0.5 * np.random.default_rng(0).normal(size=size * (2 + 2 * q + q * q) + d * (q + 2))
    for name in (name for name in PLAIN_MODELS if len(name) == 3):
        jacobian = [mixture(name, point + step) - mixture(name, point - step) for step in 1e-5 * np.eye(len(point))]
        family = Family(general_twin(PLAIN_MODELS[name]), size, (CommonFactors(q, count=q),))
        assert family.n_parameters(d) == np.linalg.matrix_rank(np.array(jacobian) / 2e-5, 1e-7), name


@pytest.mark.parametrize("name", MODELS)
def test_the_covariances_come_to_the_maximum_over_every_basis(name):
    size, q, weights = 5, 2, np.array([0.1, 0.3, 0.2, 0.25, 0.15])
    samples = make_truth(size, 5, q, seed=3).covariances

    def loss(covariances):
        return weights @ (np.linalg.slogdet(covariances)[1] + np.linalg.solve(covariances, samples).trace(0, 1, 2))

    fitted, basis, losses = np.stack([np.eye(q)] * size), np.eye(q), []
    for _ in range(300):
        fitted, basis = fit_covariances(PLAIN_MODELS[name], weights, samples, fitted, basis)
        losses.append(loss(fitted))
    assert np.diff(losses).max() < 1e-12

    def of_numbers(numbers):
        axes = np.eye(q) + numbers[: q * q].reshape(q, q)
        return loss(axes @ covariances_of(name, size, q, iter(numbers[q * q :])) @ axes.T)

    starts = 0.3 * np.random.default_rng(0).normal(size=(2, q * q + size * (1 + q + q * q)))
    best = min((minimize(of_numbers, start) for start in starts), key=lambda found: found.fun)
    if name in ("EEV", "VEV"):  # their basis and their orientations trade off along a valley, which takes many steps
        assert -1e-6 < losses[-1] - best.fun < 0.25 * (losses[0] - best.fun)
    else:
        assert losses[-1] == pytest.approx(best.fun, abs=1e-5)
