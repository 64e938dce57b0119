"""Sort a block of rows into tiles, once, for all the passes that follow.

A pattern is the set of a row's missing columns. Rows of a common pattern fill tiles of their own. The other
rows go into mixed tiles, in which every row has the same number of missing cells.
"""

from typing import NamedTuple

import numpy as np

from distmmcem.common.arrays import Cells, Floats, Integers, Words
from distmmcem.common.compiled import frozen, kernel, step
from distmmcem.kernels.simd.lanes import WIDTH, empty_lanes
from distmmcem.kernels.simd.streams import scramble

# The kinds of tile.
NEW_PATTERN = 0
SAME_PATTERN = 1  # as the tile before
MIXED = 2


class Tiles(NamedTuple):
    """T tiles of WIDTH rows. A tile that is not full repeats its first row, with weight 0."""

    values: Floats  # (T, d, WIDTH), NaN where missing
    weights: Floats  # (T, WIDTH)
    positions: Words  # (T, WIDTH): each row's position in the table
    labels: Floats  # (T or 0, WIDTH): each row's component, or -1 if that is not known
    kinds: Integers  # (T,)
    n_missing: Integers  # (T,): missing cells in each of the tile's rows

    def frozen(self) -> "Tiles":
        return Tiles(*map(frozen, self))


def pack(
    cells: Cells,
    weights: Floats | None = None,
    first_row: int = 0,
    labels: Integers | None = None,
    common: int | None = None,
) -> Tiles:
    """Pack the rows of positive weight. `first_row` is the position of cells[0] in the table.

    A pattern is common when it has `common` rows; by default, enough to pay for its d^3 / 6 factorisation.
    """
    n_rows, n_columns = cells.shape
    cells = frozen(cells)
    weights = frozen(np.ones(n_rows) if weights is None else weights, np.float64)
    if common is None:
        common = max(WIDTH, 2 * n_columns)

    pattern_of, patterns = find_patterns(cells, weights)
    pattern_sizes = np.bincount(pattern_of[pattern_of >= 0], minlength=len(patterns))
    pattern_missing = np.bitwise_count(patterns).sum(axis=1, dtype=np.int64)

    # Groups 0..d are the mixed ones, by number of missing cells. Each common pattern is one more.
    is_common = pattern_sizes >= common
    group_of = np.where(is_common, n_columns + np.cumsum(is_common), pattern_missing)
    group_missing = np.concatenate([np.arange(n_columns + 1), pattern_missing[is_common]])
    group_sizes = np.bincount(group_of, pattern_sizes, len(group_missing)).astype(np.int64)
    group_tiles = -(-group_sizes // WIDTH)
    first_tile = np.cumsum(group_tiles) - group_tiles

    kinds = np.repeat(np.where(np.arange(len(group_tiles)) > n_columns, SAME_PATTERN, MIXED), group_tiles)
    kinds[first_tile[n_columns + 1 :]] = NEW_PATTERN
    n_tiles = len(kinds)
    tiles = Tiles(
        empty_lanes(n_tiles, n_columns),
        empty_lanes(n_tiles),
        empty_lanes(n_tiles, dtype=np.uint64),
        empty_lanes(0 if labels is None else n_tiles),
        kinds,
        np.repeat(group_missing, group_tiles),
    )
    rows = np.full(n_tiles * WIDTH, -1)
    _seat_rows(pattern_of, group_of, first_tile * WIDTH, rows)
    _fill_tiles(cells, weights, rows, first_row, tiles)
    if labels is not None:
        tiles.labels[:] = labels[tiles.positions - np.uint64(first_row)]
    return tiles


def repack(tiles: Tiles) -> Tiles:
    """For this processor: on a cluster, tiles can arrive from a worker whose WIDTH is another."""
    if tiles.weights.shape[1] == WIDTH:
        return tiles
    cells = tiles.values.transpose(0, 2, 1).reshape(-1, tiles.values.shape[1])
    native = pack(cells, tiles.weights.ravel(), labels=tiles.labels.ravel().astype(int) if len(tiles.labels) else None)
    native.positions[:] = tiles.positions.ravel()[native.positions]
    return native


def find_patterns(cells: Cells, weights: Floats) -> tuple[Integers, Words]:
    """Each row's pattern (-1 for rows of weight 0), and the patterns as bit sets, (P, ceil(d / 64))."""
    n_rows, n_columns = cells.shape
    most = min(n_rows, 2 ** min(n_columns, 62))
    patterns = np.empty((most + 1, -(-n_columns // 64)), np.uint64)
    pattern_of = np.empty(n_rows, np.int64)
    table = np.full(2 ** (most.bit_length() + 1), -1)
    return pattern_of, patterns[: _number_patterns(cells, weights, table, patterns, pattern_of)]


@kernel
def _number_patterns(cells: Cells, weights: Floats, table: Integers, patterns: Words, pattern_of: Integers) -> int:
    """Number the patterns in order of appearance, through a hash table with linear probing."""
    n_patterns = 0
    last_slot = len(table) - 1
    for row in range(len(cells)):
        if weights[row] == 0:
            pattern_of[row] = -1
            continue
        slot = np.int64(_write_pattern(cells[row], patterns[n_patterns])) & last_slot
        while table[slot] >= 0 and _differ(patterns[table[slot]], patterns[n_patterns]):
            slot = (slot + 1) & last_slot
        if table[slot] < 0:
            table[slot] = n_patterns
            n_patterns += 1
        pattern_of[row] = table[slot]
    return n_patterns


@step
def _write_pattern(row: Cells, pattern: Words) -> np.uint64:
    """Set a bit of `pattern` for each missing cell, and return its hash."""
    digest = np.uint64(0)
    for index in range(len(pattern)):
        word = np.uint64(0)
        for bit in range(min(64, len(row) - 64 * index)):
            word |= np.uint64(np.isnan(row[np.uint64(64 * index + bit)])) << np.uint64(bit)
        pattern[index] = word
        digest = scramble(digest ^ word)
    return digest


@step
def _differ(first: Words, second: Words) -> bool:
    difference = np.uint64(0)
    for index in range(len(first)):
        difference |= first[index] ^ second[index]
    return bool(difference)


@kernel
def _seat_rows(pattern_of: Integers, group_of: Integers, next_seat: Integers, rows: Integers) -> None:
    for row in range(len(pattern_of)):
        if pattern_of[row] >= 0:
            group = group_of[pattern_of[row]]
            rows[next_seat[group]] = row
            next_seat[group] += 1


@kernel
def _fill_tiles(cells: Cells, weights: Floats, rows: Integers, first_row: int, tiles: Tiles) -> None:
    for tile in range(len(tiles.kinds)):
        positions = tiles.positions[tile]
        for lane in range(WIDTH):
            seated = rows[tile * WIDTH + lane]
            positions[lane] = seated if seated >= 0 else rows[tile * WIDTH]
            tiles.weights[tile, lane] = weights[positions[lane]] if seated >= 0 else 0.0
        # With the lanes innermost, the cache misses of a tile's rows overlap.
        for column in range(cells.shape[1]):
            for lane in range(WIDTH):
                tiles.values[tile, column, lane] = cells[positions[lane], column]
        for lane in range(WIDTH):
            positions[lane] += np.uint64(first_row)
