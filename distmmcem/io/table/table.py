"""The one form in which the rest of the package sees data."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from distmmcem.common.arrays import Levels, Source
from distmmcem.errors import listed
from distmmcem.io.codes import Codes, EachColumn
from distmmcem.io.options import ReadOptions, Renamed
from distmmcem.io.table.categories import Categories
from distmmcem.io.table.rows import Array, RowSource, some_columns, some_rows


class Coordinate(NamedTuple):
    """Where the columns that hold one variable lie along a dimension, such as depth or time."""

    labels: list[str]  # of those columns
    values: np.ndarray  # numbers or dates
    name: str
    unit: str = ""
    variable: str = ""
    variable_unit: str = ""

    @property
    def is_dated(self) -> bool:
        return self.values.dtype.kind == "M"


@dataclass(frozen=True, eq=False)
class Layout:
    """Gives results the form of the input. This one leaves them as arrays."""

    categories: Categories | None = field(default=None, kw_only=True)

    def decoded(self, values: Array) -> Array:
        """The (n, d) imputed table, with levels in place of their positions."""
        return values if self.categories is None else self.categories.decoded(values)

    @property
    def gridded(self) -> bool:
        """On a grid, a cell with nothing observed is a place without data, such as land, and its results are NaN."""
        return False

    @property
    def n_columns(self) -> int:
        """That a store has along a dimension such as time, chosen or not. 0 if its columns lie along none."""
        return 0

    def coordinates(self) -> list[Coordinate]:
        """Those that the source itself declares."""
        return []

    def row_axes(self) -> list[Coordinate]:
        """The dimensions along which the rows of a store lie."""
        return []

    def with_limits(self, columns: list[int]) -> "Layout":
        """For a model that may fill any cell of these columns, though they have no holes."""
        return self

    def per_row(self, values: Array, name: str) -> Source:
        """Dress an (n,) or (n, G) result."""
        return values

    def per_cell(self, values: Array, *, imputed: bool) -> Source:
        """Dress an (n, d) result: the `imputed` table itself, or some other figure for each of its cells."""
        return self.decoded(values) if imputed else values

    def in_order(self, values: Array, columns: list[int]) -> Source:
        """Some columns of the imputed table, as a transformer gives them: in the table's order, not the input's."""
        values = self.decoded(values)
        return values if len(columns) == values.shape[1] else values[:, columns]

    def stacked(self, tables: list[Source]) -> Source:
        """Several imputed tables as one result. NumPy hands Dask arrays on to Dask."""
        return np.stack(tables)


@dataclass(frozen=True, eq=False)
class TabularLayout(Layout):
    """What a file of rows holds beside its numbers, for carrying into an output."""

    names: list[str]  # of all columns, in the file's order
    index: list[str]  # those that identify a row
    records: Callable[[list[str]], Iterator[pd.DataFrame]]  # some of them, in batches
    types: Mapping[str, pa.DataType] = field(default_factory=dict)  # where the file declares them
    later_records: Callable[[list[str], int], Iterator[pd.DataFrame]] | None = None  # from a row on, if it can seek

    def records_from(self, names: list[str], first: int) -> Iterator[pd.DataFrame]:
        if self.later_records is not None:
            yield from self.later_records(names, first)
            return
        for frame in self.records(names):
            yield from [frame.iloc[max(first, 0) :]] * (first < len(frame))
            first -= len(frame)


class Records:
    """Batches of the input's columns, cut to the lengths of the results' batches."""

    def __init__(self, batches: Iterator[pd.DataFrame], names: Sequence[str] = ()) -> None:
        self._batches, self._names = batches, list(names)
        self._spare: list[pd.DataFrame] = []

    def take(self, n_rows: int) -> pd.DataFrame:
        while not self._spare or sum(map(len, self._spare)) < n_rows:
            if (more := next(self._batches, None if n_rows else pd.DataFrame(columns=self._names))) is None:
                raise RuntimeError("The input changed while it was being read. Run the command again.")
            self._spare.append(more)
        joined = pd.concat(self._spare, ignore_index=True)
        self._spare = [joined.iloc[n_rows:]]
        return joined.iloc[:n_rows]


class Sides(NamedTuple):
    """Of the columns that have text cells such as "<0.5", whose limits stand in `Table.cells`."""

    columns: tuple[int, ...]  # their positions, ascending
    values: RowSource  # (n, len(columns)): -1 below the limit, 1 above it, else 0


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Rows of numbers with holes, as `open_table` returns them. `shape` and `columns` are public."""

    cells: RowSource
    columns: tuple[str, ...] | None = None
    layout: Layout = field(default_factory=Layout)
    missing_values: Codes = ()
    origin: tuple[Source, ReadOptions] | None = None
    left_out: Mapping[str, str] = field(default_factory=dict)  # columns, and what they hold
    codes: EachColumn = ()  # as its reader found them, to be put under their labels in `missing_values`
    from_file: bool = False  # then results are lazy even if the numbers are in memory
    levels: Mapping[int, Levels] = field(default_factory=dict)
    """Of the categorical columns, by position. Their cells are places among these, or UNSEEN for another value."""
    sides: Sides | None = None
    renamed: Sequence[Renamed] = ()  # those of the `columns` that a model may know by other names

    @property
    def shape(self) -> tuple[int, int]:
        return self.cells.shape[0], self.cells.shape[1]

    @property
    def labels(self) -> Sequence[str | int]:
        """What to call each column in a message."""
        return self.columns or range(self.shape[1])

    @property
    def names_used(self) -> dict[str, str]:
        """The variable, dimension and mask that were named to open it."""
        named = (
            {name: getattr(self.origin[1], name) for name in ("variable", "feature_dim", "mask")} if self.origin else {}
        )
        return {name: value for name, value in named.items() if isinstance(value, str)}

    def without(self, *names: str) -> "Table":
        """The others keep their labels, as names."""
        labels = list(map(str, self.labels))
        if len(kept := [j for j, label in enumerate(labels) if label not in names]) == len(labels):
            return self
        return self.only(kept)

    def only(self, kept: list[int]) -> "Table":
        """The columns at these positions, which keep their labels, as names. The layout is still that of all."""
        had = self.sides.columns if self.sides else ()
        limited = {k: had.index(j) for k, j in enumerate(kept) if j in had}
        return replace(
            self,
            cells=some_columns(self.cells, kept),
            columns=tuple(str(self.labels[j]) for j in kept),
            levels={k: self.levels[j] for k, j in enumerate(kept) if j in self.levels},
            sides=Sides(tuple(limited), some_columns(self.sides.values, list(limited.values())))
            if self.sides and limited
            else None,
        )

    def only_rows(self, rows: range) -> "Table":
        """To be fitted or summed. The layout is still that of all."""
        sides = self.sides and self.sides._replace(values=some_rows(self.sides.values, rows))
        return replace(self, cells=some_rows(self.cells, rows), sides=sides)

    def __repr__(self) -> str:
        return f"<Table of {self.shape[0]:,} rows x {self.shape[1]:,} columns: {listed(self.labels)}>"
