"""A table together with what comes with each of its rows."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from types import MappingProxyType
from typing import NamedTuple

import numpy as np

from distmmcem.engine.batches import Block
from distmmcem.engine.blocks import Blocks, open_blocks
from distmmcem.engine.first_pass import FirstPass
from distmmcem.io.table.rows import Array, RowSource, side_by_side
from distmmcem.io.table.table import Sides, Table
from distmmcem.model.encoding import Encoding


class ClassNames(NamedTuple):
    """What the labels 0, 1, 2... stand for, and the column that they were read from."""

    names: tuple[str, ...] = ()
    column: str = ""


class Rows(NamedTuple):
    """The weights and labels are (n,), and may be lazy."""

    table: Table
    weights: Array | None = None
    labels: Array | None = None
    classes: ClassNames = ClassNames()
    model_encoding: Encoding | None = None  # for its limits and scales
    n_passes: int = 0  # that it took to find those
    constants: Mapping[int, float] = MappingProxyType({})  # if they are known before the `model_encoding` is
    of_all_classes: FirstPass | None = None
    """If the weights pick one class of the table. What is constant in that alone is modelled like any column."""

    @classmethod
    def decoded(cls, block: Block, encoding: Encoding, columns: tuple[str, ...] | None) -> "Rows":
        """The table from which the `block` could have come."""
        sides = block.marks.sides
        flags = None if sides is None else Sides(tuple(encoding.numeric.tolist()), sides.astype(np.float64))
        table = Table(encoding.decode(block.cells, block.marks.codes), columns, levels=encoding.all_levels, sides=flags)
        return cls(table, block.weights, block.labels, model_encoding=encoding)

    @property
    def encoding(self) -> Encoding:
        encoding = encoding_of(self.table, self.model_encoding)
        return encoding.passing(self.constants) if self.constants else encoding

    @contextmanager
    def blocks(self, models_holes: bool, without_empty: bool = False) -> Iterator[Blocks[Block]]:
        """On a grid, a cell with nothing observed is land: no row, even if it has a label or holes are data."""
        land = self.table.layout.gridded and (models_holes or self.labels is not None)
        with open_blocks(stored_cells(self.table), self.weights, self.labels) as stored:
            blocks = stored if (encoding := self.encoding).is_plain else stored.map(partial(_encoded, encoding))
            yield blocks.map(_without_empty_rows) if land or without_empty else blocks


def stored_cells(table: Table) -> RowSource:
    """What `Encoding.read` takes."""
    return table.cells if table.sides is None else side_by_side(table.cells, table.sides.values)


def encoding_of(table: Table, of_model: Encoding | None) -> Encoding:
    own = Encoding(
        tuple(table.labels), dict(sorted(table.levels.items())), flagged=table.sides.columns if table.sides else ()
    )
    if of_model is not None and of_model.refuses_limits and own.censors:
        raise ValueError(of_model.refuses_limits)
    if of_model is None:
        return own
    own = own.passing({j: each.value for j, each in of_model.constants.items()})
    return replace(own, limits=of_model.limits, scales=of_model.scales)


def _encoded(encoding: Encoding, block: Block) -> Block:
    cells, marks = encoding.read(block.cells, block.first_row, block.weights > 0)
    return block._replace(cells=cells, marks=marks)


def with_weights_times(factor: float, block: Block) -> Block:
    return block._replace(weights=block.weights * factor)


def _without_empty_rows(block: Block) -> Block:
    return block._replace(weights=block.weights * (~np.isnan(block.cells).all(axis=1) | block.marks.has_level))
