"""Draws of the missing cells from a fitted mixture: a component by its posterior, then the cells given it."""

import math
from collections.abc import Sequence

import numpy as np

from distmmcem.common.arrays import Cells, Floats, Integers, Words
from distmmcem.common.compiled import kernel, step
from distmmcem.kernels.conditioning import condition_tile, find_root, normalise
from distmmcem.kernels.mixed import order_columns
from distmmcem.kernels.packing import MIXED, SAME_PATTERN, Tiles, pack
from distmmcem.kernels.simd.lanes import WIDTH, empty_lanes, lanes
from distmmcem.kernels.simd.streams import branch, normal_pair, row_stream, uniform
from distmmcem.kernels.workspace import Columns, Mixture, Workspace


def sample_missing(
    cells: Cells, first_row: int, mixtures: Sequence[Mixture], keys: Sequence[np.uint64], labels: Integers | None = None
) -> Floats:
    """(n, len(keys), d): the rows, completed once for each key. The mixtures take turns."""
    out = np.repeat(np.asarray(cells, np.float64)[:, None], len(keys), axis=1)
    tiles, all_keys = pack(cells, first_row=first_row, labels=labels).frozen(), np.array(keys, np.uint64)
    for turn, mixture in enumerate(mixtures):
        copies = np.arange(turn, len(keys), len(mixtures))
        work, noise = Workspace.of(tiles, mixture), empty_lanes(len(copies), cells.shape[1] + 2)
        _sample(tiles, mixture.frozen(), all_keys[copies], copies, np.uint64(first_row), work, noise, out)
    return out


@kernel
def _sample(
    tiles: Tiles,
    mixture: Mixture,
    keys: Words,
    copies: Integers,
    first_row: np.uint64,
    work: Workspace,
    noise: Floats,
    out: Floats,
) -> None:
    """noise[i, 0] is the uniform that picks imputation i's component; the normals follow it."""
    (n_components, n_columns), last = mixture.means.shape, len(work.resp) - 1
    for tile in range(len(tiles.kinds)):
        values, kind, n_missing = tiles.values[tile], tiles.kinds[tile], tiles.n_missing[tile]
        if n_missing == 0:
            continue
        n_observed = n_columns - n_missing
        condition_tile(tiles, tile, mixture, work)
        normalise(work.resp)
        if kind != SAME_PATTERN:
            order_columns(values, n_observed, work.rows.order)
        for index in range(len(keys)):
            key = row_stream(keys[index], lanes(tiles.positions)[tile])
            lanes(noise)[index, 0] = uniform(branch(key, 0))
            for a in range(0, n_missing, 2):
                lanes(noise)[index, 1 + a], lanes(noise)[index, 2 + a] = normal_pair(branch(key, 1 + a))

        for g in range(last + 1):
            has_root = kind == MIXED and not mixture.diagonal and g < n_components
            slot = find_root(values, n_observed, g, mixture, work) if has_root else -1
            for index in range(len(keys)):
                for lane in range(WIDTH):
                    level = noise[index, 0, lane]
                    noise[index, 0, lane] -= work.resp[g, lane]
                    if level > 0 and (level <= work.resp[g, lane] or g == last):
                        row = out[tiles.positions[tile, lane] - first_row, copies[index]]
                        if g < n_components:
                            _draw_row(n_observed, g, slot, lane, mixture, work, noise[index], row)
                        else:
                            _draw_in_box(work.rows.order[n_observed:], lane, mixture.box, noise[index], row)


@step
def _draw_in_box(missing: Columns, lane: int, box: Floats, normals: Floats, row: Floats) -> None:
    """The normal distribution function makes uniforms of the normals."""
    for a in range(len(missing)):
        j = missing[a, lane]
        row[j] = box[0, j] + (box[1, j] - box[0, j]) * 0.5 * math.erfc(normals[1 + a, lane] / math.sqrt(2.0))


@step
def _draw_row(
    n_observed: int, g: int, slot: int, lane: int, mixture: Mixture, work: Workspace, noise: Floats, row: Floats
) -> None:
    """The conditional mean plus the root of the conditional covariance times the normals."""
    for a in range(len(row) - n_observed):
        j = work.rows.order[n_observed + a, lane]
        deviation = work.deviations[g, j, lane]
        if mixture.diagonal:
            deviation += math.sqrt(mixture.covariances[g, j, j]) * noise[1 + a, lane]
        else:
            for b in range(a + 1):
                if slot >= 0:
                    deviation += work.rows.roots[slot, a, b, lane] * noise[1 + b, lane]
                else:
                    deviation += work.pattern.factors[g, n_observed + a, n_observed + b] * noise[1 + b, lane]
        row[j] = mixture.means[g, j] + deviation
