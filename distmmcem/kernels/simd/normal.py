"""The standard normal distribution on lanes, far into its tails.

The two polynomials interpolate SciPy's functions at Chebyshev points, to about 1e-13 and 1e-9.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from distmmcem.common.arrays import Floats
from distmmcem.common.compiled import subroutine
from distmmcem.kernels.simd.elementary import exp, log
from distmmcem.kernels.simd.lanes import Lanes, absolute, any_lane, polynomial, sqrt, where

_LOG_ROOT_2_PI = 0.5 * math.log(2 * math.pi)
_KNEE = 5.0
_LOG_ROOTS = 0.15, 7.0  # the range of log sqrt(-2 log p) for p from 1/2 to exp(-600,000)
_MIDDLE, _HALF = sum(_LOG_ROOTS) / 2, (_LOG_ROOTS[1] - _LOG_ROOTS[0]) / 2


def _interpolating(function: Callable[[Floats], Floats], degree: int) -> tuple[float, ...]:
    points = chebyshev.chebpts1(degree + 1)
    return tuple(chebyshev.cheb2poly(chebyshev.chebfit(points, function(points), degree)).tolist())


def _mills_ratio(y: Floats) -> Floats:
    """Times x + KNEE, at y = (x - KNEE) / (x + KNEE)."""
    x = _KNEE * (1 + y) / (1 - y)
    return np.asarray((x + _KNEE) * math.sqrt(math.pi / 2) * special.erfcx(x / math.sqrt(2)))


def _quantile_ratio(y: Floats) -> Floats:
    root = np.exp(_MIDDLE + _HALF * y)
    return np.asarray(-special.ndtri_exp(-0.5 * root**2) / root)


_MILLS, _QUANTILE = _interpolating(_mills_ratio, 20), _interpolating(_quantile_ratio, 22)


@subroutine
def below(bound: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """log P(Z < bound), P(Z > bound), and -E(Z | Z < bound)."""
    x = absolute(bound)
    x = where(x < 1e100, x, 1e100)
    reciprocal = 1.0 / (x + _KNEE)
    ratio, log_density = polynomial((x - _KNEE) * reciprocal, _MILLS) * reciprocal, -0.5 * x * x - _LOG_ROOT_2_PI
    density, low = exp(log_density), bound < 0.0
    tail = density * ratio
    scaled = where(low, ratio, 1.0 - tail)
    return log(scaled) + where(low, log_density, 0.0), where(low, 1.0 - tail, tail), where(low, 1.0, density) / scaled


@subroutine
def quantile(log_lower: Lanes, upper: Lanes) -> Lanes:
    """The z with these log P(Z < z) and P(Z > z), of which the smaller is the more accurate."""
    high = upper < 0.5
    root = sqrt(-2.0 * (where(high, log(upper), log_lower) if any_lane(high) else log_lower))
    y = (log(root) - _MIDDLE) * (1 / _HALF)
    return where(high, 1.0, -1.0) * root * polynomial(where(y < 1.0, y, 1.0), _QUANTILE)
