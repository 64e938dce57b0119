"""Rows that are mostly missing are worked on from the observed side."""

from functools import reduce
from operator import add

import numpy as np
import pytest
from scipy.special import logsumexp, softmax

from distmmcem.analysis import notes
from distmmcem.kernels import workspace
from distmmcem.kernels.estep import EStep, Sampler
from distmmcem.kernels.imputations import sample_missing
from distmmcem.kernels.outputs import describe_rows
from distmmcem.kernels.packing import pack
from distmmcem.kernels.sparse import choice
from distmmcem.kernels.sparse.choice import Task, split_tiles
from distmmcem.kernels.workspace import Mixture
from distmmcem.model.parameters import Parameters
from distmmcem.model.terms.base import LogDensity
from tests import oracle
from tests.helpers import assert_same_parameters, draw, fit, make_mixture, parameters_of, start_at
from tests.kernels.test_exact_step import NEVER, update


def make_rows(truth, n_rows=240):
    """With every share of missing cells, two common sparse patterns, and empty rows."""
    complete, labels = draw(truth, n_rows, 0)
    generator = np.random.default_rng(1)
    holes = generator.random(complete.shape) < generator.random((n_rows, 1)) ** 0.3
    holes[:40], holes[40:75], holes[75:78] = np.arange(holes.shape[1]) % 5 > 0, np.arange(holes.shape[1]) > 2, True
    return np.where(holes, np.nan, complete), labels


def flat(statistics):
    return np.concatenate([statistics.weights, statistics.first, statistics.second], axis=None)


def nearly_singular(smallest, n_columns=36):
    """In one component, column 2 is all but the sum of the first two, and the last all but that of the others."""
    truth = make_mixture(2, n_columns, separation=0.2)
    roots = np.linalg.cholesky(truth.covariances)
    for j in (2, n_columns - 1):
        roots[0, j] = roots[0, :j].sum(axis=0) / np.sqrt(j)
        roots[0, j, j] = np.sqrt(smallest)
    return Parameters(truth.weights, truth.means, roots @ roots.mT)


@pytest.mark.parametrize(("n_columns", "common", "one_factor"), [(21, 8, False), (40, 8, True), (70, NEVER, False)])
def test_the_exact_step_and_the_outputs_equal_the_oracle(n_columns, common, one_factor, monkeypatch):
    if one_factor:
        monkeypatch.setattr(workspace, "_MAX_ROOT_BYTES", 0)
    truth = make_mixture(3, n_columns, separation=0.3)
    (X, _), mixture = make_rows(truth), Mixture.of(truth, False)
    weights = np.random.default_rng(0).integers(0, 4, len(X)) * 0.7
    tiles = pack(X, weights, common=common)
    assert all(len(view.chosen) for view in split_tiles(tiles, mixture, Task.EXACT)[:2])
    statistics = EStep(mixture, Sampler())(tiles)
    assert_same_parameters(update(statistics, truth), oracle.exact_update(X, truth, weights), 1e-11)
    assert statistics.log_likelihood == pytest.approx(weights @ oracle.log_density(X, truth), rel=1e-12)
    assert statistics.n_rows == pytest.approx(weights @ ~np.isnan(X).all(axis=1), rel=1e-13)

    X = np.vstack([X, *[X[:1]] * 2 * n_columns])  # a common pattern
    outputs = describe_rows(X, mixture, posteriors=True, fill=True, deviations=True)
    expected = oracle.log_density(X, truth), oracle.posteriors(X, truth), *oracle.imputation(X, truth)
    for found, wanted in zip(outputs, expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-10, atol=1e-12)
    np.testing.assert_array_equal(describe_rows(X, mixture, fill=True).filled, outputs.filled)


@pytest.mark.parametrize("missingness", ["ignorable", "mnarzj"])
@pytest.mark.filterwarnings("ignore::distmmcem.DataWarning")
def test_with_noise_labels_and_modelled_holes(missingness, monkeypatch):
    truth = make_mixture(2, 20, separation=0.4)
    X, labels = make_rows(truth, 400)
    labels, weights = np.where(np.arange(len(X)) % 4, -1, labels), 1.0 + np.arange(len(X)) % 3
    options = {"method": "exact", "noise": True, "missingness": missingness, "resolution": None, **start_at(truth)}
    first, second = (fit(X, labels=labels, sample_weight=weights, max_iter=n, **options) for n in (1, 2))
    expected = oracle.extended_update(X, parameters_of(first), weights, labels, missingness)
    assert_same_parameters(second, expected, 1e-9)
    joint = oracle.extended_log_joint(X, expected, weights)
    np.testing.assert_allclose(second.predict_proba(X), softmax(joint, axis=1), atol=1e-9)
    np.testing.assert_allclose(second.score_samples(X), logsumexp(joint, axis=1), atol=1e-9)
    filled = second.impute(X, labels=labels, return_std=True)
    monkeypatch.setattr(choice, "_LEAST_WORK", np.inf)
    np.testing.assert_allclose(filled, second.impute(X, labels=labels, return_std=True), atol=1e-10)


@pytest.mark.parametrize("smallest", [1e-4, 1e-6, 1e-10])
def test_an_ill_conditioned_component_loses_nothing(smallest, monkeypatch):
    truth = nearly_singular(smallest)
    (X, _), mixture = make_rows(truth), Mixture.of(truth, False)
    found = update(EStep(mixture, Sampler())(pack(X, common=8)), truth)
    monkeypatch.setattr(choice, "_LEAST_WORK", np.inf)
    expected = update(EStep(mixture, Sampler())(pack(X, common=1)), truth)  # by Cholesky factors alone
    assert_same_parameters(found, expected, 1e-9)
    thinnest = [np.linalg.eigvalsh(each.covariances[0])[:2] for each in (found, expected)]
    np.testing.assert_allclose(*thinnest, rtol=1e-4)


@pytest.mark.parametrize(("n_draws", "draws_labels"), [(1, False), (4, False), (5, True), (45, False), (90, True)])
def test_kriged_draws_have_the_law_of_the_literal_ones(n_draws, draws_labels):
    """Each moment has the mean of the exact step, and the variance of the augmentation."""
    truth, n_replicates = make_mixture(2, 37, separation=0.2), 400
    X = np.where(np.arange(37) % [[12], [10]], np.nan, draw(truth, 2, 0)[0])
    tiles, mixture = pack(X), Mixture.of(truth, False)
    assert not len(split_tiles(tiles, mixture, Task.MONTE_CARLO)[0].chosen)
    samplers = [Sampler(n_draws, draws_labels, np.uint64(7919 * key)) for key in range(n_replicates)]
    ours = np.array([flat(EStep(mixture, sampler)(tiles)) for sampler in samplers])

    augmentation, generator, literal = oracle.Augmentation(X, truth), np.random.default_rng(0), []
    for _ in range(n_replicates):
        rows, z = (augmentation.mmcem1 if draws_labels else augmentation.mmcem2)(n_draws, generator)
        deviations = rows - truth.means[:, None]
        weighted = z.T[..., None] * deviations
        literal.append(np.concatenate([z.sum(axis=0), weighted.sum(axis=1), weighted.mT @ deviations], axis=None))
    exact, spread = flat(EStep(mixture, Sampler())(tiles)), np.std(literal, axis=0)
    assert (np.abs(ours.mean(axis=0) - exact) <= 5 * spread / np.sqrt(n_replicates) + 1e-12).all()
    ratios = ours.std(axis=0)[spread > 1e-9] / spread[spread > 1e-9]
    assert np.abs(np.log(ratios)).max() < 0.45
    assert ratios.mean() == pytest.approx(1, abs=0.02)


def test_very_many_draws_give_the_exact_step_of_an_ill_conditioned_component():
    truth = nearly_singular(1e-8, 50)
    tiles, mixture = pack(make_rows(truth)[0]), Mixture.of(truth, False)
    drawn, exact = (update(EStep(mixture, each)(tiles), truth) for each in (Sampler(10**12), Sampler()))
    assert_same_parameters(drawn, exact, 1e-5)


@pytest.mark.parametrize("sampler", [Sampler(3, False, np.uint64(1)), Sampler(10, True, np.uint64(2)), Sampler(99)])
def test_draws_depend_neither_on_the_tiles_nor_on_the_blocks(sampler, monkeypatch):
    truth = make_mixture(2, 50, separation=0.2)
    (X, _), mixture = make_rows(truth), Mixture.of(truth, False)
    step, keys = EStep(mixture, sampler), [np.uint64(5), np.uint64(6)]
    streams = np.arange(len(X), dtype=np.uint64)
    whole, imputations = step(pack(X, common=8)), sample_missing(X, streams, [mixture], keys)
    monkeypatch.setattr(workspace, "_MAX_ROOT_BYTES", 0)
    firsts = range(0, len(X), 7)
    parts = reduce(add, (step(pack(X[first : first + 7], first_row=first)) for first in firsts))
    np.testing.assert_allclose(flat(parts), flat(whole), atol=1e-10)
    parts = np.vstack(
        [sample_missing(X[first : first + 7], streams[first : first + 7], [mixture], keys) for first in firsts]
    )
    np.testing.assert_allclose(parts, imputations, atol=1e-11)


def test_sampled_imputations_have_the_conditional_law():
    truth, n_copies = make_mixture(2, 24, separation=0.4), 20_000
    row = np.where(np.arange(24) % 6, np.nan, truth.means.mean(axis=0))
    keys = [np.uint64(1), np.uint64(2)]
    drawn = sample_missing(
        np.tile(row, (n_copies // 2, 1)), np.arange(n_copies // 2, dtype=np.uint64), [Mixture.of(truth, False)], keys
    ).reshape(n_copies, -1)
    np.testing.assert_array_equal(drawn[:, ::6], np.tile(row[::6], (n_copies, 1)))
    (resp,), ((completed,), (spreads,)) = oracle.posteriors(row[None], truth), oracle.conditionals(row[None], truth)
    gaps = completed - resp @ completed
    np.testing.assert_allclose(drawn.mean(axis=0), resp @ completed, atol=0.04)
    np.testing.assert_allclose(np.cov(drawn.T), np.tensordot(resp, spreads, 1) + resp * gaps.T @ gaps, atol=0.07)

    noisy = Parameters(np.array([1e-9, 1e-9, 1]), truth.means, truth.covariances)
    mixture = Mixture.of(noisy, False, LogDensity(box=np.outer([10, 16], np.ones(24))))
    drawn = sample_missing(np.tile(row, (500, 1)), np.arange(500, dtype=np.uint64), [mixture], keys)[..., np.isnan(row)]
    np.testing.assert_allclose(np.quantile(drawn, [0, 0.25, 0.5, 1]), [10, 11.5, 13, 16], atol=0.1)


def test_a_note_tells_of_the_exact_method_where_draws_are_costly(monkeypatch):
    def is_noted(missing=0.85, **options):
        truth = make_mixture(2, 40)
        model = fit(draw(truth, 2000, missing)[0], **start_at(truth), max_iter=1, resolution=None, **options)
        return any("method='exact'" in note for note in model.notes_)

    assert not is_noted()
    monkeypatch.setattr(notes, "_LONG_PASS", 1e6)
    assert is_noted()
    assert not any(is_noted(**each) for each in ({"missing": 0.2}, {"method": "exact"}, {"covariance_type": "VVI"}))
