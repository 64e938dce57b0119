"""What a fitted mixture says about each row: its density, its posteriors and its missing cells."""

from typing import NamedTuple

import numpy as np

from distmmcem.common.arrays import Cells, Floats, Integers
from distmmcem.common.compiled import kernel, step
from distmmcem.kernels.conditioning import condition_tile, find_root, normalise
from distmmcem.kernels.mixed import order_columns
from distmmcem.kernels.packing import MIXED, SAME_PATTERN, Tiles, pack
from distmmcem.kernels.simd.lanes import WIDTH, lanes, sqrt
from distmmcem.kernels.simd.triangular import row_product
from distmmcem.kernels.workspace import Mixture, Workspace


class RowOutputs(NamedTuple):
    """The arrays that were not asked for have no rows."""

    log_density: Floats  # (n,): of the observed cells, and of the pattern if the holes are modelled
    posteriors: Floats  # (n, K)
    filled: Floats  # (n, d): the conditional mean in each missing cell
    deviations: Floats  # (n, d): the conditional standard deviation, 0 in observed cells


def describe_rows(
    cells: Cells, mixture: Mixture, *, posteriors: bool = False, fill: bool = False, labels: Integers | None = None
) -> RowOutputs:
    n_rows, n_columns = cells.shape
    outputs = RowOutputs(
        np.empty(n_rows),
        np.empty((n_rows * posteriors, len(mixture.log_weights))),
        np.array(cells[: n_rows * fill], np.float64, order="C"),
        np.zeros((n_rows * fill, n_columns)),
    )
    tiles = pack(cells, labels=labels)
    _describe(tiles.frozen(), mixture.frozen(), Workspace.of(tiles, mixture), outputs)
    return outputs


@kernel
def _describe(tiles: Tiles, mixture: Mixture, work: Workspace, out: RowOutputs) -> None:
    n_columns = mixture.means.shape[1]
    for tile in range(len(tiles.kinds)):
        values, kind, n_missing = tiles.values[tile], tiles.kinds[tile], tiles.n_missing[tile]
        rows = tiles.positions[tile]
        condition_tile(tiles, tile, mixture, work)
        lanes(work.scratch)[0], _ = normalise(work.resp)
        for lane in range(WIDTH):
            out.log_density[rows[lane]] = (
                work.scratch[0, lane] if n_missing < n_columns or mixture.models_holes else 0.0
            )
            if len(out.posteriors):
                for g in range(len(work.resp)):
                    out.posteriors[rows[lane], g] = work.resp[g, lane]
        if len(out.filled) and n_missing:
            if kind != SAME_PATTERN:
                order_columns(values, n_columns - n_missing, work.rows.order)
            _fill_missing(tiles, tile, mixture, work, out)


@step
def _fill_missing(tiles: Tiles, tile: int, mixture: Mixture, work: Workspace, out: RowOutputs) -> None:
    """The mean and, by the law of total variance, the standard deviation of each missing cell."""
    n_components, n_columns = mixture.means.shape
    n_missing, rows = tiles.n_missing[tile], tiles.positions[tile]
    n_observed = n_columns - n_missing
    missing = work.rows.order[n_observed:]
    resp, within = lanes(work.resp), work.variances

    for a in range(n_missing):
        lanes(within)[a] = 0.0
    for g in range(n_components):
        if mixture.diagonal:
            for a in range(n_missing):
                for lane in range(WIDTH):
                    j = missing[a, lane]
                    within[a, lane] += work.resp[g, lane] * mixture.covariances[g, j, j]
        elif tiles.kinds[tile] == MIXED:
            root = lanes(work.rows.roots[find_root(tiles.values[tile], n_observed, g, mixture, work)])
            for a in range(n_missing):
                lanes(within)[a] += resp[g] * row_product(root, a, a, 0, a + 1)
        else:
            for a in range(n_missing):
                lanes(within)[a] += resp[g] * work.pattern.conditional[g, a, a]

    for a in range(n_missing):
        for lane in range(WIDTH):
            j = missing[a, lane]
            mean, variance = 0.0, within[a, lane]
            for g in range(n_components):
                mean += work.resp[g, lane] * (mixture.means[g, j] + work.deviations[g, j, lane])
            if len(mixture.box):
                share, width = work.resp[n_components, lane], mixture.box[1, j] - mixture.box[0, j]
                middle = mixture.box[0, j] + 0.5 * width
                mean += share * middle
                variance += share * (width * width / 12 + (middle - mean) * (middle - mean))
            for g in range(n_components):
                gap = (mixture.means[g, j] - mean) + work.deviations[g, j, lane]
                variance += work.resp[g, lane] * gap * gap
            out.filled[rows[lane], j] = mean
            out.deviations[rows[lane], j] = sqrt(variance)
