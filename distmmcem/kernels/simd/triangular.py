"""Small triangular algebra. Each function takes plain arrays or lane arrays alike."""

from distmmcem.common.arrays import Floats
from distmmcem.common.compiled import step
from distmmcem.kernels.simd.lanes import LaneArray, Lanes, repeated, sqrt


@step
def cholesky(matrix: LaneArray, reciprocals: LaneArray, size: int) -> None:
    """Overwrite the lower triangle with L, where L L' = matrix, and `reciprocals` with 1 / diag(L)."""
    for i in range(size):
        for j in range(i + 1):
            remainder = matrix[i, j]
            for k in range(j):
                remainder -= matrix[i, k] * matrix[j, k]
            if j < i:
                matrix[i, j] = remainder * reciprocals[j]
            else:
                matrix[i, i] = sqrt(remainder)
                reciprocals[i] = 1.0 / matrix[i, i]


@step
def row_product(matrix: LaneArray, a: int, b: int, first: int, stop: int) -> Lanes:
    """The dot product of rows a and b over the columns first..stop-1, of which there is at least one."""
    total = matrix[a, first] * matrix[b, first]
    for k in range(first + 1, stop):
        total += matrix[a, k] * matrix[b, k]
    return total


@step
def two_rows_times(matrix: Floats, j: int, vector: LaneArray, length: int) -> tuple[Lanes, Lanes]:
    """The first `length` entries of rows j and j + 1 (or j again, if it is the last) times the vector.

    One row's multiply-adds wait for each other. Two keep the processor busy.
    """
    below = min(j + 1, len(matrix) - 1)
    first = second = repeated(0.0)
    for k in range(length):
        first += matrix[j, k] * vector[k]
        second += matrix[below, k] * vector[k]
    return first, second


@step
def packed_index(j: int, k: int) -> int:
    """Where element (j, k), k <= j, stands when a lower triangle is stored row by row."""
    return ((j * (j + 1)) >> 1) + k
