"""A table with its holes filled, by whatever can fill a block of rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from distmmcem.common.arrays import Cells, Flags, Floats, Source
from distmmcem.common.progress import current_progress
from distmmcem.engine.rows import encoding_of, stored_cells
from distmmcem.engine.rowwise import RowBlock, RowJob, map_rows, stream_rows
from distmmcem.errors import DataWarning, warn
from distmmcem.imputation.relations import Relations
from distmmcem.imputation.truncation import cell_bounds
from distmmcem.io.table.rows import Array, RowSource, side_by_side
from distmmcem.io.table.table import Table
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
    @property
    def draws_bias(self) -> str | None:
        """A warning, if what is estimated from its draws is biased."""

    def means(self, block: RowBlock, bounds: Floats | None) -> Floats:
        """That of a censored cell is between its limit and the (2, d) `bounds`. Others may lie outside them."""

    def moments(self, block: RowBlock, bounds: Floats | None) -> tuple[Floats, Floats]:
        """The means and the standard deviations."""

    def draws(self, block: RowBlock, seed: int, indices: Sequence[int], limits: Floats | None) -> Floats:
        """(n, len(indices), d), within the (2, d) `limits`."""


Chosen: TypeAlias = list[int] | RowSource | None
"""The cells to fill: those of some columns, those that are 1 in a table of the same shape, or all."""


@dataclass(frozen=True, eq=False)
class Imputation:
    """Means are cut to the `bounds`. Draws keep within them, and fall on the columns' steps."""

    filler: Filler
    table: Table
    bounds: Floats | None = None  # (2, d). None leaves all values as the filler makes them
    known: Array | None = None  # each row's component, or -1
    relations: Relations | None = None
    chosen: Chosen = None

    def means(self) -> Source:
        return self.table.layout.per_cell(self._map(_means, ()), imputed=True)

    def means_and_deviations(self) -> tuple[Source, Source]:
        both, per_cell = self._map(_means_and_deviations, (2,)), self.table.layout.per_cell
        return per_cell(both[:, 0], imputed=True), per_cell(both[:, 1], imputed=False)

    def copies(self, count: int, seed: int) -> Source:
        if bias := self.filler.draws_bias:
            warn(bias, DataWarning)
        values, layout = self._map(partial(_draws, seed, range(count)), (count,)), self.table.layout
        return layout.stacked([layout.per_cell(values[:, index], imputed=True) for index in range(count)])

    def stream_means(self, rows: range) -> Iterator[Cells]:
        """Batches (n, 2, d) of the rows as they are, with NaN in any censored cell, and filled."""
        return stream_rows(self._stored, self._job(partial(_beside_input, _means), (2,)), rows)

    def stream_copy(self, seed: int, index: int, rows: range) -> Iterator[Cells]:
        """The same for one of the `copies`."""
        return stream_rows(self._stored, self._job(partial(_beside_input, partial(_draws, seed, [index])), (2,)), rows)

    def of_sample(self, stored: Floats, count: int, seed: int) -> tuple[Floats, Floats]:
        """Some of the table's stored rows, with NaN in any censored cell, and (count, n, d) copies of them."""
        holes, copies = (
            self._job(each, ()).function(RowBlock(stored, 0, None))
            for each in (_holes, partial(_draws, seed, range(count)))
        )
        return np.where(holes == 1, np.nan, stored[:, : holes.shape[1]]), copies.swapaxes(0, 1)

    def holes(self) -> Array:
        """(n, d): 1 in the cells that are missing or censored."""
        return self._map(_holes, ())

    @cached_property
    def _cells(self) -> RowSource:
        return stored_cells(self.table)

    @cached_property
    def _stored(self) -> RowSource:
        """With any mask after them."""
        cells = self._cells
        return cells if self.chosen is None or isinstance(self.chosen, list) else side_by_side(cells, self.chosen)

    def _map(self, function: "_Fill", shape: tuple[int, ...]) -> Array:
        current_progress().stage("Imputing")
        return map_rows(self._stored, self._job(function, shape), self.table.from_file)

    def _job(self, function: "_Fill", shape: tuple[int, ...]) -> RowJob:
        table, shape = self.table, (*shape, self.table.shape[1])
        columns = np.isin(range(table.shape[1]), self.chosen) if isinstance(self.chosen, list) else None
        encoding, has_mask = encoding_of(table, self.filler.encoding), self.chosen is not None and columns is None
        dtype, gridded = self._cells.dtype, table.layout.gridded
        rules = _Rules(self.filler, self.bounds, self.relations, encoding, gridded, columns, has_mask, dtype)
        extra_columns = int(np.prod(shape)) + 2 * table.shape[1] + sum(map(len, encoding.levels.values()))
        on_rows = partial(_on_block, function, rules)
        return RowJob(on_rows, shape, dtype, extra_columns, self.filler.n_bytes, table.labels, self.known)


class _Rules(NamedTuple):
    """What a block needs of an `Imputation`."""

    filler: Filler
    bounds: Floats | None
    relations: Relations | None
    encoding: Encoding
    gridded: bool
    columns: Flags | None  # those that are chosen
    has_mask: bool  # in the last of the stored columns
    dtype: np.dtype  # of the table without that


class _Rows(NamedTuple):
    block: RowBlock
    stored: Cells  # as they came, where the block has a censored cell at its limit
    spared: Flags | None  # unknown cells that are not to be filled


_Fill = Callable[[_Rules, _Rows], Floats]


def _on_block(function: _Fill, rules: _Rules, given: RowBlock) -> Cells:
    encoding, d = rules.encoding, len(rules.encoding.labels)
    stored, chosen = (given.cells[:, :-d], given.cells[:, -d:] == 1) if rules.has_mask else (given.cells, rules.columns)
    cells, sides = encoding.split(stored := stored.astype(rules.dtype, copy=False))
    block = given._replace(cells=cells, sides=sides)
    spared = None if chosen is None else block.unknown & ~chosen
    if spared is not None and (written := spared[:, encoding.flagged] & (np.abs(stored[:, d:]) == 1)).any():
        raise ValueError(
            f"Column {encoding.labels[encoding.flagged[written.any(axis=0).argmax()]]!r} has cells such as '<0.5', "
            "which would pass for exact values if they were left unfilled. Add them to where=, or leave the column out."
        )
    result = function(rules, _Rows(block, stored[:, :d], spared)).astype(stored.dtype, copy=False)
    if rules.gridded:  # land
        result[np.isnan(block.cells).all(axis=1)] = np.nan
    return result


def _finished(values: Floats, rules: _Rules, rows: _Rows, on_steps: bool = False) -> Floats:
    """A filler's values, in the cells that they are for and as those may have them."""
    (block, stored, spared), domain = rows, rules.filler.domain
    if rules.bounds is not None or not rules.filler.encoding.is_plain or block.sides is not None:
        bounds, holes = (
            Domain.unknown(values.shape[1]).bounds if rules.bounds is None else rules.bounds,
            np.isnan(block.cells),
        )
        if rules.relations is not None:
            values = rules.relations.kept(values, holes, domain, bounds, on_steps)
        values = np.where(holes, domain.rounded(values, bounds), values) if on_steps else values
        values = np.where(block.unknown, np.clip(values, *cell_bounds(block.cells, block.sides, bounds)), block.cells)
    return values if spared is None else np.where(spared, stored, values)


def _holes(rules: _Rules, rows: _Rows) -> Floats:
    return rows.block.unknown.astype(np.float64)


def _means(rules: _Rules, rows: _Rows) -> Floats:
    return _finished(rules.filler.means(rows.block, rules.bounds), rules, rows)


def _means_and_deviations(rules: _Rules, rows: _Rows) -> Floats:
    means, deviations = rules.filler.moments(rows.block, rules.bounds)
    deviations = deviations if rows.spared is None else np.where(rows.spared, np.nan, deviations)
    return np.stack([_finished(means, rules, rows), deviations], axis=1)


def _draws(seed: int, indices: Sequence[int], rules: _Rules, rows: _Rows) -> Floats:
    filler, bounds = rules.filler, rules.bounds
    drawn = filler.draws(rows.block, seed, indices, None if bounds is None else filler.domain.cell_limits(bounds))
    for copy in drawn.swapaxes(0, 1):
        copy[:] = _finished(copy, rules, rows, on_steps=bounds is not None)
    return drawn


def _beside_input(function: _Fill, rules: _Rules, rows: _Rows) -> Floats:
    block, filled = rows.block, function(rules, rows).reshape(rows.block.cells.shape)
    given = block.cells if block.sides is None else np.where(block.unknown, np.nan, block.cells)
    given = given if rows.spared is None else np.where(rows.spared, rows.stored, given)
    return np.stack([given, filled], axis=1, dtype=block.cells.dtype)
