"""Row weights for the weighted-likelihood bootstrap (Newton and Raftery, 1994).

A row's weight is standard exponential. A row that stands for w rows gets the sum of w of those, which is gamma. A
survey weight multiplies one of them.
"""

import numpy as np

from distmmcem.common.arrays import Floats, Words
from distmmcem.common.compiled import frozen, kernel
from distmmcem.kernels.packing import Tiles
from distmmcem.kernels.simd.elementary import exp, log
from distmmcem.kernels.simd.lanes import any_lane, empty_lanes, lanes, where
from distmmcem.kernels.simd.streams import branch, chi_square, normal_pair, row_stream, uniform


def reweighted(tiles: Tiles, key: np.uint64, survey: bool = False) -> Tiles:
    weights = empty_lanes(len(tiles.weights))
    _draw_weights(frozen(np.sign(tiles.weights) if survey else tiles.weights), frozen(tiles.positions), key, weights)
    if survey:
        weights *= tiles.weights
    return tiles._replace(weights=frozen(weights))


@kernel
def _draw_weights(counts: Floats, positions: Words, key: np.uint64, out: Floats) -> None:
    for tile in range(len(counts)):
        count, stream = lanes(counts)[tile], row_stream(key, lanes(positions)[tile])
        log_uniform = log(uniform(branch(stream, 0)))
        weight = 0.0 - log_uniform
        unusual = (count > 1.0) | ((count > 0.0) & (count < 1.0))
        if any_lane(unusual):  # gamma(w) = gamma(w + 1) uniform^(1 / w)
            normal, _ = normal_pair(branch(stream, 1))
            larger = 0.5 * chi_square(branch(stream, 2), 2.0 * (count + 1.0), normal)
            weight = where(unusual, larger * exp(log_uniform / count), weight)
        lanes(out)[tile] = where(count > 0.0, weight, 0.0)
