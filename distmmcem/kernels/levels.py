"""Categorical cells: what they add to the log densities, their counts by component, and draws of them.

A column with few levels is compared with each of them, in lanes. One with more is looked up row by row.
"""

from itertools import pairwise

import numpy as np

from distmmcem.common.arrays import Floats, Integers
from distmmcem.common.compiled import lane_kernel, step, subroutine
from distmmcem.kernels.factors.evidence import AnyMixture
from distmmcem.kernels.simd.lanes import (
    PARTS,
    WIDTH,
    Lanes,
    add_to,
    lane_numbers,
    lane_of,
    lanes,
    repeated,
    to_float,
    where,
)
from distmmcem.kernels.simd.streams import branch, row_stream, scramble, uniform
from distmmcem.kernels.tiles import TileView
from distmmcem.kernels.workspace import Mixture
from distmmcem.model.marks import NO_LEVEL, Codes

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


def draw_levels(codes: Codes, first_row: int, posteriors: Floats, mixture: AnyMixture, key: np.uint64) -> Codes:
    """The codes completed: a component by its posterior, and then each missing level by its probability there."""
    uniforms = np.empty((1 + codes.shape[1], len(codes) + WIDTH))
    _draw_uniforms(key, first_row, uniforms)
    components, drawn = _picked(posteriors, uniforms[0, : len(codes)]), codes.copy()
    for j, (first, stop) in enumerate(pairwise(mixture.level_starts)):
        rows = np.flatnonzero(codes[:, j] == NO_LEVEL)
        drawn[rows, j] = _picked(np.exp(mixture.level_terms[:, first:stop])[components[rows]], uniforms[1 + j, rows])
    return drawn


def _picked(odds: Floats, uniforms: Floats) -> Integers:
    cumulative = odds.cumsum(axis=1)
    return np.asarray((cumulative[:, :-1] < (uniforms * cumulative[:, -1])[:, None]).sum(axis=1))


@lane_kernel
def _draw_uniforms(key: np.uint64, first_row: int, out: Floats) -> None:
    """From streams that the rows' other draws do not use."""
    for start in range(0, out.shape[1] - WIDTH, WIDTH):
        stream = row_stream(scramble(key), lane_numbers() + (first_row + start))
        for j in range(len(out)):
            lanes(out[j])[start] = uniform(branch(stream, j))
