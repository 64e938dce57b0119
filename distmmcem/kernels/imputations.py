"""Draws of the missing cells from a fitted mixture: a component by its posterior, then the cells given it."""

import math
from collections.abc import Sequence

import numpy as np

from distmmcem.common.arrays import Cells, Floats, Integers, Words
from distmmcem.common.compiled import lane_kernel, step
from distmmcem.kernels.conditioning import condition_tile, find_root
from distmmcem.kernels.draws import draw_component, in_box
from distmmcem.kernels.factors.evidence import AnyMixture, FactorMixture
from distmmcem.kernels.factors.imputations import sample_on_factors
from distmmcem.kernels.mixed import order_columns
from distmmcem.kernels.packing import pack
from distmmcem.kernels.posteriors import find_posteriors
from distmmcem.kernels.simd.lanes import WIDTH, Bits, empty_lanes, lanes
from distmmcem.kernels.simd.streams import branch, normal_pair, row_stream, scramble
from distmmcem.kernels.sparse.choice import Task, split_tiles
from distmmcem.kernels.sparse.imputations import sample_sparse
from distmmcem.kernels.student import draw_widening
from distmmcem.kernels.tiles import MIXED, SAME_PATTERN, TileView, load_tile, streams_of
from distmmcem.kernels.truncated.imputations import sample_censored
from distmmcem.kernels.workspace import Mixture, Workspace
from distmmcem.model.marks import NO_MARKS, Marks


def record_streams(cells: Cells, marks: Marks, first_row: int) -> Words:
    """A number for each row's random stream: its position plus a hash of what it holds.

    So records that are drawn in separate calls, each at position 0, share no noise, and nor do equal rows of one table.
    The hash is of single precision, which round-off in reading a number does not reach.
    """
    with np.errstate(over="ignore"):
        words = np.where(np.isnan(cells), 1, (cells.astype(np.float32) + 0).view(np.uint32))
    words = words if marks.codes is None else np.hstack([words, marks.codes])
    factors = np.random.SeedSequence(0).generate_state(words.shape[1], np.uint64)
    return np.asarray(
        np.einsum("nj,j->n", words, factors) + np.arange(first_row, first_row + len(cells), dtype=np.uint64)
    )


def sample_missing(
    cells: Cells,
    streams: Words,
    mixtures: Sequence[AnyMixture],
    keys: Sequence[np.uint64],
    labels: Integers | None = None,
    marks: Marks = NO_MARKS,
) -> Floats:
    """(n, len(keys), d): the rows, completed once for each key. The mixtures take turns."""
    out = np.repeat(np.asarray(cells, np.float64)[:, None], len(keys), axis=1)
    loose, all_keys = all(isinstance(each, FactorMixture) for each in mixtures), np.array(keys, np.uint64)
    tiles = pack(cells, labels=labels, marks=marks, loose=loose)
    tiles = tiles._replace(streams=streams[tiles.offsets])
    for turn, mixture in enumerate(mixtures):
        copies = np.arange(turn, len(keys), len(mixtures))
        if isinstance(mixture, FactorMixture):
            sample_on_factors(tiles, mixture, all_keys[copies], copies, out)
            continue
        dense, sparse, censored = split_tiles(tiles, mixture := mixture.frozen(), Task.IMPUTATIONS)
        if len(censored.chosen):
            sample_censored(censored, mixture, all_keys[copies], copies, out)
        if len(dense.chosen):
            work, noise = Workspace.of(dense, mixture), empty_lanes(len(copies), cells.shape[1] + 2)
            _sample(dense, mixture, all_keys[copies], copies, work, noise, out)
        if len(sparse.chosen):
            sample_sparse(sparse, mixture, all_keys[copies], copies, out)
    return out


@lane_kernel
def _sample(
    tiles: TileView, mixture: Mixture, keys: Words, copies: Integers, work: Workspace, noise: Floats, out: Floats
) -> None:
    """noise[i, 0] is imputation i's component; the normals follow it."""
    n_components, n_columns = mixture.means.shape
    for tile in tiles.chosen:
        kind, n_observed = load_tile(tiles, tile, work.values)
        if n_observed == n_columns:
            continue
        condition_tile(tiles, tile, kind, n_observed, mixture, work)
        find_posteriors(work.values, n_observed, tiles, tile, mixture, work.resp)
        if kind != SAME_PATTERN:
            order_columns(work.values, n_observed, work.rows.order)
        for index in range(len(keys)):
            key = row_stream(keys[index], streams_of(tiles, tile))
            lanes(noise)[index, 0] = draw_component(branch(key, 0), work.resp)
            for a in range(0, n_columns - n_observed, 2):
                lanes(noise)[index, 1 + a], lanes(noise)[index, 2 + a] = normal_pair(branch(key, 1 + a))
            if len(work.scales):
                _widen(scramble(key), n_columns - n_observed, work.scales, noise[index])

        for g in range(len(work.resp)):
            has_root = kind == MIXED and not mixture.diagonal and g < n_components
            root = work.rows.roots[find_root(n_observed, g, mixture, work) if has_root else 0]
            for index in range(len(keys)):
                for lane in range(WIDTH):
                    if noise[index, 0, lane] == g:
                        row = out[tiles.offsets[tile, lane], copies[index]]
                        _draw_row(kind, n_observed, g, lane, mixture, work, root, noise[index], row)


@step
def _widen(key: Bits, n_missing: int, scales: Floats, noise: Floats) -> None:
    """The normals become a t's, for the component that each row has drawn."""
    factor = draw_widening(key, lanes(noise)[0], scales)
    for a in range(n_missing):
        lanes(noise)[1 + a] *= factor


@step
def _draw_row(
    kind: int,
    n_observed: int,
    g: int,
    lane: int,
    mixture: Mixture,
    work: Workspace,
    root: Floats,
    noise: Floats,
    row: Floats,
) -> None:
    """The conditional mean plus the root of the conditional covariance times the normals."""
    for a in range(len(row) - n_observed):
        j = work.rows.order[n_observed + a, lane]
        if g == len(mixture.means):
            row[j] = in_box(mixture.box, j, noise[1 + a, lane])
            continue
        deviation = work.deviations[g, j, lane]
        if mixture.diagonal:
            deviation += math.sqrt(mixture.covariances[g, j, j]) * noise[1 + a, lane]
        else:
            for b in range(a + 1):
                entry = root[a, b, lane] if kind == MIXED else work.pattern.factors[g, n_observed + a, n_observed + b]
                deviation += entry * noise[1 + b, lane]
        row[j] = mixture.means[g, j] + deviation
