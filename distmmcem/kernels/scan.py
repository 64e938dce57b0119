"""One look at every cell of a block, for validation and for choosing the subsample."""

import math
from typing import NamedTuple

import numpy as np

from distmmcem.common.arrays import Cells, Flags, Floats, Integers, Words
from distmmcem.common.compiled import frozen, lane_kernel, step
from distmmcem.kernels.packing import repack
from distmmcem.kernels.patterns import find_patterns
from distmmcem.kernels.simd.indexed import Places, gather
from distmmcem.kernels.simd.lanes import (
    PARTS,
    WIDTH,
    Lanes,
    absolute,
    add_to,
    any_lane,
    as_bits,
    empty_lanes,
    is_nan,
    lane_numbers,
    lanes,
    repeated,
    to_float,
    where,
)
from distmmcem.kernels.simd.streams import branch, row_stream, scramble
from distmmcem.kernels.tiles import Counts, Singles, Tiles, TileView, by_precision, load_tile, weights_of
from distmmcem.model.marks import NO_MARKS, Marks


class Scan(NamedTuple):
    """Rows of weight 0 count as having nothing observed."""

    lowest: Floats  # (d,)
    highest: Floats  # (d,)
    extreme_rows: Integers  # (2, d): where those first occur
    totals: Floats  # (2, d): see `column_totals`
    n_observed: Counts  # (n,)
    contents: Words  # (n,): a hash of the row's values
    signatures: Words  # (n,): a hash of its values, weight and position
    uniforms: Floats  # (n,): uniform on (0, 1], a function of the key and the position


def scan_block(cells: Cells, weights: Floats, first_row: int, key: np.uint64, marks: Marks = NO_MARKS) -> Scan:
    n_rows, n_columns = cells.shape
    extremes = np.full(n_columns, np.inf), np.full(n_columns, -np.inf), np.zeros((2, n_columns), np.int64)
    totals = np.zeros((2, n_columns, PARTS))
    by_row = [np.empty(n_rows + WIDTH, dtype) for dtype in (np.int32, np.uint64, np.uint64, np.float64)]
    scratch = empty_lanes(2, dtype=np.uint32), empty_lanes(n_columns)
    out = Scan._make([*extremes, totals, *by_row])
    _scan(*by_precision(cells), frozen(weights, np.float64), first_row, key, *scratch, out)
    scan = Scan._make([*extremes, totals.sum(axis=-1), *(each[:n_rows] for each in by_row)])
    for part in (each for each in (marks.codes, marks.sides) if each is not None):
        factors = np.random.SeedSequence(part.dtype.num).generate_state(part.shape[1], np.uint64)
        hashes = np.einsum("ij,j", part.view(np.uint8), factors)
        scan.contents[:] += hashes
        scan.signatures[:] *= 2 * hashes + 1
    return scan


def column_totals(tiles: Tiles) -> Floats:
    """(2, d): the weighted sums of "is observed" and of the absolute values. They tell if data has changed."""
    n_columns = tiles.values.shape[1]
    totals = np.zeros((2, n_columns, PARTS))
    _sum_tiles(repack(tiles, loose=True).view(), empty_lanes(n_columns), totals)
    return np.asarray(totals.sum(axis=-1))


def observed_together(cells: Cells, weights: Floats) -> Flags:
    """(d, d): whether some row of positive weight has both columns."""
    patterns = find_patterns(cells, weights != 0).bits
    bits = np.unpackbits((~patterns).astype("<u8").view(np.uint8), axis=1, bitorder="little")
    observed = bits[:, : cells.shape[1]].astype(np.float32)
    together: Flags = observed.T @ observed > 0
    return together


@lane_kernel
def _scan(
    doubles: Floats,
    singles: Singles,
    weights: Floats,
    first_row: int,
    key: np.uint64,
    places: Places,
    values: Floats,
    out: Scan,
) -> None:
    """WIDTH neighbouring rows at a time. Lanes past the last row read the first of them, with weight 0."""
    n_columns, nothing = len(values), np.uint64(0)
    for start in range(0, len(weights), WIDTH):
        inside = to_float(lane_numbers()) < len(weights) - start
        lanes(places)[0] = where(inside, lane_numbers(), nothing)
        lanes(places)[1] = lanes(places)[0] * np.uint32(n_columns)
        weight = where(inside, gather(weights, start, places, 0), 0.0)
        unused = weight == 0.0
        for j in range(n_columns):
            first = start * n_columns + j
            value = gather(singles, first, places, 1) if len(singles) else gather(doubles, first, places, 1)
            lanes(values)[j] = value = where(unused, math.nan, value + 0.0)  # -0.0 becomes 0.0
            if any_lane((value < out.lowest[j]) | (value > out.highest[j])):
                _update_extremes(values, j, first_row + start, out)
        _add_totals(values, weight, out.totals)

        content = n_observed = as_bits(repeated(0.0))
        for j in range(n_columns):
            value = lanes(values)[j]
            content += where(is_nan(value), nothing, branch(as_bits(value), j))
            n_observed += where(is_nan(value), nothing, np.uint64(1))
        position = lane_numbers() + (first_row + start)
        lanes(out.n_observed)[start] = n_observed
        lanes(out.contents)[start] = content
        lanes(out.signatures)[start] = where(unused, nothing, row_stream(content ^ scramble(as_bits(weight)), position))
        lanes(out.uniforms)[start] = where(unused, 1.0, to_float((row_stream(key, position) >> 11) + 1) * 2.0**-53)


@step
def _update_extremes(values: Floats, j: int, first_row: int, out: Scan) -> None:
    for lane in range(WIDTH):
        value = values[j, lane]
        if value < out.lowest[j]:
            out.lowest[j], out.extreme_rows[0, j] = value, first_row + lane
        if value > out.highest[j]:
            out.highest[j], out.extreme_rows[1, j] = value, first_row + lane


@lane_kernel
def _sum_tiles(tiles: TileView, values: Floats, totals: Floats) -> None:
    for tile in range(len(tiles.kinds)):
        load_tile(tiles, tile, values)
        _add_totals(values, weights_of(tiles, tile), totals)


@step
def _add_totals(values: Floats, weight: Lanes, totals: Floats) -> None:
    for j in range(len(values)):
        value = lanes(values)[j]
        add_to(totals, (0, j), where(is_nan(value), 0.0, weight))
        add_to(totals, (1, j), where(is_nan(value), 0.0, weight * absolute(value)))
