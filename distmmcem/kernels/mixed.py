"""Conditioning when each row of a tile has its own pattern, all with m missing cells.

Both functions write the completed deviations and `root`, the lower Cholesky factor of the missing part's
covariance, and return log det + squared Mahalanobis distance of the observed part. The root is the one that
the shared path finds, so all paths turn the same random numbers into the same draw.
"""

import numpy as np

from distmmcem.common.arrays import Floats
from distmmcem.common.compiled import step
from distmmcem.kernels.simd.elementary import log
from distmmcem.kernels.simd.lanes import WIDTH, LaneArray, Lanes, is_nan, lanes, repeated, sqrt, where
from distmmcem.kernels.simd.triangular import cholesky, two_rows_times
from distmmcem.kernels.workspace import Columns, Mixture, RowFactors


@step
def order_columns(values: Floats, n_observed: int, order: Columns) -> None:
    """For each row, list its observed columns and then its missing ones."""
    for lane in range(WIDTH):
        n_seen = 0
        for column in range(len(values)):
            missing = np.isnan(values[column, lane])
            order[np.uint64(n_observed + column - n_seen if missing else n_seen), lane] = column
            n_seen += not missing


@step
def condition_by_precision(
    values: Floats, missing: Columns, g: int, mixture: Mixture, out: Floats, root: Floats, scratch: Floats
) -> Lanes:
    """O(d^2 + m^3) a row, from the precision matrix P.

    Let y be the deviation with zeros in its missing cells, and b = P y. The missing part has covariance
    C C' = P_mm^-1 and mean -C C' b_m; the observed part has distance y'b - |C' b_m|^2 and determinant
    det(Sigma) det(P_mm).
    """
    n_columns, n_missing = len(values), len(missing)
    cells, deviations, factor = lanes(values), lanes(out), lanes(root)
    precision = mixture.precisions[g]
    product, gathered = scratch[:n_columns], scratch[n_columns:]

    for j in range(n_columns):
        deviations[j] = where(is_nan(cells[j]), 0.0, cells[j] - mixture.means[g, j])
    distance = repeated(mixture.log_determinants[g])
    for j in range(0, n_columns, 2):
        lanes(product)[j], lanes(product)[min(j + 1, n_columns - 1)] = two_rows_times(
            precision, j, deviations, n_columns
        )
    for j in range(n_columns):
        distance += lanes(product)[j] * deviations[j]

    _gather_vector(product, missing, gathered)
    _gather_matrix(precision, missing, root)
    _root_of_inverse(factor, n_missing)

    vector = lanes(gathered)
    for a in range(n_missing):  # C' b_m, in place
        total = repeated(0.0)
        for b in range(a, n_missing):
            total += factor[b, a] * vector[b]
        vector[a] = total
        distance -= total * total + 2.0 * log(factor[a, a])
    for a in range(n_missing - 1, -1, -1):  # -C C' b_m, in place
        total = repeated(0.0)
        for b in range(a + 1):
            total -= factor[a, b] * vector[b]
        vector[a] = total
    _scatter_vector(gathered, missing, out)
    return distance


@step
def condition_by_covariance(
    values: Floats,
    n_observed: int,
    g: int,
    mixture: Mixture,
    rows: RowFactors,
    out: Floats,
    root: Floats,
    scratch: Floats,
) -> Lanes:
    """O(d^3) a row but free of cancellation: the shared path's formulas with one factor for each row."""
    n_columns = len(values)
    factor, vector = lanes(rows.factor), lanes(scratch)
    for j in range(n_columns):
        lanes(out)[j] = lanes(values)[j] - mixture.means[g, j]
    _gather_vector(out, rows.order[:n_observed], scratch)
    _gather_matrix(mixture.covariances[g], rows.order, rows.factor)
    cholesky(factor, lanes(rows.reciprocals), n_columns)

    distance = repeated(0.0)
    for j in range(n_columns):
        expected = repeated(0.0)
        for k in range(min(j, n_observed)):
            expected += factor[j, k] * vector[k]
        if j < n_observed:
            vector[j] = (vector[j] - expected) * lanes(rows.reciprocals)[j]
            distance += vector[j] * vector[j] + 2.0 * log(factor[j, j])
        else:
            vector[j] = expected
            for k in range(n_observed, j + 1):
                lanes(root)[j - n_observed, k - n_observed] = factor[j, k]
    _scatter_vector(scratch[n_observed:], rows.order[n_observed:], out)
    return distance


@step
def _root_of_inverse(matrix: LaneArray, size: int) -> None:
    """Overwrite the lower triangle with the Cholesky factor of the matrix's inverse.

    Eliminating from the last column up gives matrix = R'R with R lower triangular; the factor is R^-1.
    """
    for j in range(size - 1, -1, -1):
        for i in range(j, -1, -1):
            remainder = matrix[j, i]
            for k in range(j + 1, size):
                remainder -= matrix[k, j] * matrix[k, i]
            # The diagonal holds 1 / R_jj at once: both halves need only that.
            matrix[j, i] = 1.0 / sqrt(remainder) if i == j else remainder * matrix[j, j]
    for j in range(size):
        for i in range(j):
            total = repeated(0.0)
            for k in range(i, j):
                total -= matrix[j, k] * matrix[k, i]
            matrix[j, i] = total * matrix[j, j]


@step
def _gather_matrix(matrix: Floats, columns: Columns, out: Floats) -> None:
    for a in range(len(columns)):
        for b in range(a + 1):
            for lane in range(WIDTH):
                out[a, b, lane] = matrix[columns[a, lane], columns[b, lane]]


@step
def _gather_vector(vector: Floats, columns: Columns, out: Floats) -> None:
    for a in range(len(columns)):
        for lane in range(WIDTH):
            out[a, lane] = vector[columns[a, lane], lane]


@step
def _scatter_vector(vector: Floats, columns: Columns, out: Floats) -> None:
    for a in range(len(columns)):
        for lane in range(WIDTH):
            out[columns[a, lane], lane] = vector[a, lane]
