"""The M-step of the Gaussians: statistics in, parameters out, and never a singular covariance.

`covariance` has the part that differs among the 14 models, and `family` adds the terms' own M-steps.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from distmmcem.common.arrays import Floats
from distmmcem.common.compiled import kernel
from distmmcem.model.covariance import CovarianceModel
from distmmcem.model.floor import FLOOR, Floor, differ, invertible, raise_to
from distmmcem.model.parameters import Parameters
from distmmcem.model.statistics import LEAST_WEIGHT, Moments, Statistics
from distmmcem.model.terms.base import Term


class Update(NamedTuple):
    parameters: Parameters
    degenerate: bool  # the floor, and not the data, decided something


def maximise(
    model: CovarianceModel,
    floor: Floor,
    previous: Parameters,
    statistics: Statistics,
    thorough: bool = True,
    terms: Sequence[Term] = (),
) -> Update:
    """Maximise the expected log-likelihood whose `statistics` the E-step found at `previous`, with any penalties.

    Unless `thorough`, the models with common axes only improve on `previous`, which is much quicker. So they do
    on singular samples, where the search would crawl.
    """
    sizes, n_gaussians = statistics.sizes, len(previous.means)
    scaled = np.maximum(statistics.scales[:, 0], LEAST_WEIGHT**2) if len(statistics.scales) else sizes[:n_gaussians]
    moments = Moments(scaled, sizes[:n_gaussians], statistics.first, statistics.second)
    for term in terms:
        moments = term.regularise(moments, previous, floor)
    means, samples, least = np.array(previous.means), np.array(moments.second), np.empty(previous.means.shape)
    first = np.array(moments.first)
    _centre(moments.sizes, moments.divisors, first, floor.variances, model.diagonal, means, samples, least)

    smallest, nothing = min(statistics.weights[:n_gaussians].tolist()), LEAST_WEIGHT * statistics.n_rows
    if smallest < nothing:  # an emptied component stays as it was, unless a prior speaks for it
        samples = np.where((moments.divisors <= nothing)[:, None, None], previous.covariances, samples)
    weights = moments.divisors / np.add.reduce(moments.divisors)
    covariances, held = _fit_covariances(model, weights, samples, least, previous.covariances, thorough)
    return Update(Parameters(sizes / np.add.reduce(sizes), means, covariances), held or smallest < floor.size)


def _fit_covariances(
    model: CovarianceModel, weights: Floats, samples: Floats, least: Floats, previous: Floats, thorough: bool
) -> tuple[Floats, bool]:
    """The model's covariances, and whether the floor holds them up.

    The floor is applied to the sample covariances, so the result still obeys the model. A singular one does no
    harm to a model that pools it with others, so the test is whether a higher floor would change the result.
    """
    raised = raise_to(samples, least)
    fitted = model.maximise(weights, raised, previous, thorough and raised is samples)
    covariances = invertible(fitted)
    if covariances is not fitted or raised is samples:
        return covariances, covariances is not fitted
    on_higher_floor = invertible(model.maximise(weights, raise_to(samples, 4 * least), covariances, False))
    return covariances, differ(covariances, on_higher_floor)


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

    Only a prior or heavy tails make the covariances' `divisors` differ from the `sizes`.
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
