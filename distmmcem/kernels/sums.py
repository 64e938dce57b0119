"""The running sums of an E-step."""

from typing import NamedTuple

import numpy as np

from distmmcem.common.arrays import Floats
from distmmcem.common.compiled import step
from distmmcem.kernels.simd.lanes import PARTS, empty_lanes
from distmmcem.kernels.simd.triangular import packed_index
from distmmcem.kernels.workspace import Mixture


class Sums(NamedTuple):
    """All zero between E-steps."""

    totals: Floats  # (3, PARTS): row weight, log-likelihood, hard entropy
    weights: Floats  # (K, PARTS)
    missing: Floats  # (K or 0, d, PARTS)
    first: Floats  # (G, d, PARTS)
    second: Floats  # (G, entries, PARTS): the lower triangle row by row, or just the diagonal
    spread: Floats  # (G, entries): what is added to `second` one row at a time

    @classmethod
    def of(cls, mixture: Mixture) -> "Sums":
        (n_components, n_columns), n_all = mixture.means.shape, len(mixture.log_weights)
        n_entries = n_columns if mixture.diagonal else n_columns * (n_columns + 1) // 2
        shapes = [
            (3,),
            (n_all,),
            (n_all * mixture.models_holes, n_columns),
            (n_components, n_columns),
            (n_components, n_entries),
        ]
        sums = cls._make([*(empty_lanes(*shape, width=PARTS) for shape in shapes), np.empty(shapes[-1])])
        for array in sums:
            array.fill(0.0)
        return sums


@step
def drain(
    sums: Sums, diagonal: bool, weights: Floats, first: Floats, second: Floats, missing: Floats
) -> tuple[float, float, float]:
    """Move the moments into plain arrays, and return the totals."""
    n_components, n_columns = first.shape
    for g in range(len(weights)):
        weights[g] = _take(sums.weights[g])
    for g in range(len(missing)):
        for j in range(n_columns):
            missing[g, j] = _take(sums.missing[g, j])
    for g in range(n_components):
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
