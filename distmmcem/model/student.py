"""Student's t as a Gaussian whose covariance is divided by a weight u, gamma with shape and rate nu / 2.

Given o values at the squared distance delta, u has the mean (nu + o) / (nu + delta) (Peel and McLachlan, 2000).
"""

import numpy as np
from scipy.special import digamma, gammaln, polygamma

from distmmcem.common.arrays import Floats

FEWEST, MOST = 2.1, 10_000.0
"""Degrees of freedom. At 2 there is no variance, and above the most no table tells a t from a Gaussian."""
FIRST = 8.0
"""Of a start."""


def log_constants(freedom: Floats, counts: Floats) -> Floats:
    """Of the density in `counts` dimensions, less the Gaussian's."""
    return np.asarray(gammaln((freedom + counts) / 2) - gammaln(freedom / 2) - counts / 2 * np.log(freedom / 2))


def weights_log_likelihood(freedom: Floats | float, counts: Floats | float, gaps: Floats | float) -> float:
    """The weights' part of EM's Q, for so many of them with these sums of E[log u] - E[u]."""
    half = np.asarray(freedom) / 2
    return float(np.sum(counts * (half * np.log(half) - gammaln(half)) + half * gaps))


def mean_gap(freedom: Floats) -> Floats:
    """E[log u] - E[u]."""
    return np.asarray(digamma(freedom / 2) - np.log(freedom / 2) - 1)


def fitted_freedom(mean_gaps: Floats) -> Floats:
    """Where their part of Q is largest: log(nu / 2) - digamma(nu / 2) = -1 - mean gap, by Newton in 1 / nu."""
    wanted = np.maximum(-1 - mean_gaps, 0.5 / MOST)
    inverse = 2 * wanted  # of nu / 2
    for _ in range(4):
        slope = polygamma(1, 1 / inverse) / inverse**2 - 1 / inverse
        inverse = inverse + (wanted + np.log(inverse) + digamma(1 / inverse)) / slope
    return np.asarray(np.clip(2 / inverse, FEWEST, MOST))
