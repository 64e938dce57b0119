"""The running sums of an E-step."""

from typing import NamedTuple

import numpy as np

from distmmcem.arrays import Floats
from distmmcem.compiled import step
from distmmcem.kernels.lanes import PARTS, empty_lanes
from distmmcem.kernels.triangular import packed_index


class Sums(NamedTuple):
    """All zero between E-steps."""

    totals: Floats  # (3, PARTS): row weight, log-likelihood, doubt
    weights: Floats  # (G, PARTS)
    first: Floats  # (G, d, PARTS)
    second: Floats  # (G, entries, PARTS): the lower triangle row by row, or just the diagonal
    spread: Floats  # (G, entries): what is added to `second` one row at a time

    @classmethod
    def of(cls, n_components: int, n_columns: int, diagonal: bool) -> "Sums":
        n_entries = n_columns if diagonal else n_columns * (n_columns + 1) // 2
        shapes = [(3,), (n_components,), (n_components, n_columns), (n_components, n_entries)]
        sums = cls._make([*(empty_lanes(*shape, width=PARTS) for shape in shapes), np.empty(shapes[-1])])
        for array in sums:
            array.fill(0.0)
        return sums


@step
def drain(sums: Sums, diagonal: bool, weights: Floats, first: Floats, second: Floats) -> tuple[float, float, float]:
    """Move the moments into plain arrays, and return the totals."""
    n_components, n_columns = first.shape
    for g in range(n_components):
        weights[g] = _take(sums.weights[g])
        for j in range(n_columns):
            first[g, j] = _take(sums.first[g, j])
            for k in range(j if diagonal else 0, j + 1):
                entry = j if diagonal else packed_index(j, k)
                second[g, j, k] = second[g, k, j] = _take(sums.second[g, entry]) + sums.spread[g, entry]
                sums.spread[g, entry] = 0.0
    return _take(sums.totals[0]), _take(sums.totals[1]), _take(sums.totals[2])


@step
def _take(parts: Floats) -> float:
    total = 0.0
    for part in range(PARTS):
        total += parts[part]
        parts[part] = 0.0
    return total
