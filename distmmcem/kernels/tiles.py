"""Rows as the kernels keep them: WIDTH at a time, column by column, in the precision in which they came."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from distmmcem.common.arrays import Cells, Flags, Floats, Integers, Words
from distmmcem.common.compiled import frozen, step
from distmmcem.kernels.simd.indexed import Places
from distmmcem.kernels.simd.lanes import Bits, Lanes, lane_numbers, lanes, to_float, where
from distmmcem.model.marks import Codes, Signs

# The kinds of tile.
LOOSE = -1  # rows with any numbers of holes, for the kernels of factors. Its `n_missing` is only said to be 1
NEW_PATTERN = 0
SAME_PATTERN = 1  # as the tile before
MIXED = 2  # and MIXED + c for rows with c censored cells, whose tiles come last

Singles = NDArray[np.float32]
Counts = NDArray[np.int32]


class Tiles(NamedTuple):
    """T tiles of WIDTH rows. A tile that is not full repeats its first row, which then counts for nothing."""

    values: Cells  # (T, d, WIDTH), NaN where missing
    weights: Floats  # (T, WIDTH), or (0, WIDTH) if all are 1
    offsets: Places  # (T, WIDTH): each row's position in the table, less `first_row`
    labels: Singles  # (T or 0, WIDTH): each row's component, or -1 if that is not known
    codes: Codes  # (T, c, WIDTH). These three are those of `Marks`
    sides: Signs  # (censored tiles, d, WIDTH)
    log_slopes: Floats  # (T or 0, WIDTH)
    streams: Words  # (T or 0, WIDTH): which random stream is each row's. Without them, its position says
    kinds: Counts  # (T,)
    n_missing: Counts  # (T,): missing cells in each of the tile's rows
    sizes: Counts  # (T,): the rows that count
    first_row: Words  # (1,)

    def row_weights(self) -> Floats:
        """(T, WIDTH), with 0 for the repeats."""
        counts = np.arange(self.offsets.shape[1]) < self.sizes[:, None]
        return np.where(counts, self.weights if len(self.weights) else 1.0, 0.0)

    def view(self, chosen: Flags | None = None) -> "TileView":
        """Of all tiles, or of those chosen. The tiles of one pattern must be chosen together."""
        indices = np.arange(len(self.kinds)) if chosen is None else np.flatnonzero(chosen)
        arrays: list[np.ndarray] = [*self[1:-1], indices]
        return TileView._make([*by_precision(self.values), *map(frozen, arrays), self.first_row[0]])


class TileView(NamedTuple):
    """Tiles as a kernel takes them: of one type, so that it is compiled once."""

    doubles: Floats
    singles: Singles
    weights: Floats
    offsets: Places
    labels: Singles
    codes: Codes
    sides: Signs
    log_slopes: Floats
    streams: Words
    kinds: Counts
    n_missing: Counts
    sizes: Counts
    chosen: Integers  # the tiles to work on
    first_row: np.uint64


def by_precision(cells: Cells) -> tuple[Floats, Singles]:
    """The cells as float64 and as float32. One of the two has no rows."""
    if cells.dtype == np.float32:
        return frozen(cells[:0], np.float64), frozen(cells)
    return frozen(cells, np.float64), frozen(cells[:0], np.float32)


@step
def load_tile(tiles: TileView, tile: int, out: Floats) -> tuple[int, int]:
    """Write its cells as float64, and return its kind and the number of observed cells in a row."""
    single = len(tiles.singles) > 0
    for j in range(len(out)):
        lanes(out)[j] = lanes(tiles.singles)[tile, j] if single else lanes(tiles.doubles)[tile, j]
    return np.int64(tiles.kinds[tile]), len(out) - tiles.n_missing[tile]  # type: ignore[return-value]


@step
def weights_of(tiles: TileView, tile: int) -> Lanes:
    weight = where(to_float(lane_numbers()) < tiles.sizes[tile], 1.0, 0.0)
    return weight * lanes(tiles.weights)[tile] if len(tiles.weights) else weight


@step
def streams_of(tiles: TileView, tile: int) -> Bits:
    return lanes(tiles.streams)[tile] if len(tiles.streams) else lanes(tiles.offsets)[tile] + tiles.first_row
