"""How far each component finds a row, and each of its observed cells given the others.

With P the inverse of the observed cells' covariance and y their deviations, cell j is (P y)_j / P_jj from what
the others lead one to expect, and has the variance 1 / P_jj about that.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from distmmcem.common.arrays import Cells, Floats, Integers
from distmmcem.common.compiled import lane_kernel
from distmmcem.kernels.packing import pack
from distmmcem.kernels.simd.elementary import log_of_diagonal
from distmmcem.kernels.simd.lanes import WIDTH, empty_lanes, is_nan, lanes, where
from distmmcem.kernels.simd.triangular import cholesky, invert_from_factor, solve_lower, solve_upper
from distmmcem.kernels.tiles import TileView, load_tile
from distmmcem.kernels.workspace import Mixture

PIECE_CELLS = 2**16  # of rows x columns x components. The residuals take a dozen arrays of that size


class Distances(NamedTuple):
    """Of R rows. The last three have no columns unless they were asked for, and mean nothing in the holes."""

    rows: Integers  # (R,). Some may be repeated
    log_determinants: Floats  # (G, R)
    squared: Floats  # (G, R): Mahalanobis's
    errors: Floats  # (G, d, R)
    variances: Floats  # (G, d, R)
    of_factors: Floats  # (G, R): the part of `squared` that is not the noise's. Only with t noise


def distances_of(cells: Cells, mixture: Mixture, by_cell: bool) -> Iterator[Distances]:
    (size, n_columns), mixture, tiles = mixture.means.shape, mixture.frozen(), pack(cells, loose=True)
    view, count = tiles.view(), max(PIECE_CELLS // (WIDTH * size * max(n_columns, 1)), 1)
    side = 0 if mixture.diagonal else n_columns
    scratch = empty_lanes(2, n_columns), empty_lanes(side, side), empty_lanes(side * by_cell, side * by_cell)
    for first in range(0, len(view.chosen), count):
        rows = tiles.offsets[chosen := view.chosen[first : first + count]].ravel().astype(np.int64)
        shapes = [(size, len(rows))] * 2 + [(size, n_columns * by_cell, len(rows))] * 2 + [(size, 0)]
        found = Distances(rows, *map(np.empty, shapes))
        _measure(view._replace(chosen=chosen), mixture, *scratch, found)
        yield found


@lane_kernel
def _measure(tiles: TileView, mixture: Mixture, vectors: Floats, root: Floats, inverse: Floats, out: Distances) -> None:
    """A hole gets a row and a column of the identity, so that all rows take the same steps."""
    size, n_columns = mixture.means.shape
    values, deviations, factor = lanes(vectors[0]), lanes(vectors[1]), lanes(root)
    for place in range(len(tiles.chosen)):
        start = place * WIDTH
        load_tile(tiles, tiles.chosen[place], vectors[0])
        for g in range(size):
            covariance = mixture.covariances[g]
            for j in range(n_columns):
                deviations[j] = where(is_nan(values[j]), 0.0, values[j] - mixture.means[g, j])
            if mixture.diagonal:
                lanes(out.log_determinants)[g, start] = lanes(out.squared)[g, start] = 0.0
                for j in range(n_columns):
                    lanes(out.log_determinants)[g, start] += where(is_nan(values[j]), 0.0, mixture.log_variances[g, j])
                    lanes(out.squared)[g, start] += deviations[j] * deviations[j] / covariance[j, j]
                for j in range(out.errors.shape[1]):
                    lanes(out.errors)[g, j, start], lanes(out.variances)[g, j, start] = deviations[j], covariance[j, j]
                continue
            for j in range(n_columns):
                for k in range(j):
                    factor[j, k] = where(is_nan(values[j]) | is_nan(values[k]), 0.0, covariance[j, k])
                factor[j, j] = where(is_nan(values[j]), 1.0, covariance[j, j])
            cholesky(factor, n_columns)
            lanes(out.log_determinants)[g, start] = -2.0 * log_of_diagonal(factor, n_columns)
            lanes(out.squared)[g, start] = solve_lower(factor, deviations, n_columns)
            if len(inverse):
                solve_upper(factor, deviations, n_columns)
                invert_from_factor(factor, lanes(inverse), n_columns)
                for j in range(n_columns):
                    lanes(out.variances)[g, j, start] = variance = 1.0 / lanes(inverse)[j, j]
                    lanes(out.errors)[g, j, start] = deviations[j] * variance
