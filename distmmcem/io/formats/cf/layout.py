"""What a Zarr store or a NetCDF file holds beside its numbers, for carrying into an output."""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from distmmcem.common.arrays import Source
from distmmcem.io.columns.decoding import counts_time
from distmmcem.io.formats.cf.choice import Choice
from distmmcem.io.formats.cf.coordinates import coordinates_of, row_axes_of
from distmmcem.io.formats.cf.times import as_dates
from distmmcem.io.formats.cf.variables import Variable, as_text
from distmmcem.io.table.grids import slabs_of_rows, unflatten_rows
from distmmcem.io.table.rows import Array
from distmmcem.io.table.table import Coordinate, Layout

_BATCH_ROWS = 2**18


class VariablesLayout(Layout):
    """Rows along one or more dimensions of the chosen variables."""

    choice: Choice

    @property
    def rows(self) -> dict[Hashable, int]:
        """Those dimensions, and their sizes."""
        return self.choice.rows_of(self.choice.first)

    @property
    def gridded(self) -> bool:
        return len(self.rows) > 1

    @property
    def n_columns(self) -> int:
        return 0 if self.choice.feature_dim is None else len(self.choice.labels)

    def coordinates(self) -> list[Coordinate]:
        return coordinates_of(self.choice)

    def row_axes(self) -> list[Coordinate]:
        return row_axes_of(self.choice)


@dataclass(frozen=True, eq=False)
class GridLayout(VariablesLayout):
    """Of a Zarr store or a NetCDF file."""

    choice: Choice

    @property
    def grid(self) -> tuple[int, ...]:
        return tuple(self.rows.values())

    def per_row(self, values: Array, name: str) -> Source:
        return unflatten_rows(values, self.grid)

    def per_cell(self, values: Array, *, imputed: bool) -> Source:
        return unflatten_rows(super().per_cell(values, imputed=imputed), self.grid)

    def in_order(self, values: Array, columns: list[int]) -> Source:
        return unflatten_rows(super().in_order(values, columns), self.grid)

    def dim_name(self, dim: Hashable) -> str:
        """Also of an axis that has only a number."""
        return dim if isinstance(dim, str) else "row" if [dim] == list(self.rows) else f"dim_{dim}"

    @cached_property
    def along_rows(self) -> dict[str, Variable]:
        """The variables that have a value for each row. On a grid, a dimension without a coordinate is numbered."""
        found = {
            self.dim_name(dim): Variable(self.dim_name(dim), (dim,), np.arange(size))
            for dim, size in self.rows.items()
            if self.gridded
        }
        for name, each in self.choice.contents.variables.items():
            if each.shape == self.grid and not any(isinstance(dim, str) for dim in each.dims):
                found[name] = replace(each, dims=tuple(self.rows))
            elif each.sizes.items() <= self.rows.items():
                found[name] = each
        return found

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.index, *self.along_rows]))

    @property
    def index(self) -> list[str]:
        coordinates = [name for name in self.choice.contents.coordinates if name in self.along_rows]
        coordinates = [name for name in coordinates if self.along_rows[name].dims]
        dims = [name for name in map(self.dim_name, self.rows) if self.gridded or name in coordinates]
        return list(dict.fromkeys([*dims, *coordinates]))

    def records(self, names: list[str]) -> Iterator[pd.DataFrame]:
        return self.records_from(names, 0)

    def records_from(self, names: list[str], first: int) -> Iterator[pd.DataFrame]:
        for slab in self.slabs(first):
            variables = {name: self.along_rows[name] for name in names}
            yield pd.DataFrame({name: _column(each, self.read(each, slab)) for name, each in variables.items()})

    def slabs(self, first: int) -> Iterator[dict[Hashable, slice]]:
        """The rows from the `first` on, a bounded number at a time."""
        n_rows = math.prod(self.grid)
        for start in range(first, n_rows, _BATCH_ROWS):
            for slab in slabs_of_rows(start, min(start + _BATCH_ROWS, n_rows), self.grid):
                yield dict(zip(self.rows, slab, strict=True))

    def read(self, variable: Variable, slab: dict[Hashable, slice], position: int | None = None) -> np.ma.MaskedArray:
        """Its value for each row of the slab, at that `position` along the feature dimension if it has that."""
        import xarray as xr  # here, since results for a flat file need none

        values = variable.read(slab if position is None else {**slab, self.choice.feature_dim: position})
        dims = [dim for dim in variable.dims if dim in self.rows]
        sizes = {dim: len(range(size)[slab[dim]]) for dim, size in self.rows.items()}
        cells = xr.Variable(dims, np.arange(values.size).reshape(values.shape)).set_dims(sizes).values
        spread: np.ma.MaskedArray = values.ravel()[cells.ravel()]
        return spread


def _column(variable: Variable, values: np.ma.MaskedArray) -> pd.Series:
    """Of a type that does not depend on whether this batch has holes."""
    if counts_time(variable.attrs) and values.dtype.kind in "iuf":
        values = as_dates(values, variable.attrs)
    data, missing = values.data, np.ma.getmaskarray(values)
    if data.dtype.kind in "iu":
        return pd.Series(pd.arrays.IntegerArray(data, missing))
    return pd.Series(as_text(data) if data.dtype.kind in "STU" else data).mask(missing)
