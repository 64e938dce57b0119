"""The density, the posteriors and the missing cells of sparse rows."""

import math
from typing import NamedTuple

import numpy as np

from distmmcem.common.arrays import Floats
from distmmcem.common.compiled import lane_kernel, step
from distmmcem.kernels.posteriors import RowOutputs, find_posteriors, write_posteriors
from distmmcem.kernels.simd.lanes import WIDTH, lanes, padded
from distmmcem.kernels.simd.triangular import solve_upper
from distmmcem.kernels.sparse.factors import ObservedSide, find_factor, whiten_tile
from distmmcem.kernels.sparse.kriging import decorrelate
from distmmcem.kernels.tiles import TileView, load_tile
from distmmcem.kernels.workspace import Mixture


class _Filling(NamedTuple):
    """D is d, padded. A uniform component is one that learns nothing from the observed cells."""

    covariances: Floats  # (G or 0, d, D)
    means: Floats  # (K, D)
    variances: Floats  # (K, D)
    rows: Floats  # (n, D): Q
    shares: Floats  # (WIDTH,): for each row, the posterior of the components so far
    mean: Floats  # (WIDTH, D): the mean over those
    scatter: Floats  # (WIDTH, D): and the variance, times their posterior


def describe_sparse(tiles: TileView, mixture: Mixture, out: RowOutputs) -> None:
    side, means, variances = ObservedSide.of(tiles, mixture), mixture.means, mixture.covariances.diagonal(0, 1, 2)
    if len(mixture.box):
        width = mixture.box[1] - mixture.box[0]
        means, variances = np.vstack([means, mixture.box[0] + 0.5 * width]), np.vstack([variances, width**2 / 12])
    rows, mean, scatter = (padded(np.zeros((count, means.shape[1]))) for count in (len(side.cells), WIDTH, WIDTH))
    covariances = padded(mixture.covariances[: None if len(out.filled) else 0])
    filling = _Filling(covariances, padded(means), padded(variances), rows, np.empty(WIDTH), mean, scatter)
    _describe(tiles, mixture, side, filling, out)


@lane_kernel
def _describe(tiles: TileView, mixture: Mixture, side: ObservedSide, filling: _Filling, out: RowOutputs) -> None:
    for tile in tiles.chosen:
        kind, n_observed = load_tile(tiles, tile, side.values)
        whiten_tile(kind, n_observed, mixture, side)
        log_density, _ = find_posteriors(side.values, n_observed, tiles, tile, mixture, side.resp)
        write_posteriors(tiles.offsets[tile], n_observed, mixture, log_density, side.resp, out)
        if not len(out.filled):
            continue
        for lane in range(WIDTH):
            filling.shares[lane] = 0.0
            for start in range(0, filling.mean.shape[1], WIDTH):
                lanes(filling.mean)[lane, start] = lanes(filling.scatter)[lane, start] = 0.0

        for g in range(len(side.resp)):
            rank = n_observed if g < len(mixture.means) else 0
            if rank:
                factor = side.factors[find_factor(n_observed, g, False, mixture.covariances, side)]
                solve_upper(lanes(factor), lanes(side.whitened[g]), n_observed)
            for lane in range(tiles.sizes[tile]):
                if side.resp[g, lane] > 0:
                    if rank and len(out.deviations):
                        decorrelate(filling.covariances[g], False, factor, side.columns, lane, filling.rows[:rank])
                    _add_component(g, lane, rank, rank if len(out.deviations) else 0, side, filling)

        for lane in range(tiles.sizes[tile]):
            _write_row(side.values, lane, tiles.offsets[tile, lane], filling, out)


@step
def _add_component(g: int, lane: int, n_observed: int, rank: int, side: ObservedSide, filling: _Filling) -> None:
    """The conditional mean, mean + Sigma_.o alpha, and variance join those so far, by West's weighted update."""
    share, before = side.resp[g, lane], filling.shares[lane]
    filling.shares[lane] += share
    part = share / (before + share)
    for start in range(0, filling.mean.shape[1], WIDTH):
        gap = lanes(filling.means)[g, start] - lanes(filling.mean)[lane, start]
        for a in range(n_observed):
            gap += side.whitened[g, a, lane] * lanes(filling.covariances)[g, side.columns[a, lane], start]
        variance = lanes(filling.variances)[g, start]
        for a in range(rank):
            variance -= lanes(filling.rows)[a, start] * lanes(filling.rows)[a, start]
        lanes(filling.mean)[lane, start] += part * gap
        lanes(filling.scatter)[lane, start] += share * variance + before * part * gap * gap


@step
def _write_row(values: Floats, lane: int, row: int, filling: _Filling, out: RowOutputs) -> None:
    for j in range(len(values)):
        if np.isnan(values[j, lane]):
            out.filled[row, j] = filling.mean[lane, j]
            if len(out.deviations):
                out.deviations[row, j] = math.sqrt(filling.scatter[lane, j] if filling.scatter[lane, j] > 0 else 0.0)
