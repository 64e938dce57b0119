"""Conditioning when each row of a tile has its own pattern, all with m missing cells.

Both functions get the deviations with zeros in the missing cells, and complete them. They write `root`, the lower
Cholesky factor of the missing part's covariance, and return the observed part's log determinant and squared
distance. The root is the one that the shared path finds, so all paths turn the same random numbers into the same draw.
"""

import numpy as np

from distmmcem.common.arrays import Floats
from distmmcem.common.compiled import step
from distmmcem.kernels.simd.elementary import log_of_diagonal
from distmmcem.kernels.simd.indexed import Places, gather_triangle
from distmmcem.kernels.simd.lanes import WIDTH, LaneArray, Lanes, lanes, repeated, sqrt
from distmmcem.kernels.simd.triangular import cholesky, solve_lower, two_rows_times
from distmmcem.kernels.workspace import RowFactors


@step
def order_columns(values: Floats, n_observed: int, order: Places) -> None:
    """For each row, list its observed columns and then its missing ones."""
    for lane in range(WIDTH):
        n_seen = 0
        for column in range(len(values)):
            missing = np.isnan(values[column, lane])
            order[np.uint64(n_observed + column - n_seen if missing else n_seen), lane] = column
            n_seen += not missing


@step
def condition_by_precision(
    n_observed: int, precision: Floats, rows: RowFactors, out: Floats, root: Floats, scratch: Floats
) -> tuple[Lanes, Lanes]:
    """O(d^2 + m^3) a row, from the precision matrix P. The result still lacks log det(Sigma).

    Let y be the deviation with zeros in its missing cells, and b = P y. The missing part has covariance
    C C' = P_mm^-1 and mean -C C' b_m; the observed part has distance y'b - |C' b_m|^2 and determinant
    det(Sigma) det(P_mm).
    """
    n_columns, missing = len(out), rows.order[n_observed:]
    n_missing, deviations, factor, product = len(missing), lanes(out), lanes(root), lanes(scratch)
    for j in range(0, n_columns, 2):
        product[j], product[j + 1] = two_rows_times(precision, j, deviations, n_columns)
    distance = repeated(0.0)
    for j in range(n_columns):
        distance += product[j] * deviations[j]

    _gather_vector(scratch, missing, scratch)  # the columns ascend, so none is overwritten before it is read
    gather_triangle(precision, rows.places, n_missing, root)
    _root_of_inverse(factor, n_missing)

    for a in range(n_missing):  # C' b_m, in place
        total = repeated(0.0)
        for b in range(a, n_missing):
            total += factor[b, a] * product[b]
        product[a] = total
        distance -= total * total
    for a in range(n_missing - 1, -1, -1):  # -C C' b_m, in place
        total = repeated(0.0)
        for b in range(a + 1):
            total -= factor[a, b] * product[b]
        product[a] = total
    _scatter_vector(scratch, missing, out)
    return -2.0 * log_of_diagonal(factor, n_missing), distance


@step
def condition_by_covariance(
    n_observed: int, covariance: Floats, rows: RowFactors, out: Floats, root: Floats, scratch: Floats
) -> tuple[Lanes, Lanes]:
    """O(d^3) a row but free of cancellation: the shared path's formulas with one factor for each row."""
    n_columns, order, factor, vector = len(out), rows.order, lanes(rows.factor), lanes(scratch)
    for j in range(n_columns):
        for k in range(j + 1):
            for lane in range(WIDTH):
                rows.factor[j, k, lane] = covariance[order[j, lane], order[k, lane]]
    cholesky(factor, n_columns)
    _gather_vector(out, order[:n_observed], scratch)
    distance = solve_lower(factor, vector, n_observed)

    for j in range(n_observed, n_columns):
        expected = repeated(0.0)
        for k in range(n_observed):
            expected += factor[j, k] * vector[k]
        vector[j] = expected
        for k in range(n_observed, j + 1):
            lanes(root)[j - n_observed, k - n_observed] = factor[j, k] if k < j else 1.0 / factor[j, j]
    _scatter_vector(scratch[n_observed:], order[n_observed:], out)
    return -2.0 * log_of_diagonal(factor, n_observed), distance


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
def _gather_vector(vector: Floats, columns: Places, out: Floats) -> None:
    for a in range(len(columns)):
        for lane in range(WIDTH):
            out[a, lane] = vector[columns[a, lane], lane]


@step
def _scatter_vector(vector: Floats, columns: Places, out: Floats) -> None:
    for a in range(len(columns)):
        for lane in range(WIDTH):
            out[columns[a, lane], lane] = vector[a, lane]
