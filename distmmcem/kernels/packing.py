"""Sort a block of rows into tiles, once, for all the passes that follow.

Rows of a common pattern fill tiles of their own. The other rows go into mixed tiles, in which every row has the same
number of missing cells, and of censored ones.
"""

import numpy as np
from numpy.typing import DTypeLike

from distmmcem.common.arrays import Cells, Floats, Integers
from distmmcem.common.compiled import lane_kernel, step
from distmmcem.kernels.patterns import find_patterns
from distmmcem.kernels.simd.indexed import Places, gather, prefetch
from distmmcem.kernels.simd.lanes import WIDTH, empty_lanes, lanes
from distmmcem.kernels.tiles import LOOSE, MIXED, NEW_PATTERN, SAME_PATTERN, Counts, Singles, Tiles, by_precision
from distmmcem.model.marks import NO_MARKS, Marks


def pack(
    cells: Cells,
    weights: Floats | None = None,
    first_row: int = 0,
    labels: Integers | None = None,
    marks: Marks = NO_MARKS,
    common: int | None = None,
    loose: bool = False,
) -> Tiles:
    """Pack the rows of positive weight. `first_row` is the position of cells[0] in the table.

    A pattern is common when it has `common` rows; by default, enough to pay for its d^3 / 6 factorisation.
    If `loose`, rows are not sorted by their numbers of holes. On a wide table that would leave most tiles near empty.
    """
    n_rows, n_columns = cells.shape
    assert cells.size < 2**32  # places have 32 bits
    if common is None:
        common = 4 * WIDTH if loose else max(WIDTH, 2 * n_columns)
    used = np.ones(n_rows, bool) if weights is None else weights != 0
    n_censored = np.zeros(0, np.int64) if marks.sides is None else np.count_nonzero(marks.sides, axis=1) * used
    censored = np.flatnonzero(n_censored)
    patterns = find_patterns(cells, used & (n_censored == 0) if len(censored) else used)
    pattern_missing = np.bitwise_count(patterns.bits).sum(axis=1, dtype=np.int64)

    # Groups 0..d are the mixed ones, by number of missing cells. Each common pattern is one more.
    is_common = patterns.sizes >= common
    counts = np.where(loose & (pattern_missing < n_columns), np.minimum(pattern_missing, 1), pattern_missing)
    group_of = np.where(is_common, n_columns + np.cumsum(is_common), counts)
    group_missing = np.concatenate([np.arange(n_columns + 1), pattern_missing[is_common]])
    group_sizes = np.bincount(group_of, patterns.sizes, len(group_missing)).astype(np.int64)
    group_kinds = np.where(np.arange(len(group_sizes)) > n_columns, SAME_PATTERN, MIXED)
    if loose and n_columns > 1:
        group_kinds[1] = LOOSE
    if len(censored):  # each pair of counts is one more pattern, and group
        pairs = n_censored[censored] * (n_columns + 1) + np.isnan(cells[censored]).sum(axis=1)
        pairs, places, counts = np.unique(pairs, return_inverse=True, return_counts=True)
        patterns.of_row[censored] = len(group_of) + places
        group_of = np.append(group_of, len(group_sizes) + np.arange(len(pairs)))
        group_kinds = np.append(group_kinds, MIXED + pairs // (n_columns + 1))
        group_missing, group_sizes = np.append(group_missing, pairs % (n_columns + 1)), np.append(group_sizes, counts)
    group_tiles = -(-group_sizes // WIDTH)
    first_tile = np.cumsum(group_tiles) - group_tiles

    kinds = np.repeat(group_kinds, group_tiles)
    kinds[first_tile[group_kinds == SAME_PATTERN]] = NEW_PATTERN
    n_tiles, partial = len(kinds), group_sizes % WIDTH > 0
    sizes = np.full(n_tiles, WIDTH, np.int32)
    sizes[(first_tile + group_tiles - 1)[partial]] = group_sizes[partial] % WIDTH
    offsets = empty_lanes(n_tiles, dtype=np.uint32)
    _seat_rows(patterns.of_row, group_of, first_tile * WIDTH, sizes, offsets.reshape(-1))

    doubles, singles = by_precision(cells)
    single = cells.dtype == np.float32
    values = empty_lanes(n_tiles * (not single), n_columns), empty_lanes(n_tiles * single, n_columns, dtype=np.float32)
    _fill_tiles(doubles, singles, offsets, empty_lanes(2, dtype=np.uint32), *values)
    return Tiles(
        values[single],
        empty_lanes(0) if weights is None or ((weights == 1) == used).all() else weights[offsets].astype(np.float64),
        offsets,
        (empty_lanes(0) if labels is None else labels[offsets]).astype(np.float32),
        _in_lanes(marks.codes, offsets, np.uint8),
        _in_lanes(marks.sides, offsets[kinds > MIXED], np.int8),
        empty_lanes(0) if marks.log_slopes is None else marks.log_slopes[offsets],
        empty_lanes(0, dtype=np.uint64),
        kinds.astype(np.int32),
        np.repeat(group_missing, group_tiles).astype(np.int32),
        sizes,
        np.array([first_row], np.uint64),
    )


def repack(tiles: Tiles, loose: bool = False) -> Tiles:
    """For this processor and kernel: on a cluster, tiles can arrive from a worker whose WIDTH is another."""
    if tiles.offsets.shape[1] == WIDTH and (loose or LOOSE not in tiles.kinds):
        return tiles
    cells = _in_rows(tiles.values)
    sides = (
        np.vstack([np.zeros_like(cells, np.int8), _in_rows(tiles.sides)])[-len(cells) :] if len(tiles.sides) else None
    )
    marks = Marks(_in_rows(tiles.codes), sides, tiles.log_slopes.ravel() if len(tiles.log_slopes) else None)
    labels = tiles.labels.ravel().astype(int) if len(tiles.labels) else None
    native = pack(cells, tiles.row_weights().ravel(), labels=labels, marks=marks, loose=loose)
    return native._replace(offsets=tiles.offsets.ravel()[native.offsets], first_row=tiles.first_row)


def _in_lanes(cells: np.ndarray | None, offsets: Places, dtype: DTypeLike) -> np.ndarray:
    if cells is None:
        return np.empty((len(offsets), 0, WIDTH), dtype)
    return np.ascontiguousarray(cells.take(offsets, axis=0).transpose(0, 2, 1))


def _in_rows(tiles: np.ndarray) -> np.ndarray:
    return tiles.transpose(0, 2, 1).reshape(len(tiles) * tiles.shape[2], tiles.shape[1])


@lane_kernel
def _seat_rows(pattern_of: Counts, group_of: Integers, next_seat: Integers, sizes: Counts, rows: Places) -> None:
    for row in range(len(pattern_of)):
        if pattern_of[row] >= 0:
            group = np.uint64(group_of[np.uint64(pattern_of[row])])
            rows[np.uint64(next_seat[group])] = row
            next_seat[group] += 1
    for tile in range(len(sizes)):
        for lane in range(sizes[tile], WIDTH):
            rows[tile * WIDTH + lane] = rows[tile * WIDTH]


@lane_kernel
def _fill_tiles(
    doubles: Floats, singles: Singles, rows: Places, places: Places, out_doubles: Floats, out_singles: Singles
) -> None:
    _transpose(doubles, rows, places, out_doubles)
    _transpose(singles, rows, places, out_singles)


@step
def _transpose(cells: Cells, rows: Places, places: Places, out: Cells) -> None:
    """A tile's rows lie far apart in memory, so those of a later tile are sent for early."""
    n_columns = cells.shape[1]
    for tile in range(len(out)):
        lanes(places)[0] = lanes(rows)[tile] * n_columns
        lanes(places)[1] = lanes(rows)[tile + 2 if tile + 2 < len(out) else tile] * n_columns
        for column in range(n_columns):
            if column % 8 == 0 or column == n_columns - 1:
                prefetch(cells, column, places, 1)
            lanes(out)[tile, column] = gather(cells, column, places, 0)
