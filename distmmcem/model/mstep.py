"""The M-step: statistics in, parameters out, and never a singular covariance."""

from dataclasses import dataclass

import numpy as np

from distmmcem.arrays import Floats
from distmmcem.model.covariance import CovarianceModel
from distmmcem.model.values import Parameters, Statistics

FLOOR = 1e-10
"""The least variance in any direction, relative to the data's spread and to the component's own variances."""
_ROUND_OFF = 1e-14
_LEAST_WEIGHT = 1e-100


@dataclass(frozen=True, eq=False)
class Floor:
    """What counts as collapsed or empty, in the units of the data."""

    variances: Floats  # (d,)
    size: float


@dataclass(frozen=True, eq=False)
class Update:
    parameters: Parameters
    degenerate: bool  # the floor, and not the data, decided something


def maximise(model: CovarianceModel, floor: Floor, previous: Parameters, statistics: Statistics) -> Update:
    """Maximise the expected log-likelihood whose `statistics` the E-step found at `previous`."""
    sizes = np.maximum(statistics.weights, _LEAST_WEIGHT * statistics.n_rows)
    shifts = statistics.first / sizes[:, None]
    samples = statistics.second / sizes[:, None, None] - shifts[:, :, None] * shifts[:, None, :]
    if model.diagonal:
        samples *= np.eye(samples.shape[1])
    emptied = sizes > statistics.weights
    samples[emptied] = previous.covariances[emptied]

    means = previous.means + shifts
    # Beyond the floor: a variance is known no better than the squared shift that was subtracted from it, or
    # than the spacing of floats at the mean.
    least = np.maximum(floor.variances, np.maximum(_ROUND_OFF * shifts**2, (1e-15 * means) ** 2))
    covariances, held = _fit_above(model, sizes, samples, previous.covariances, least)
    degenerate = held or bool(sizes.min() < floor.size)
    return Update(Parameters(sizes / sizes.sum(), means, covariances), degenerate)


def _fit_above(
    model: CovarianceModel, sizes: Floats, samples: Floats, previous: Floats, least: Floats
) -> tuple[Floats, bool]:
    """The model's covariances, and whether the floor holds any of them up.

    The floor is applied to the sample covariances, so the result still obeys the model. A singular sample
    covariance does no harm to a model that pools it with others, so the test is whether a higher floor would
    change the result.
    """
    least = np.maximum(least, FLOOR * _diagonals(samples))
    raised = _raise_to(samples, least)
    covariances = model.maximise(sizes, raised, previous)
    held = raised is not samples and _differ(
        covariances, model.maximise(sizes, _raise_to(samples, 4 * least), covariances)
    )
    # Pooled eigenvalues on a component's own axes can be singular to working precision all the same.
    sound = _invertible(covariances)
    return sound, held or sound is not covariances


def _raise_to(matrices: Floats, least: Floats) -> Floats:
    """The nearest matrices, in likelihood, that are at least diag(least); `matrices` itself if all are."""
    roots = np.sqrt(least)
    scales = roots[:, :, None] * roots[:, None, :]
    scaled = matrices / scales
    if positive_definite(scaled - np.eye(least.shape[1])):
        return matrices
    values, vectors = np.linalg.eigh(scaled)
    lift = (vectors * np.maximum(1 - values, 0)[:, None, :]) @ vectors.mT
    raised: Floats = matrices + 0.5 * (lift + lift.mT) * scales
    return raised


def positive_definite(matrices: Floats) -> bool:
    try:
        np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return False
    return True


def _differ(first: Floats, second: Floats) -> bool:
    """Whether some variance, given the columns before it, differs by more than 2%."""
    before, after = (np.linalg.cholesky(_invertible(each)).diagonal(0, 1, 2) for each in (first, second))
    return bool((np.abs(np.log(before / after)) > 0.01).any())


def _invertible(covariances: Floats) -> Floats:
    return _raise_to(covariances, 0.01 * FLOOR * _diagonals(covariances))


def _diagonals(matrices: Floats) -> Floats:
    return np.diagonal(matrices, axis1=1, axis2=2)
