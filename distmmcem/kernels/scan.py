"""One look at every cell of a block, for validation and for choosing the subsample."""

from typing import NamedTuple

import numpy as np

from distmmcem.common.arrays import Cells, Flags, Floats, Integers, Words
from distmmcem.common.compiled import frozen, kernel
from distmmcem.kernels.packing import Tiles, find_patterns
from distmmcem.kernels.simd.lanes import PARTS, add_to, as_bits, is_nan, lanes, where
from distmmcem.kernels.simd.streams import branch, row_stream, scramble


class Scan(NamedTuple):
    """Rows of weight 0 count as having nothing observed."""

    lowest: Floats  # (d,)
    highest: Floats  # (d,)
    extreme_rows: Integers  # (2, d): where those first occur
    totals: Floats  # (2, d): see `column_totals`
    n_observed: Integers  # (n,)
    contents: Words  # (n,): a hash of the row's values
    signatures: Words  # (n,): a hash of its values, weight and position
    uniforms: Floats  # (n,): uniform on (0, 1], a function of the key and the position


def scan_block(cells: Cells, weights: Floats, first_row: int, key: np.uint64) -> Scan:
    n_rows, n_columns = cells.shape
    scan = Scan(
        np.full(n_columns, np.inf),
        np.full(n_columns, -np.inf),
        np.zeros((2, n_columns), np.int64),
        np.zeros((2, n_columns)),
        np.zeros(n_rows, np.int64),
        np.zeros(n_rows, np.uint64),
        np.zeros(n_rows, np.uint64),
        np.ones(n_rows),
    )
    _scan(frozen(cells), frozen(weights, np.float64), first_row, key, scan)
    return scan


def column_totals(tiles: Tiles) -> Floats:
    """(2, d): the weighted sums of "is observed" and of the absolute values. They tell if data has changed."""
    totals = np.zeros((2, tiles.values.shape[1], PARTS))
    _add_totals(frozen(tiles.values), frozen(tiles.weights), totals)
    return np.asarray(totals.sum(axis=-1))


def observed_together(cells: Cells, weights: Floats) -> Flags:
    """(d, d): whether some row of positive weight has both columns."""
    patterns = find_patterns(frozen(cells), frozen(weights, np.float64))[1]
    bits = np.unpackbits((~patterns).astype("<u8").view(np.uint8), axis=1, bitorder="little")
    observed = bits[:, : cells.shape[1]].astype(np.float32)
    together: Flags = observed.T @ observed > 0
    return together


@kernel
def _scan(cells: Cells, weights: Floats, first_row: int, key: np.uint64, out: Scan) -> None:
    for row in range(len(cells)):
        if weights[row] == 0:
            continue
        content = np.uint64(0)
        n_observed = 0
        for column in range(cells.shape[1]):
            value = np.float64(cells[row, column]) + 0.0  # -0.0 becomes 0.0
            observed = not np.isnan(value)
            n_observed += observed
            out.totals[0, column] += weights[row] * observed
            out.totals[1, column] += weights[row] * (abs(value) if observed else 0.0)
            if value < out.lowest[column]:
                out.lowest[column], out.extreme_rows[0, column] = value, first_row + row
            if value > out.highest[column]:
                out.highest[column], out.extreme_rows[1, column] = value, first_row + row
            content += branch(as_bits(value), column) * np.uint64(observed)
        position = np.uint64(first_row + row)
        out.n_observed[row] = n_observed
        out.contents[row] = content
        out.signatures[row] = row_stream(content ^ scramble(as_bits(weights[row])), position)
        out.uniforms[row] = ((row_stream(key, position) >> np.uint64(11)) + np.uint64(1)) * 2.0**-53


@kernel
def _add_totals(values: Floats, weights: Floats, totals: Floats) -> None:
    for tile in range(len(values)):
        weight = lanes(weights)[tile]
        for column in range(values.shape[1]):
            value = lanes(values)[tile, column]
            add_to(totals, (0, column), where(is_nan(value), 0.0, weight))
            add_to(totals, (1, column), weight * where(value > 0.0, value, where(value < 0.0, 0.0 - value, 0.0)))
