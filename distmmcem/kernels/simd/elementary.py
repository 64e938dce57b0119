"""exp, log and a point on the unit circle, on lanes. LLVM would call the C library once per lane."""

import math

import numpy as np

from distmmcem.common.compiled import step
from distmmcem.kernels.simd.lanes import LaneArray, Lanes, as_bits, as_float, polynomial, repeated, where

# Taylor series, cut where the next term is below round-off on the reduced range.
_EXP = tuple(1 / math.factorial(k) for k in range(13))
_ATANH = tuple(2 / (2 * k + 1) for k in range(10))
_SIN = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(10))
_COS = tuple((-1) ** k / math.factorial(2 * k) for k in range(10))

_LOG_2 = math.log(2)
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_ONE, _ROOT_HALF, _TWO_TO_52 = np.array([1.0, math.sqrt(0.5), 2.0**52]).view(np.uint64)

NEGLIGIBLE = -300.0
"""exp is 0 below this, which keeps slow subnormal numbers out of the sums that follow."""


@step
def exp(x: Lanes) -> Lanes:
    """exp(x) for x <= 0, as 2^k exp(r) with |r| <= log(2) / 2."""
    rounded = x * (1 / _LOG_2) + _ROUNDER
    reduced = x - (rounded - _ROUNDER) * _LOG_2
    result = as_float(as_bits(polynomial(reduced, _EXP)) + (as_bits(rounded) << 52))
    return where(x > NEGLIGIBLE, result, 0.0)


@step
def log(x: Lanes) -> Lanes:
    """log(x) for positive normal x = 2^k f, as k log(2) + 2 atanh((f - 1) / (f + 1)) with f near 1."""
    k, fraction = _split(x)
    ratio = (fraction - 1.0) / (fraction + 1.0)
    return k * _LOG_2 + ratio * polynomial(ratio * ratio, _ATANH)


@step
def log_of_diagonal(matrix: LaneArray, size: int) -> Lanes:
    """The log of the product of the diagonal. The powers of 2 are kept apart, so that it cannot overflow."""
    powers, product = repeated(0.0), repeated(1.0)
    for j in range(size):
        k, product = _split(product * matrix[j, j])
        powers += k
    return powers * _LOG_2 + log(product)


@step
def _split(x: Lanes) -> tuple[Lanes, Lanes]:
    """k and f, where x = 2^k f and f is within a factor of sqrt(2) of 1."""
    biased_k = (as_bits(x) + (_ONE - _ROOT_HALF)) >> 52
    return as_float(biased_k | _TWO_TO_52) - (2.0**52 + 1023), as_float(as_bits(x) - (biased_k << 52) + _ONE)


@step
def on_circle(turn: Lanes) -> tuple[Lanes, Lanes]:
    """The cosine and sine of 2 pi (turn - 1/2) for turn in [0, 1], from those of half the angle."""
    half = (turn - 0.5) * math.pi
    sine = half * polynomial(half * half, _SIN)
    cosine = polynomial(half * half, _COS)
    return 1.0 - 2.0 * sine * sine, 2.0 * sine * cosine
