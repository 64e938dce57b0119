"""Clusters as groups of a fit's components, and sums over the rows that belong to them."""

import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from typing import NamedTuple

import numpy as np

from distmmcem.analysis.prediction import Prediction
from distmmcem.common.arrays import Cells, Flags, Floats, Integers
from distmmcem.engine.batches import Block
from distmmcem.engine.blocks import open_blocks
from distmmcem.engine.rows import Rows, encoding_of, stored_cells
from distmmcem.engine.rowwise import require_finite
from distmmcem.fitting.fit import Fit
from distmmcem.io.table.rows import RowSource, side_by_side
from distmmcem.io.table.table import Table
from distmmcem.kernels.factors.evidence import AnyMixture
from distmmcem.kernels.outputs import describe_rows
from distmmcem.model.encoding import Encoding
from distmmcem.model.marks import Marks
from distmmcem.model.parameters import Parameters

Groups = tuple[tuple[int, ...], ...]
_PIECE_CELLS = 2**20


class Piece(NamedTuple):
    """Some rows. One that the model has nothing to say about has no weight."""

    cells: Cells
    marks: Marks
    weights: Floats
    posteriors: Floats  # (n, clusters)
    beside: Floats  # (n, q): further columns
    has_constant: Flags  # (n, the constant columns): whether the cell is observed

    @property
    def assigned(self) -> Floats:
        return assignments(self.posteriors, self.weights)

    def counts(self, survey: bool) -> Floats:
        """How many rows each is. In a survey that is one, whatever its weight."""
        return np.sign(self.weights) if survey else self.weights

    def only(self, rows: slice | Flags | Integers) -> "Piece":
        return Piece._make(part[rows] for part in self)


Summand = Callable[[Piece], tuple[Floats, ...]]


@dataclass(frozen=True, eq=False)
class Clusters:
    """Any noise is one more cluster, the last."""

    fit: Fit
    groups: Groups

    @classmethod
    def of(cls, fit: Fit) -> "Clusters":
        return cls(fit, tuple((g,) for g in range(len(fit.parameters.means))))

    @property
    def is_merged(self) -> bool:
        return len(self.groups) < len(self.fit.parameters.means)

    @property
    def labels(self) -> Integers:
        return np.array([*range(len(self.groups)), *[-1] * (self.fit.family.extra is not None)])

    @cached_property
    def membership(self) -> Floats:
        """(K, clusters): 1 where a component belongs."""
        places = np.full(len(self.fit.parameters.proportions), len(self.groups))
        for place, group in enumerate(self.groups):
            places[list(group)] = place
        return np.eye(len(self.labels)).take(places, axis=0)

    @cached_property
    def mixture(self) -> AnyMixture:
        return Prediction.of(self.fit, Table(np.empty((0, self.fit.n_columns)))).mixture

    def posteriors(self, cells: Cells, marks: Marks) -> Floats:
        return describe_rows(cells, self.mixture, posteriors=True, marks=marks).posteriors @ self.membership

    def with_parameters(self, parameters: Parameters) -> "Clusters":
        return replace(self, fit=replace(self.fit, parameters=parameters))

    def prediction(self, table: Table) -> Prediction:
        starts = np.cumsum([0, *map(len, self.groups)])[: len(self.labels)]
        parameters = self.fit.parameters.reordered(np.concatenate(self.groups))
        whole = Prediction.of(self.fit, table)
        return replace(whole, parameters=parameters, group_starts=starts, group_labels=self.labels)

    def total(self, rows: Rows, summand: Summand, others: RowSource | None = None) -> tuple[Floats, ...]:
        """One pass. The `others` are the columns for `Piece.beside`."""
        table = rows.table
        empty_rows_count = self.mixture.models_holes and not table.layout.gridded
        job = _Job(self.mixture, self.membership, encoding_of(table, self.fit.encoding), empty_rows_count)
        cells = stored_cells(table)
        with open_blocks(cells if others is None else side_by_side(cells, others), rows.weights) as blocks:
            return blocks.map(partial(job, summand), 4 * self.mixture.n_bytes).merge().values


@dataclass(frozen=True, eq=False)
class _Sums:
    values: tuple[Floats, ...]

    def __add__(self, other: "_Sums") -> "_Sums":
        return _Sums(tuple(map(operator.add, self.values, other.values)))


@dataclass(frozen=True, eq=False)
class _Job:
    mixture: AnyMixture
    membership: Floats
    encoding: Encoding
    empty_rows_count: bool

    def __call__(self, summand: Summand, block: Block) -> _Sums:
        length = max(_PIECE_CELLS // (block.cells.shape[1] + len(self.membership)), 256)
        parts = (slice(first, first + length) for first in range(0, max(len(block.cells), 1), length))
        return reduce(operator.add, (_Sums(summand(self._piece(block, part))) for part in parts))

    def _piece(self, block: Block, part: slice) -> Piece:
        width, weights = len(self.encoding.labels) + len(self.encoding.flagged), block.weights[part]
        used, beside = weights > 0, block.cells[part, width:]
        cells, marks = self.encoding.read(block.cells[part, :width], block.first_row + part.start, used)
        seen = ~np.isnan(block.cells[part, list(self.encoding.constants)])
        if not used.all():
            cells, marks, weights, beside, seen = cells[used], marks[used], weights[used], beside[used], seen[used]
        require_finite(self.encoding.numeric_labels, cells := np.ascontiguousarray(cells))
        posteriors = describe_rows(cells, self.mixture, posteriors=True, marks=marks).posteriors @ self.membership
        counts = self.empty_rows_count | ~np.isnan(cells).all(axis=1) | marks.has_level
        return Piece(cells, marks, weights * counts, posteriors, beside.astype(np.float64), seen)


def assignments(posteriors: Floats, weights: Floats) -> Floats:
    """(n, clusters): each row's weight at its most probable cluster, and zeros."""
    return np.where(posteriors.argmax(axis=1)[:, None] == np.arange(posteriors.shape[1]), weights[:, None], 0.0)


def require_rows(weight: float) -> None:
    if not weight > 0:
        raise ValueError("No row has both an observed value and a weight above zero, so there is nothing to describe.")
