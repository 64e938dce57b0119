"""Conditioning when the rows of a tile share their pattern.

With the observed columns (o) before the missing ones (m), let L be the Cholesky factor of the covariance.
Then u = L_oo^-1 (x_o - mean_o) is standard normal, the missing part has mean mean_m + L_mo u, and L_mm is the
Cholesky factor of its covariance.
"""

import math

import numpy as np

from distmmcem.common.arrays import Floats
from distmmcem.common.compiled import step
from distmmcem.kernels.simd.lanes import Lanes, lanes, repeated
from distmmcem.kernels.simd.triangular import row_product, two_rows_times
from distmmcem.kernels.workspace import Pattern


@step
def factor_pattern(values: Floats, n_observed: int, covariances: Floats, pattern: Pattern) -> None:
    n_columns = len(values)
    order = pattern.order
    next_observed, next_missing = 0, n_observed
    for column in range(n_columns):
        if np.isnan(values[column, 0]):
            order[next_missing] = column
            next_missing += 1
        else:
            order[next_observed] = column
            next_observed += 1

    for g in range(len(covariances)):
        factor, reciprocals = pattern.factors[g], pattern.reciprocals[g]
        for j in range(n_columns):
            for k in range(j + 1):
                remainder = covariances[g, order[j], order[k]]
                for i in range(k):
                    remainder -= factor[j, i] * factor[k, i]
                factor[j, k] = remainder * reciprocals[k] if k < j else math.sqrt(remainder)
            reciprocals[j] = 1.0 / factor[j, j]
        pattern.log_determinants[g] = _log_determinant(factor, n_observed)
        for a in range(n_observed, n_columns):
            for b in range(n_observed, a + 1):
                pattern.conditional[g, a - n_observed, b - n_observed] = row_product(factor, a, b, n_observed, b + 1)


@step
def _log_determinant(factor: Floats, size: int) -> float:
    """With as few logarithms as the range of floats allows."""
    total, product = 0.0, 1.0
    for j in range(size):
        product *= factor[j, j]
        if not 1e-100 < product < 1e100:
            total, product = total + math.log(product), 1.0
    return 2.0 * (total + math.log(product))


@step
def condition_shared(
    values: Floats, n_observed: int, g: int, means: Floats, pattern: Pattern, out: Floats, scratch: Floats
) -> Lanes:
    """Write the completed deviations to `out`; return the squared Mahalanobis distance."""
    factor, whitened = pattern.factors[g], lanes(scratch)
    distance = repeated(0.0)
    for j in range(0, len(factor), 2):
        expected, next_expected = two_rows_times(factor, j, whitened, min(j, n_observed))
        if j < n_observed:
            residual = _whiten(values, j, expected, g, means, pattern, out, scratch)
            distance += residual * residual
            next_expected += factor[j + 1 if j + 1 < len(factor) else j, j] * residual
        else:
            lanes(out)[pattern.order[j]] = expected
        if j + 1 < n_observed:
            residual = _whiten(values, j + 1, next_expected, g, means, pattern, out, scratch)
            distance += residual * residual
        elif j + 1 < len(factor):
            lanes(out)[pattern.order[j + 1]] = next_expected
    return distance


@step
def _whiten(
    values: Floats, j: int, expected: Lanes, g: int, means: Floats, pattern: Pattern, out: Floats, whitened: Floats
) -> Lanes:
    """u_j: how far the j-th observed cell is from what the cells before it lead one to expect."""
    column = pattern.order[j]
    deviation = lanes(values)[column] - means[g, column]
    residual = (deviation - expected) * pattern.reciprocals[g, j]
    lanes(out)[column], lanes(whitened)[j] = deviation, residual
    return residual
