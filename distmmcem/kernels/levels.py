"""Categorical cells: what they add to the log densities, and their counts by component.

A column with few levels is compared with each of them, in lanes. One with more is looked up row by row.
"""

import numpy as np

from distmmcem.common.arrays import Floats
from distmmcem.common.compiled import step, subroutine
from distmmcem.kernels.simd.lanes import (
    PARTS,
    WIDTH,
    Lanes,
    add_to,
    lane_of,
    lanes,
    repeated,
    to_float,
    where,
)
from distmmcem.kernels.tiles import TileView
from distmmcem.kernels.workspace import Mixture
from distmmcem.model.marks import NO_LEVEL

_FEW = PARTS


@step
def has_level(tiles: TileView, tile: int, mixture: Mixture) -> Lanes:
    """1 for the rows that have one which the mixture models, else 0."""
    found = repeated(0.0)
    for j in range(len(mixture.level_starts) - 1):
        found = where(to_float(lanes(tiles.codes)[tile, j]) < NO_LEVEL, 1.0, found)
    return found


@subroutine
def add_level_terms(tiles: TileView, tile: int, mixture: Mixture, log_joint: Floats) -> None:
    starts, terms = mixture.level_starts, mixture.level_terms
    for j in range(len(starts) - 1):
        first, count, codes = starts[j], starts[j + 1] - starts[j], to_float(lanes(tiles.codes)[tile, j])
        for level in range(count if count <= _FEW else 0):
            hit = where(codes == level, 1.0, 0.0)
            for g in range(len(log_joint)):
                lanes(log_joint)[g] += hit * terms[g, first + level]
        for lane in range(WIDTH if count > _FEW else 0):
            code = np.int64(tiles.codes[tile, j, lane])
            if code < count:
                for g in range(len(log_joint)):
                    log_joint[g, lane] += terms[g, first + code]


@subroutine
def add_level_counts(tiles: TileView, tile: int, weight: Lanes, resp: Floats, mixture: Mixture, counts: Floats) -> None:
    """`counts` are (K, all levels, PARTS)."""
    starts = mixture.level_starts
    for j in range(len(starts) - 1):
        first, count, codes = starts[j], starts[j + 1] - starts[j], to_float(lanes(tiles.codes)[tile, j])
        for level in range(count if count <= _FEW else 0):
            hit = where(codes == level, weight, 0.0)
            for g in range(len(resp)):
                add_to(counts, (g, first + level), hit * lanes(resp)[g])
        for lane in range(WIDTH if count > _FEW else 0):
            code = np.int64(tiles.codes[tile, j, lane])
            if code < count:
                own = lane_of(weight, lane)
                for g in range(len(resp)):
                    counts[g, first + code, 0] += own * resp[g, lane]
