"""Acceleration of exact EM by squared extrapolation (SQUAREM; Varadhan and Roland, 2008).

Three successive iterates p0, p1, p2 give a step r = p1 - p0 and a bend v = p2 - 2 p1 + p0. If EM is closing in
on its limit at the rate 1 - 1/a, then a = |r| / |v| and the limit is p0 + 2 a r + a^2 v.
"""

import math

import numpy as np

from distmmcem.arrays import Floats
from distmmcem.model.covariance import CovarianceModel
from distmmcem.model.dense import all_exceed
from distmmcem.model.mstep import Floor, Update, maximise
from distmmcem.model.values import Parameters, Statistics

LEAST_STRIDE = 2.0  # where EM is faster than this, it is left alone


def leap(
    trail: tuple[Parameters, Parameters, Parameters], reach: float, model: CovarianceModel, floor: Floor
) -> tuple[Update, float] | None:
    """Parameters of `model` further along the `trail`, and the stride a, which is at most `reach`."""
    first, second, third = map(_flat, trail)
    step, bend = second - first, third - 2 * second + first
    units = _units(trail[1])
    step_size, bend_size = (float(np.square(each / units).sum()) for each in (step, bend))
    if not step_size >= LEAST_STRIDE**2 * bend_size or bend_size == 0:
        return None
    # A power of the square root of 2: were it to follow round-off, later leaps would magnify the difference.
    stride = min(reach, 2 ** (math.floor(math.log2(step_size / bend_size)) / 2))

    n_components, n_columns = trail[0].means.shape
    while stride >= LEAST_STRIDE:
        ahead = first + 2 * stride * step + stride**2 * bend
        weights, means = ahead[:, 0], ahead[:, 1 : 1 + n_columns]
        covariances = ahead[:, 1 + n_columns :].reshape(n_components, n_columns, n_columns)
        # No weight or variance may fall to under a tenth: collapse is for EM to find, not for a guess.
        zeros = np.zeros(means.shape)
        if (weights > 0.1 * trail[2].weights).all() and all_exceed(covariances - 0.1 * trail[2].covariances, zeros):
            # An M-step on these covariances takes them to the nearest ones that obey the model.
            statistics = Statistics(1.0, 0.0, 0.0, weights, zeros, covariances * weights[:, None, None])
            previous = Parameters(weights, means, trail[2].covariances)
            return maximise(model, Floor(floor.variances, 0.0), previous, statistics, thorough=False), stride
        stride /= 2
    return None


def _flat(parameters: Parameters) -> Floats:
    """A row for each component."""
    covariances = parameters.covariances.reshape(len(parameters.weights), -1)
    return np.concatenate([parameters.weights[:, None], parameters.means, covariances], axis=1)


def _units(parameters: Parameters) -> Floats:
    """Roughly each parameter's standard error for one row, so that the columns' units do not matter."""
    spreads = np.sqrt(parameters.covariances.diagonal(0, 1, 2))
    scales = Parameters(parameters.weights, spreads, spreads[:, :, None] * spreads[:, None, :])
    units: Floats = _flat(scales) / np.sqrt(parameters.weights)[:, None]
    return units
