"""What a file holds beside its numbers, for carrying into an output."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from distmmcem.common.arrays import Source
from distmmcem.io.grids import slabs_of_rows, unflatten_rows
from distmmcem.io.read.arrays import decode
from distmmcem.io.read.decoding import PACKING, Decoding
from distmmcem.io.table import Array, Layout

_BATCH_ROWS = 2**18


@dataclass(frozen=True, eq=False)
class TabularLayout(Layout):
    names: list[str]  # of all columns, in the file's order
    index: list[str]  # those that identify a row
    records: Callable[[list[str]], Iterator[pd.DataFrame]]  # some of them, in batches


@dataclass(frozen=True, eq=False)
class GridLayout(Layout):
    """Rows along one or more dimensions of a Zarr store or a NetCDF file."""

    grid: tuple[int, ...]
    dims: tuple[str, ...]
    variable: str | None = None  # that has all the columns
    feature_dim: str | None = None
    open_dataset: Callable[[], xr.Dataset] = xr.Dataset

    @property
    def gridded(self) -> bool:
        return len(self.grid) > 1

    def per_row(self, values: Array, name: str) -> Source:
        return unflatten_rows(values, self.grid)

    def per_cell(self, values: Array, *, imputed: bool) -> Source:
        return unflatten_rows(values, self.grid)

    @cached_property
    def dataset(self) -> xr.Dataset:
        return self.open_dataset()

    @property
    def names(self) -> list[str]:
        """The variables that have a value for each row."""
        along_rows = [str(name) for name, each in self.dataset.variables.items() if set(each.dims) <= set(self.dims)]
        return list(dict.fromkeys([*self.index, *along_rows]))

    @property
    def index(self) -> list[str]:
        coords = [
            str(name) for name, each in self.dataset.coords.items() if each.dims and set(each.dims) <= set(self.dims)
        ]
        return list(dict.fromkeys([*(dim for dim in self.dims if self.gridded or dim in coords), *coords]))

    def along_rows(self, name: str, slab: tuple[slice, ...] | None = None) -> xr.Variable:
        """A variable, or its part in `slab`, unpacked and with no trace of how it was stored."""
        if name in self.dataset.variables:
            variable = self.dataset.variables[name]
        else:
            variable = xr.Variable(name, np.arange(self.grid[self.dims.index(name)]))
        if slab is None:
            part = variable.to_base_variable().chunk("auto" if variable.dtype.kind in "biufmM" else _BATCH_ROWS)
        else:
            part = variable.isel(dict(zip(self.dims, slab, strict=True)), missing_dims="ignore")
        # A fill value of 0 is Zarr's default, and a real value.
        packing = {key: value for key, value in variable.attrs.items() if key in PACKING and np.any(value)}
        data = decode(Decoding.of([], packing), part.data) if packing and variable.dtype.kind in "iuf" else part.data
        return xr.Variable(part.dims, data, {key: value for key, value in variable.attrs.items() if key not in PACKING})

    def records(self, names: list[str]) -> Iterator[pd.DataFrame]:
        n_rows = math.prod(self.grid)
        for start in range(0, n_rows, _BATCH_ROWS):
            for slab in slabs_of_rows(start, min(start + _BATCH_ROWS, n_rows), self.grid):
                sizes = {
                    dim: len(range(size)[part]) for dim, size, part in zip(self.dims, self.grid, slab, strict=True)
                }
                yield pd.DataFrame({name: self.along_rows(name, slab).set_dims(sizes).values.ravel() for name in names})
