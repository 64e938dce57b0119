"""The conditional means of missing cells, for a mixture that has some columns on an asinh scale.

If Z is normal with mean m and variance v, then E sinh(Z) = sinh(m) exp(v / 2). That is far out where a component knows
little about a cell, so each component's is held within limits.
"""

import math

import numpy as np

from distmmcem.common.arrays import Flags, Floats
from distmmcem.common.compiled import frozen, lane_kernel, step
from distmmcem.kernels.conditioning import condition_tile, find_root
from distmmcem.kernels.mixed import order_columns
from distmmcem.kernels.posteriors import RowOutputs, find_posteriors
from distmmcem.kernels.simd.indexed import Places
from distmmcem.kernels.simd.lanes import WIDTH, any_lane, lane_of, lanes
from distmmcem.kernels.simd.triangular import row_product
from distmmcem.kernels.sparse.choice import Task, is_sparse
from distmmcem.kernels.sparse.outputs import describe_sparse
from distmmcem.kernels.tiles import MIXED, SAME_PATTERN, Tiles, TileView, load_tile
from distmmcem.kernels.workspace import Mixture, Workspace

_NEGLIGIBLE = 1e-12  # a posterior


def unscaled_means(tiles: Tiles, n_rows: int, mixture: Mixture, curved: Flags, limits: Floats) -> tuple[Floats, Floats]:
    """The log densities, and (n, d): E sinh(Z) in the holes of the `curved` columns, E Z in the others', else 0.

    The covariances are full. A sparse row's Z counts as normal, with the mean and variance that it has in the mixture.
    Censored rows are left out.
    """
    mixture, out, log_density = mixture.frozen(), np.zeros((n_rows, len(curved))), np.zeros(n_rows)
    plain = tiles.kinds <= MIXED
    sparse = plain & is_sparse(tiles.n_missing, len(curved), Task.EXACT)
    if len((dense := tiles.view(plain & ~sparse)).chosen):
        _add_means(dense, mixture, frozen(curved), frozen(limits), Workspace.of(dense, mixture), log_density, out)
    if sparse.any():
        moments = RowOutputs(
            log_density, np.empty((0, 1)), np.zeros_like(out), np.zeros_like(out[: n_rows * curved.any()])
        )
        describe_sparse(tiles.view(sparse), mixture, moments)
        means = moments.filled
        if curved.any():
            growth = np.exp(np.minimum(moments.deviations[:, curved] ** 2 / 2, 100))
            bent = np.clip(np.sinh(np.clip(means[:, curved], -100, 100)) * growth, *limits[:, curved])
            means[:, curved] = np.where(means[:, curved] == 0, 0, bent)
        out += means
    return log_density, out


@lane_kernel
def _add_means(
    tiles: TileView, mixture: Mixture, curved: Flags, limits: Floats, work: Workspace, log_density: Floats, out: Floats
) -> None:
    for tile in tiles.chosen:
        kind, n_observed = load_tile(tiles, tile, work.values)
        condition_tile(tiles, tile, kind, n_observed, mixture, work)
        densities, _ = find_posteriors(work.values, n_observed, tiles, tile, mixture, work.resp)
        for lane in range(WIDTH):
            log_density[tiles.offsets[tile, lane]] = lane_of(densities, lane)
        if n_observed == len(curved):
            continue
        if kind != SAME_PATTERN:
            order_columns(work.values, n_observed, work.rows.order)
        for g in range(len(mixture.means)):
            if any_lane(lanes(work.resp)[g] > _NEGLIGIBLE):
                _find_variances(kind, n_observed, g, mixture, work)
                rows = tiles.offsets[tile, : tiles.sizes[tile]]
                _add_component(n_observed, g, rows, mixture, curved, limits, work, out)


@step
def _find_variances(kind: int, n_observed: int, g: int, mixture: Mixture, work: Workspace) -> None:
    root = lanes(work.rows.roots[find_root(n_observed, g, mixture, work) if kind == MIXED else 0])
    for a in range(len(work.values) - n_observed):
        if kind == MIXED:
            lanes(work.variances)[a] = row_product(root, a, a, 0, a + 1)
        else:
            lanes(work.variances)[a] = work.pattern.conditional[g, a, a]


@step
def _add_component(
    n_observed: int, g: int, rows: Places, mixture: Mixture, curved: Flags, limits: Floats, work: Workspace, out: Floats
) -> None:
    for lane in range(len(rows)):
        if work.resp[g, lane] > _NEGLIGIBLE:
            for a in range(len(curved) - n_observed):
                j = work.rows.order[n_observed + a, lane]
                mean = mixture.means[g, j] + work.deviations[g, j, lane]
                if curved[j]:
                    half = 0.5 * work.variances[a, lane]
                    mean = 0.5 * (math.exp(min(half + mean, 200.0)) - math.exp(min(half - mean, 200.0)))
                    mean = min(max(mean, limits[0, j]), limits[1, j])
                out[rows[lane], j] += work.resp[g, lane] * mean
