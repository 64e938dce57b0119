"""Row weights for the weighted-likelihood bootstrap (Newton and Raftery, 1994).

A row's weight is standard exponential. A row that stands for w rows gets the sum of w of those, which is gamma. A
survey weight multiplies one of them.
"""

import numpy as np

from distmmcem.common.arrays import Floats
from distmmcem.common.compiled import frozen, lane_kernel
from distmmcem.kernels.simd.elementary import exp, log
from distmmcem.kernels.simd.lanes import any_lane, empty_lanes, lanes, where
from distmmcem.kernels.simd.streams import branch, chi_square, normal_pair, row_stream, uniform
from distmmcem.kernels.tiles import Tiles, TileView, streams_of, weights_of


def reweighted(tiles: Tiles, key: np.uint64, survey: bool = False) -> Floats:
    """(T, WIDTH)"""
    weights = empty_lanes(len(tiles.kinds))
    _draw_weights(tiles.view(), key, survey, weights)
    return frozen(weights)


@lane_kernel
def _draw_weights(tiles: TileView, key: np.uint64, survey: bool, out: Floats) -> None:
    for tile in tiles.chosen:
        given, stream = weights_of(tiles, tile), row_stream(key, streams_of(tiles, tile))
        count = where(given > 0.0, 1.0, 0.0) if survey else given
        log_uniform = log(uniform(branch(stream, 0)))
        weight = 0.0 - log_uniform
        unusual = (count > 1.0) | ((count > 0.0) & (count < 1.0))
        if any_lane(unusual):  # gamma(w) = gamma(w + 1) uniform^(1 / w)
            normal, _ = normal_pair(branch(stream, 1))
            larger = 0.5 * chi_square(branch(stream, 2), 2.0 * (count + 1.0), normal)
            weight = where(unusual, larger * exp(log_uniform / count), weight)
        lanes(out)[tile] = given * weight if survey else where(count > 0.0, weight, 0.0)
