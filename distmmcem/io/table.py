"""The one form in which the rest of the package sees data."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NamedTuple, Protocol, TypeAlias, Union, cast

import numpy as np
import pandas as pd
import pyarrow as pa

from distmmcem.common.arrays import Levels, Source, is_a
from distmmcem.errors import listed
from distmmcem.io.codes import Codes, EachColumn
from distmmcem.io.options import ReadOptions

if TYPE_CHECKING:
    import dask.array as da

Array: TypeAlias = Union[np.ndarray, "da.Array"]  # by name, since reading a file needs no Dask
"""Of any element type, in memory or lazy."""


class RowSource(Protocol):
    """(n, d) floats with NaN for missing: a NumPy array, a Dask array, or a reader such as `ZarrRows`."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> np.dtype: ...
    def __getitem__(self, key: tuple[slice, slice], /) -> Array: ...


class Layout:
    """Gives results the form of the input. This one leaves them as arrays."""

    @property
    def gridded(self) -> bool:
        """On a grid, a cell with nothing observed is a place without data, such as land, and its results are NaN."""
        return False

    def per_row(self, values: Array, name: str) -> Source:
        """Dress an (n,) or (n, G) result."""
        return values

    def per_cell(self, values: Array, *, imputed: bool) -> Source:
        """Dress an (n, d) result: the `imputed` table itself, or some other figure for each of its cells."""
        return values

    def in_order(self, values: Array, columns: list[int]) -> Source:
        """Some columns of the imputed table, as a transformer gives them: in the table's order, not the input's."""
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
        return replace(self, cells=some_columns(self.cells, kept), columns=tuple(labels[j] for j in kept))

    def __repr__(self) -> str:
        return f"<Table of {self.shape[0]:,} rows x {self.shape[1]:,} columns: {listed(self.labels)}>"


def some_columns(cells: RowSource, positions: list[int]) -> RowSource:
    if positions == list(range(cells.shape[1])):
        return cells
    if isinstance(cells, np.ndarray):
        return cells.take(positions, axis=1)
    return (
        cast("da.Array", cells)[:, positions] if is_a(cells, "dask.array", "Array") else _SomeColumns(cells, positions)
    )


@dataclass(frozen=True, eq=False)
class _SomeColumns:
    """Of a reader, which stays lazy."""

    rows: RowSource
    positions: list[int]
    ndim = 2

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.shape[0], len(self.positions)

    @property
    def dtype(self) -> np.dtype:
        return self.rows.dtype

    def __getattr__(self, name: str) -> object:
        """The reader's hints on how it is best read."""
        if name not in ("aligned_rows", "lengths", "temporary"):
            raise AttributeError(name)
        return getattr(self.rows, name)

    def __getitem__(self, key: tuple[slice, slice]) -> Array:
        return self.rows[key[0], :][:, self.positions[key[1]]]
