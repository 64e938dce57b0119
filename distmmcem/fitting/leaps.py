"""Acceleration of exact EM by squared extrapolation (SQUAREM; Varadhan and Roland, 2008).

Three successive iterates p0, p1, p2 give a step r = p1 - p0 and a bend v = p2 - 2 p1 + p0. If EM is closing in
on its limit at the rate 1 - 1/a, then a = |r| / |v| and the limit is p0 + 2 a r + a^2 v.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from distmmcem.arrays import Floats
from distmmcem.model.dense import all_exceed
from distmmcem.model.family import Family
from distmmcem.model.mstep import Floor, Update, maximise
from distmmcem.model.values import Parameters, Statistics

LEAST_STRIDE = 2.0  # where EM is faster than this, it is left alone


def leap(
    trail: tuple[Parameters, Parameters, Parameters], reach: float, family: Family, floor: Floor
) -> tuple[Update, float] | None:
    """Parameters of the `family` further along the `trail`, and the stride a, which is at most `reach`."""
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
        covariances = ahead[:, 1 + n_columns : 1 + n_columns + n_columns**2].reshape(n_components, n_columns, n_columns)
        # No weight or variance may fall to under a tenth: collapse is for EM to find, not for a guess.
        zeros = np.zeros(means.shape)
        if (weights > 0.1 * trail[2].weights).all() and all_exceed(covariances - 0.1 * trail[2].covariances, zeros):
            # An M-step on these covariances takes them to the nearest ones that obey the model.
            statistics = Statistics(1.0, 0.0, 0.0, weights, zeros, covariances * weights[:, None, None])
            previous = Parameters(weights, means, trail[2].covariances)
            update = maximise(family.covariance, Floor(floor.variances, 0.0), previous, statistics, thorough=False)
            return update._replace(parameters=_with_proportions(update.parameters, trail, stride, family)), stride
        stride /= 2
    return None


def _with_proportions(gaussians: Parameters, trail: Sequence[Parameters], stride: float, family: Family) -> Parameters:
    """The weights and rates ahead. That of the noise, and any rate, may well be heading for an end of its range."""

    def ahead(first: Any, second: Any, third: Any) -> Floats:
        guess = first + 2 * stride * (second - first) + stride**2 * (third - 2 * second + first)
        within: Floats = np.minimum(np.maximum(guess, 0.1 * third), 1 - 0.1 * (1 - third))
        return within

    rates = ahead(*(each.all_rates for each in trail)) if family.models_holes else None
    sizes = gaussians.weights if family.box is None else ahead(*(each.all_weights for each in trail))
    return family.with_sizes(gaussians, sizes, rates)


def _flat(parameters: Parameters) -> Floats:
    """A row for each Gaussian."""
    covariances = parameters.covariances.reshape(len(parameters.weights), -1)
    rates = [] if parameters.missing_rates is None else [parameters.missing_rates]
    return np.concatenate([parameters.weights[:, None], parameters.means, covariances, *rates], axis=1)


def _units(parameters: Parameters) -> Floats:
    """Roughly each parameter's standard error for one row, so that the columns' units do not matter."""
    spreads = np.sqrt(parameters.covariances.diagonal(0, 1, 2))
    rates = None if parameters.missing_rates is None else np.full(spreads.shape, 0.5)
    scales = Parameters(parameters.weights, spreads, spreads[:, :, None] * spreads[:, None, :], rates)
    units: Floats = _flat(scales) / np.sqrt(parameters.weights)[:, None]
    return units
