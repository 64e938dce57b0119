"""A table with its holes filled, by whatever can fill a block of rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Protocol

import numpy as np

from distmmcem.common.arrays import Cells, Floats, Source
from distmmcem.common.progress import current_progress
from distmmcem.engine.rows import encoding_of, stored_cells
from distmmcem.engine.rowwise import RowBlock, RowJob, map_rows, stream_rows
from distmmcem.imputation.truncation import cell_bounds
from distmmcem.io.table import Array, RowSource, Table
from distmmcem.model.domain import Domain
from distmmcem.model.encoding import Encoding


class Filler(Protocol):
    """It gives the rows back completed, with the place of a level in a categorical column.

    Unless its encoding is plain, only the cells that were unknown need mean anything.
    """

    @property
    def encoding(self) -> Encoding: ...
    @property
    def domain(self) -> Domain: ...
    @property
    def n_bytes(self) -> int: ...

    def means(self, block: RowBlock, bounds: Floats | None) -> Floats:
        """That of a censored cell is between its limit and the (2, d) `bounds`. Others may lie outside them."""

    def moments(self, block: RowBlock, bounds: Floats | None) -> tuple[Floats, Floats]:
        """The means and the standard deviations."""

    def draws(self, block: RowBlock, seed: int, indices: Sequence[int], limits: Floats | None) -> Floats:
        """(n, len(indices), d), within the (2, d) `limits`."""


@dataclass(frozen=True, eq=False)
class Imputation:
    """Means are cut to the `bounds`. Draws keep within them, and fall on the columns' steps."""

    filler: Filler
    table: Table
    bounds: Floats | None = None  # (2, d). None leaves all values as the filler makes them
    known: Array | None = None  # each row's component, or -1

    def means(self) -> Source:
        return self.table.layout.per_cell(self._map(_means, ()), imputed=True)

    def means_and_deviations(self) -> tuple[Source, Source]:
        both, per_cell = self._map(_means_and_deviations, (2,)), self.table.layout.per_cell
        return per_cell(both[:, 0], imputed=True), per_cell(both[:, 1], imputed=False)

    def copies(self, count: int, seed: int) -> Source:
        values, layout = self._map(partial(_draws, seed, range(count)), (count,)), self.table.layout
        return layout.stacked([layout.per_cell(values[:, index], imputed=True) for index in range(count)])

    def stream_means(self) -> Iterator[Cells]:
        """Batches (n, 2, d) of the rows as they are, with NaN in any censored cell, and filled."""
        return stream_rows(self._stored, self._job(partial(_beside_input, _means), (2,)))

    def stream_copy(self, seed: int, index: int) -> Iterator[Cells]:
        """The same for one of the `copies`."""
        return stream_rows(self._stored, self._job(partial(_beside_input, partial(_draws, seed, [index])), (2,)))

    @cached_property
    def _stored(self) -> RowSource:
        return stored_cells(self.table)

    def _map(self, function: "_Fill", shape: tuple[int, ...]) -> Array:
        current_progress().stage("Imputing")
        return map_rows(self._stored, self._job(function, shape), self.table.from_file)

    def _job(self, function: "_Fill", shape: tuple[int, ...]) -> RowJob:
        table, shape = self.table, (*shape, self.table.shape[1])
        on_rows = partial(
            _on_block,
            function,
            self.filler,
            self.bounds,
            encoding_of(table, self.filler.encoding),
            table.layout.gridded,
        )
        extra_columns = int(np.prod(shape)) + 2 * table.shape[1]
        return RowJob(on_rows, shape, self._stored.dtype, extra_columns, self.filler.n_bytes, table.labels, self.known)


_Fill = Callable[[Filler, Floats | None, RowBlock], Floats]


def _on_block(
    function: _Fill, filler: Filler, bounds: Floats | None, encoding: Encoding, gridded: bool, stored: RowBlock
) -> Cells:
    cells, sides = encoding.split(stored.cells)
    block = stored._replace(cells=cells, sides=sides)
    result = function(filler, bounds, block).astype(stored.cells.dtype, copy=False)
    if gridded:  # land
        result[np.isnan(block.cells).all(axis=1)] = np.nan
    return result


def _in_holes(values: Floats, filler: Filler, bounds: Floats | None, block: RowBlock) -> Floats:
    if bounds is None and filler.encoding.is_plain and block.sides is None:
        return values
    ends = cell_bounds(block, Domain.unknown(values.shape[1]).bounds if bounds is None else bounds)
    return np.where(block.unknown, np.clip(values, *ends), block.cells)


def _means(filler: Filler, bounds: Floats | None, block: RowBlock) -> Floats:
    return _in_holes(filler.means(block, bounds), filler, bounds, block)


def _means_and_deviations(filler: Filler, bounds: Floats | None, block: RowBlock) -> Floats:
    means, deviations = filler.moments(block, bounds)
    return np.stack([_in_holes(means, filler, bounds, block), deviations], axis=1)


def _draws(seed: int, indices: Sequence[int], filler: Filler, bounds: Floats | None, block: RowBlock) -> Floats:
    drawn = filler.draws(block, seed, indices, None if bounds is None else filler.domain.cell_limits(bounds))
    for copy in drawn.swapaxes(0, 1):
        if bounds is not None:
            copy[:] = np.where(np.isnan(block.cells), filler.domain.rounded(copy, bounds), copy)
        copy[:] = _in_holes(copy, filler, bounds, block)
    return drawn


def _beside_input(function: _Fill, filler: Filler, bounds: Floats | None, block: RowBlock) -> Floats:
    filled = function(filler, bounds, block).reshape(block.cells.shape)
    given = block.cells if block.sides is None else np.where(block.unknown, np.nan, block.cells)
    return np.stack([given, filled], axis=1, dtype=block.cells.dtype)
