"""Conditioning when the rows of a tile share their pattern.

With the observed columns (o) before the missing ones (m), let L be the Cholesky factor of the covariance.
Then u = L_oo^-1 (x_o - mean_o) is standard normal, the missing part has mean mean_m + L_mo u, and L_mm is the
Cholesky factor of its covariance.
"""

import math

import numpy as np

from distmmcem.arrays import Floats
from distmmcem.compiled import step
from distmmcem.kernels.lanes import Lanes, lanes, repeated
from distmmcem.kernels.triangular import cholesky, row_product
from distmmcem.kernels.workspace import Mixture, Pattern


@step
def factor_pattern(values: Floats, n_missing: int, mixture: Mixture, pattern: Pattern) -> None:
    n_components, n_columns = mixture.means.shape
    n_observed = n_columns - n_missing
    order = pattern.order
    next_observed, next_missing = 0, n_observed
    for column in range(n_columns):
        if np.isnan(values[column, 0]):
            order[next_missing] = column
            next_missing += 1
        else:
            order[next_observed] = column
            next_observed += 1

    for g in range(n_components):
        factor = pattern.factors[g]
        for j in range(n_columns):
            for k in range(j + 1):
                factor[j, k] = mixture.covariances[g, order[j], order[k]]
        cholesky(factor, pattern.reciprocals[g], n_columns)
        pattern.log_determinants[g] = 0.0
        for j in range(n_observed):
            pattern.log_determinants[g] += 2.0 * math.log(factor[j, j])
        for a in range(n_observed, n_columns):
            for b in range(n_observed, a + 1):
                pattern.conditional[g, a - n_observed, b - n_observed] = row_product(factor, a, b, n_observed, b + 1)


@step
def condition_shared(
    values: Floats, n_observed: int, g: int, means: Floats, pattern: Pattern, out: Floats, scratch: Floats
) -> Lanes:
    """Write the completed deviations to `out`; return log det + squared Mahalanobis distance."""
    cells, deviations, whitened = lanes(values), lanes(out), lanes(scratch)
    order, factor = pattern.order, pattern.factors[g]
    distance = repeated(pattern.log_determinants[g])
    for j in range(n_observed):
        remainder = cells[order[j]] - means[g, order[j]]
        deviations[order[j]] = remainder
        for k in range(j):
            remainder -= factor[j, k] * whitened[k]
        remainder *= pattern.reciprocals[g, j]
        whitened[j] = remainder
        distance += remainder * remainder
    for j in range(n_observed, len(order)):
        expected = repeated(0.0)
        for k in range(n_observed):
            expected += factor[j, k] * whitened[k]
        deviations[order[j]] = expected
    return distance
