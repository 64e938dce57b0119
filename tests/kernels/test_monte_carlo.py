"""One update has the law of the paper's, which builds the augmented data."""

from dataclasses import astuple

import numpy as np
import pytest
from scipy.stats import ks_2samp

from distmmcem.kernels.estep import EStep, Sampler
from distmmcem.kernels.packing import pack
from distmmcem.kernels.simd.streams import Purpose, stream_key
from distmmcem.kernels.workspace import Mixture
from tests import oracle
from tests.helpers import assert_same_parameters, draw, fit, make_data, make_mixture, start_at

REPLICATES = 3000


def flat(weights, means, covariances, diagonal):
    d = means.shape[1]
    j, k = np.diag_indices(d) if diagonal else np.tril_indices(d)
    return np.concatenate([weights, means.ravel(), covariances[:, j, k].ravel()])


def our_updates(X, start, method, n_draws, diagonal):
    tiles, mixture = pack(X, common=4), Mixture.of(start, diagonal)
    for seed in range(REPLICATES):
        found = EStep(mixture, Sampler(n_draws, method == "mmcem1", stream_key(seed, Purpose.E_STEP)))(tiles)
        shifts = found.first / found.weights[:, None]
        covariances = found.second / found.weights[:, None, None] - shifts[:, :, None] * shifts[:, None]
        yield flat(found.weights / found.n_rows, start.means + shifts, covariances, diagonal)


@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize("n_draws", [1, 2, 10])
@pytest.mark.parametrize("method", ["mmcem1", "mmcem2"])
def test_update_has_the_mean_and_spread_of_the_literal_augmentation(method, n_draws, diagonal):
    start = make_mixture(2, 4, separation=0.5, diagonal=diagonal)
    X, _ = draw(start, 50, missing=0.45)
    X = X[~np.isnan(X).all(axis=1)]
    augment, generator = getattr(oracle.Augmentation(X, start), method), np.random.default_rng(0)
    literal = np.array(
        [
            flat(*astuple(oracle.complete_data_update(*augment(n_draws, generator)))[:3], diagonal)
            for _ in range(REPLICATES)
        ]
    )
    ours = np.array(list(our_updates(X, start, method, n_draws, diagonal)))

    random = literal.std(axis=0) > 1e-12  # MMCEM2's weights are not
    np.testing.assert_allclose(ours[:, ~random], literal[:, ~random], rtol=1e-10)
    ours, literal = ours[:, random], literal[:, random]
    # Within 4.5 standard errors: the means, and all variances and covariances.
    centred = [each - each.mean(axis=0) for each in (ours, literal)]
    for first, second in [(ours, literal), [each[:, :, None] * each[:, None, :] for each in centred]]:
        error = np.sqrt((first.var(axis=0) + second.var(axis=0)) / REPLICATES)
        assert np.abs((first.mean(axis=0) - second.mean(axis=0)) / error).max() < 4.5
    assert ks_2samp(ours, literal).pvalue.min() > 1e-4


@pytest.mark.parametrize("method", ["mmcem1", "mmcem2"])
def test_many_draws_give_the_exact_step(method):
    X, truth = make_data(separation=1)
    exact = fit(X, **start_at(truth), method="exact", max_iter=1)
    assert_same_parameters(fit(X, **start_at(truth), method=method, n_draws=10**10, max_iter=1), exact, 1e-5)
    few = fit(X, **start_at(truth), method=method, max_iter=1)
    assert np.abs(few.means_ - exact.means_).max() > 1e-3


def test_only_mmcem1_is_random_on_complete_rows():
    X, truth = make_data(missing=0, separation=1)
    for method, differs in [("mmcem1", True), ("mmcem2", False)]:
        first, second = (fit(X, **start_at(truth), method=method, max_iter=1, random_state=seed) for seed in (0, 1))
        assert (first.weights_ != second.weights_).any() == differs
