"""Cholesky factors and inverses of small matrices, compiled: NumPy's overhead would be most of a small fit."""

import math

import numpy as np

from distmmcem.common.arrays import Floats
from distmmcem.common.compiled import kernel, reordering_step, step


def all_exceed(matrices: Floats, least: Floats) -> bool:
    """Whether every matrices[g] - diag(least[g]) is positive definite."""
    return _all_exceed(np.ascontiguousarray(matrices), np.ascontiguousarray(least), np.empty(matrices.shape[1:]))


def invert_all(matrices: Floats) -> tuple[Floats, Floats]:
    """The inverses and log-determinants of positive definite matrices, as accurate in any units."""
    inverses, log_determinants = np.empty(matrices.shape), np.empty(len(matrices))
    _invert_all(np.array(matrices, order="C"), inverses, log_determinants)
    return inverses, log_determinants


@reordering_step
def dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for k in range(len(first)):
        total += first[k] * second[k]
    return total


@step
def factor(matrix: Floats) -> float:
    """Overwrite the lower triangle with its Cholesky factor. Returns the log-determinant; -inf if singular."""
    log_determinant = 0.0
    for i in range(len(matrix)):
        for j in range(i):
            matrix[i, j] = (matrix[i, j] - dot(matrix[i, :j], matrix[j, :j])) / matrix[j, j]
        remainder = matrix[i, i] - dot(matrix[i, :i], matrix[i, :i])
        if not remainder > 0:
            return -math.inf
        matrix[i, i] = math.sqrt(remainder)
        log_determinant += math.log(remainder)
    return log_determinant


@step
def invert(matrix: Floats, out: Floats) -> float:
    """Write the inverse to `out`, using up `matrix`, and return the log-determinant."""
    log_determinant = factor(matrix)
    for j in range(len(matrix)):  # row j of the upper triangle becomes column j of L^-1
        out[j, j] = 1 / matrix[j, j]
        for i in range(j + 1, len(matrix)):
            out[j, i] = -dot(matrix[i, j:i], out[j, j:i]) / matrix[i, i]
    for j in range(len(matrix)):
        for k in range(j, len(matrix)):
            out[k, j] = out[j, k] = dot(out[j, k:], out[k, k:])
    return log_determinant


@kernel
def _all_exceed(matrices: Floats, least: Floats, scratch: Floats) -> bool:
    for g in range(len(matrices)):
        for j in range(len(scratch)):
            for k in range(j + 1):
                scratch[j, k] = matrices[g, j, k]
            scratch[j, j] -= least[g, j]
        if factor(scratch) == -math.inf:
            return False
    return True


@kernel
def _invert_all(matrices: Floats, inverses: Floats, log_determinants: Floats) -> None:
    for g in range(len(matrices)):
        log_determinants[g] = invert(matrices[g], inverses[g])
