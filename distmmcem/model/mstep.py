"""The M-step of the Gaussians: statistics in, parameters out, and never a singular covariance."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distmmcem.arrays import Floats
from distmmcem.compiled import kernel
from distmmcem.model.covariance import CovarianceModel
from distmmcem.model.dense import all_exceed, invert_all
from distmmcem.model.prior import Penalty
from distmmcem.model.values import Parameters, Statistics

FLOOR = 1e-10
"""The least variance in any direction, relative to the data's spread and to the component's own variances."""
LEAST_WEIGHT = 1e-100


@dataclass(frozen=True, eq=False)
class Floor:
    """What counts as collapsed or empty, in the units of the data."""

    variances: Floats  # (d,)
    size: float


class Update(NamedTuple):
    parameters: Parameters
    degenerate: bool  # the floor, and not the data, decided something


def maximise(
    model: CovarianceModel,
    floor: Floor,
    previous: Parameters,
    statistics: Statistics,
    thorough: bool = True,
    penalty: Penalty | None = None,
) -> Update:
    """Maximise the expected log-likelihood whose `statistics` the E-step found at `previous`.

    Unless `thorough`, the models with common axes only improve on `previous`, which is much quicker. So they do
    on singular samples, where the search would crawl.
    """
    found = statistics.weights[: len(previous.means)]
    sizes = for_means = for_samples = np.maximum(found, LEAST_WEIGHT * statistics.n_rows)
    means, first, samples = np.array(previous.means), np.array(statistics.first), np.array(statistics.second)
    if penalty is not None:
        more_first, more_second = penalty.moments(means)
        first, samples = first + more_first, samples + more_second
        for_means, for_samples = sizes + penalty.shrinkage, np.maximum(sizes + penalty.count, floor.size)
    least = np.empty(means.shape)
    _centre(for_means, for_samples, first, floor.variances, model.diagonal, means, samples, least)
    smallest = min(found.tolist())
    if smallest < LEAST_WEIGHT * statistics.n_rows and penalty is None:  # an emptied component stays as it was
        samples = np.where((sizes > found)[:, None, None], previous.covariances, samples)

    # The floor is applied to the sample covariances, so the result still obeys the model. A singular sample
    # covariance does no harm to a model that pools it with others, so the test for "held up by the floor" is
    # whether a higher floor would change the result.
    weights = for_samples / np.add.reduce(for_samples)
    raised = _raise_to(samples, least)
    fitted = model.maximise(weights, raised, previous.covariances, thorough and raised is samples)
    covariances = _invertible(fitted)
    held = covariances is not fitted or (
        raised is not samples
        and _differ(
            covariances, _invertible(model.maximise(weights, _raise_to(samples, 4 * least), covariances, False))
        )
    )
    proportions = weights if penalty is None else sizes / np.add.reduce(sizes)
    return Update(Parameters(proportions, means, covariances), held or smallest < floor.size)


@kernel
def _centre(
    sizes: Floats,
    divisors: Floats,
    first: Floats,
    floor: Floats,
    diagonal: bool,
    means: Floats,
    samples: Floats,
    least: Floats,
) -> None:
    """Turn the old `means` into the new, second moments into sample covariances, and find their floors.

    Only a prior makes the covariances' `divisors` differ from the `sizes`.
    """
    n_components, n_columns = means.shape
    for g in range(n_components):
        for j in range(n_columns):
            shift = first[g, j] / sizes[g]
            means[g, j] += shift
            for k in range(j + 1):
                entry = (samples[g, j, k] - shift * first[g, k]) / divisors[g]
                samples[g, j, k] = samples[g, k, j] = 0.0 if diagonal and k < j else entry
            # A variance is known no better than the squared shift that was taken from it, or than the
            # spacing of floats at the mean.
            round_off = max(1e-14 * shift * first[g, j] / divisors[g], (1e-15 * means[g, j]) ** 2)
            least[g, j] = max(floor[j], FLOOR * samples[g, j, j], round_off)


def _raise_to(matrices: Floats, least: Floats) -> Floats:
    """The nearest matrices, in likelihood, that are at least diag(least); `matrices` itself if all are."""
    if all_exceed(matrices, least):
        return matrices
    roots = np.sqrt(least)
    scales = roots[:, :, None] * roots[:, None, :]
    values, vectors = np.linalg.eigh(matrices / scales)
    lift = (vectors * np.maximum(1 - values, 0)[:, None, :]) @ vectors.mT
    raised: Floats = matrices + 0.5 * (lift + lift.mT) * scales
    return raised


def _invertible(covariances: Floats) -> Floats:
    """Pooled eigenvalues on a component's own axes can be singular to working precision despite the floor."""
    return _raise_to(covariances, 0.01 * FLOOR * covariances.diagonal(0, 1, 2))


def _differ(first: Floats, second: Floats) -> bool:
    """Whether some variance, given the other columns, differs by more than 2%."""
    before, after = (invert_all(each)[0].diagonal(0, 1, 2) for each in (first, second))
    return bool((np.abs(np.log(before / after)) > 0.02).any())
