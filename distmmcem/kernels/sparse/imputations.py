"""Draws of the missing cells of sparse rows, by kriging."""

import math
from typing import NamedTuple

import numpy as np

from distmmcem.common.arrays import Floats, Integers, Words
from distmmcem.common.blas import one_blas_thread
from distmmcem.common.compiled import lane_kernel, step
from distmmcem.kernels.draws import draw_component, in_box
from distmmcem.kernels.posteriors import find_posteriors
from distmmcem.kernels.simd.lanes import WIDTH, empty_lanes, lanes, padded, repeated
from distmmcem.kernels.simd.streams import branch, row_stream
from distmmcem.kernels.sparse.factors import ObservedSide, find_factor, whiten_tile
from distmmcem.kernels.sparse.kriging import decorrelate, draw_normals, krige
from distmmcem.kernels.tiles import TileView, load_tile, streams_of
from distmmcem.kernels.workspace import Mixture


class _Drawing(NamedTuple):
    """D is d, padded."""

    roots: Floats  # (G, d, D): C
    transposed: Floats  # (G, d, D): C'
    components: Floats  # (copies, WIDTH): the one drawn
    rows: Floats  # (n, D): Q
    coefficients: Floats  # (2, n)
    normals: Floats  # (D,)
    deviation: Floats  # (D,)


def sample_sparse(tiles: TileView, mixture: Mixture, keys: Words, copies: Integers, out: Floats) -> None:
    with one_blas_thread():
        roots = np.linalg.cholesky(mixture.covariances)
    side = ObservedSide.of(tiles, mixture)
    rows = padded(np.zeros((len(side.cells) + 2, roots.shape[1])))
    scratch = empty_lanes(len(keys)), rows[2:], np.empty((2, len(side.cells))), rows[0], rows[1]
    _sample(tiles, mixture, keys, copies, side, _Drawing(padded(roots), padded(roots.mT), *scratch), out)


@lane_kernel
def _sample(
    tiles: TileView, mixture: Mixture, keys: Words, copies: Integers, side: ObservedSide, drawing: _Drawing, out: Floats
) -> None:
    (n_components, n_columns), normals, spare = mixture.means.shape, drawing.normals, drawing.deviation
    for tile in tiles.chosen:
        kind, n_observed = load_tile(tiles, tile, side.values)
        whiten_tile(kind, n_observed, mixture, side)
        find_posteriors(side.values, n_observed, tiles, tile, mixture, side.resp)
        for index in range(len(keys)):
            key = row_stream(keys[index], streams_of(tiles, tile))
            lanes(drawing.components)[index] = draw_component(branch(key, 0), side.resp)

        rows = drawing.rows[:n_observed]
        for g in range(len(side.resp)):
            if g < n_components:
                factor = side.factors[find_factor(n_observed, g, False, mixture.covariances, side)]
            for lane in range(tiles.sizes[tile]):
                offset, ready = tiles.offsets[tile, lane], False
                for index in range(len(keys)):
                    if drawing.components[index, lane] != g:
                        continue
                    stream = branch(row_stream(keys[index], tiles.streams[tile, lane]), 1)
                    draw_normals(stream, n_columns, normals, spare)
                    if g < n_components:
                        if not ready:
                            decorrelate(drawing.roots[g], True, factor, side.columns, lane, rows)
                            ready = True
                        krige(rows, side.columns, side.whitened[g], lane, 1.0, normals, spare, drawing.coefficients)
                    _write_draw(g, mixture, drawing, out[offset, copies[index]])


@step
def _write_draw(g: int, mixture: Mixture, drawing: _Drawing, row: Floats) -> None:
    gaussian = g < len(mixture.means)
    for start in range(0, len(row) if gaussian else 0, WIDTH):
        total = repeated(0.0)
        for k in range(start + WIDTH if start + WIDTH < len(row) else len(row)):
            total += drawing.normals[k] * lanes(drawing.transposed)[g, k, start]
        lanes(drawing.deviation)[start] = total
    for j in range(len(row)):
        if math.isnan(row[j]):
            row[j] = (
                mixture.means[g, j] + drawing.deviation[j] if gaussian else in_box(mixture.box, j, drawing.normals[j])
            )
