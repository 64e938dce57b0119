"""What a fitted mixture says about each row: its density, its posteriors and its missing cells."""

import numpy as np

from distmmcem.common.arrays import Cells, Integers
from distmmcem.common.compiled import lane_kernel, step
from distmmcem.kernels.conditioning import condition_tile, find_root
from distmmcem.kernels.factors.evidence import AnyMixture, FactorMixture
from distmmcem.kernels.factors.outputs import describe_on_factors
from distmmcem.kernels.mixed import order_columns
from distmmcem.kernels.packing import pack
from distmmcem.kernels.posteriors import RowOutputs, find_posteriors, write_posteriors
from distmmcem.kernels.simd.indexed import Places
from distmmcem.kernels.simd.lanes import WIDTH, lane_of, lanes, sqrt
from distmmcem.kernels.simd.triangular import row_product
from distmmcem.kernels.sparse.choice import Task, split_tiles
from distmmcem.kernels.sparse.outputs import describe_sparse
from distmmcem.kernels.student import widening
from distmmcem.kernels.tiles import MIXED, SAME_PATTERN, TileView, load_tile
from distmmcem.kernels.truncated.outputs import describe_truncated
from distmmcem.kernels.workspace import Mixture, Workspace
from distmmcem.model.marks import NO_MARKS, Marks
from distmmcem.model.scales import Scales

__all__ = ["RowOutputs", "describe_rows"]


def describe_rows(
    cells: Cells,
    mixture: AnyMixture,
    *,
    posteriors: bool = False,
    fill: bool = False,
    deviations: bool = False,
    labels: Integers | None = None,
    marks: Marks = NO_MARKS,
    scales: Scales | None = None,
) -> RowOutputs:
    """`deviations` are those of the cells that `fill` fills. In sparse rows they are most of the work.

    Given the `scales` that the cells are on, both are in the user's units, and say nothing of the other cells. A t has
    no mean on a log scale, so with heavy tails they are the mean on the scale and its deviation, taken back.
    """
    if scales is not None and fill and mixture.has_tails:
        found = describe_rows(
            cells, mixture, posteriors=posteriors, fill=True, deviations=deviations, labels=labels, marks=marks
        )
        reach = found.filled[: len(found.deviations)] + np.multiply.outer([-1, 1], found.deviations)
        return found._replace(
            filled=scales.backward(found.filled), deviations=np.diff(scales.backward(reach), axis=0)[0] / 2
        )
    n_rows, n_columns = cells.shape
    outputs = RowOutputs(
        np.empty(n_rows),
        np.empty((n_rows * posteriors, len(mixture.means) + bool(len(mixture.box)))),
        np.array(cells[: n_rows * fill], np.float64, order="C"),
        np.zeros((n_rows * (fill and deviations), n_columns)),
    )
    tiles = pack(cells, labels=labels, marks=marks, loose=isinstance(mixture, FactorMixture))
    if isinstance(mixture, FactorMixture):
        describe_on_factors(tiles, mixture, scales, outputs)
        return outputs
    dense, sparse, censored = split_tiles(tiles, mixture := mixture.frozen(), Task.EXACT)
    if scales is not None and fill and n_rows:
        describe_truncated(tiles.view(), mixture, scales, outputs)
        filled = scales.centres + scales.widths * outputs.filled
        return outputs._replace(filled=filled, deviations=scales.widths * outputs.deviations)
    if len(censored.chosen):
        describe_truncated(censored, mixture, None, outputs)
    if len(dense.chosen):
        _describe(dense, mixture, Workspace.of(dense, mixture), outputs)
    if len(sparse.chosen):
        describe_sparse(sparse, mixture, outputs)
    return outputs


@lane_kernel
def _describe(tiles: TileView, mixture: Mixture, work: Workspace, out: RowOutputs) -> None:
    for tile in tiles.chosen:
        kind, n_observed = load_tile(tiles, tile, work.values)
        condition_tile(tiles, tile, kind, n_observed, mixture, work)
        log_density, _ = find_posteriors(work.values, n_observed, tiles, tile, mixture, work.resp)
        write_posteriors(tiles.offsets[tile], n_observed, mixture, log_density, work.resp, out)
        if len(out.filled) and n_observed < len(work.values):
            if kind != SAME_PATTERN:
                order_columns(work.values, n_observed, work.rows.order)
            _fill_missing(kind, n_observed, tiles.offsets[tile], mixture, work, out)


@step
def _fill_missing(kind: int, n_observed: int, rows: Places, mixture: Mixture, work: Workspace, out: RowOutputs) -> None:
    """The mean and, by the law of total variance, the standard deviation of each missing cell."""
    n_components, missing = len(mixture.means), work.rows.order[n_observed:]
    n_missing = len(missing)
    resp, within = lanes(work.resp), work.variances

    for a in range(n_missing):
        lanes(within)[a] = 0.0
    for g in range(n_components):
        share = resp[g] * widening(work.scales[g]) if len(work.scales) else resp[g]
        if mixture.diagonal:
            for a in range(n_missing):
                for lane in range(WIDTH):
                    j = missing[a, lane]
                    within[a, lane] += lane_of(share, lane) * mixture.covariances[g, j, j]
        elif kind == MIXED:
            root = lanes(work.rows.roots[find_root(n_observed, g, mixture, work)])
            for a in range(n_missing):
                lanes(within)[a] += share * row_product(root, a, a, 0, a + 1)
        else:
            for a in range(n_missing):
                lanes(within)[a] += share * work.pattern.conditional[g, a, a]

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
            if len(out.deviations):
                out.deviations[rows[lane], j] = sqrt(variance)
