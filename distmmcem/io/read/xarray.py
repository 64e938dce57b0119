"""xarray objects. One dimension, or the set of variables, gives the columns; all other dimensions are rows."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import dask.array as da
import numpy as np
import xarray as xr

from distmmcem.common.arrays import Source
from distmmcem.errors import DataWarning, warn
from distmmcem.io.grids import flatten_rows, unflatten_rows
from distmmcem.io.options import ReadOptions, choose_numeric
from distmmcem.io.read.arrays import as_array, decode
from distmmcem.io.read.decoding import PACKING, Attributes, Decoding, kind_of, require_mask, require_numbers
from distmmcem.io.read.variables import (
    choose_variables,
    feature_axis,
    holds_flags,
    require_same_shape,
    with_fitted_mask,
)
from distmmcem.io.table import Array, Layout, Table


@dataclass(frozen=True, eq=False)
class XarrayLayout(Layout):
    """Results are new variables on the input's coordinates. They do not inherit how the input was packed."""

    source: xr.DataArray | xr.Dataset  # the chosen columns only
    row_dims: tuple[Hashable, ...]
    feature_dim: Hashable | None
    order: list[int]  # the columns in the input's own order

    @property
    def gridded(self) -> bool:
        return len(self.row_dims) > 1

    def per_row(self, values: Array, name: str) -> xr.DataArray:
        dims = (*self.row_dims, "component")[: len(self.row_dims) + values.ndim - 1]
        coords = {key: each for key, each in self.source.coords.items() if set(each.dims) <= set(self.row_dims)}
        return xr.DataArray(self._on_grid(values), coords, dims, name)

    def per_cell(self, values: Array, *, imputed: bool) -> xr.DataArray | xr.Dataset:
        if isinstance(self.source, xr.Dataset):
            columns = enumerate(self.source.data_vars.items())
            filled = {name: self._like(each, values[:, j], imputed) for j, (name, each) in columns}
            return xr.Dataset(filled, attrs=self.source.attrs)
        if self.feature_dim is None:
            return self._like(self.source, values[:, 0], imputed)
        return self._like(self.source, values, imputed).isel({self.feature_dim: self.order})

    def stacked(self, tables: list[Source]) -> Source:
        return xr.concat(tables, "imputation", coords="minimal", compat="override", join="override")

    def _like(self, variable: xr.DataArray, values: Array, imputed: bool) -> xr.DataArray:
        dims = (*self.row_dims, self.feature_dim)[: variable.ndim]
        attrs = {key: each for key, each in variable.attrs.items() if imputed and key not in PACKING}
        result = xr.DataArray(self._on_grid(values), variable.coords, dims, variable.name, attrs)
        return result.transpose(*variable.dims)

    def _on_grid(self, values: Array) -> Array:
        return unflatten_rows(values, tuple(self.source.sizes[dim] for dim in self.row_dims))


def read_xarray(source: xr.DataArray | xr.Dataset, options: ReadOptions) -> Table:
    if isinstance(source, xr.DataArray):
        options.refuse("a DataArray", "variable")
        return _read_variable(source, options)
    variables = {str(name): each for name, each in source.data_vars.items()}
    options = with_fitted_mask(variables, options)
    chosen = choose_variables(variables, options)
    if isinstance(options.mask, str):
        options = replace(options, mask=variables[options.mask])
    if isinstance(chosen, str):
        return _read_variable(variables[chosen], options)
    return _read_columns({name: variables[name] for name in chosen}, source.attrs, options)


def _read_variable(variable: xr.DataArray, options: ReadOptions) -> Table:
    axis = feature_axis(variable.dims, options)
    mask = _mask_like(variable, options.mask)
    if axis is None:
        _, names = options.choose([0 if variable.name is None else variable.name])
        layout = XarrayLayout(variable, variable.dims, None, [0])
        return Table(_decoded(variable, mask, options)[:, None], names, layout)

    dim = variable.dims[axis]
    positions, names = options.choose(variable[dim].values.tolist())
    if positions != list(range(variable.sizes[dim])):
        variable, mask = (
            variable.isel({dim: positions}),
            None if mask is None else mask.isel({dim: positions}),
        )
    row_dims = tuple(each for each in variable.dims if each != dim)
    cells = flatten_rows(_decoded(variable.transpose(*row_dims, dim), mask, options))
    return Table(cells, names, XarrayLayout(variable, row_dims, dim, np.argsort(positions).tolist()))


def _read_columns(variables: dict[str, xr.DataArray], attrs: Attributes, options: ReadOptions) -> Table:
    options.refuse("one variable for each column", "feature_dim")
    everything = list(variables)
    kinds, flags = [kind_of(each.dtype) for each in variables.values()], list(map(holds_flags, variables.values()))
    positions, names, left_out = choose_numeric(everything, kinds, options, flags)
    chosen = {everything[position]: variables[everything[position]] for position in positions}
    first = next(iter(chosen.values()))
    if any(set(each.dims) != set(first.dims) for each in chosen.values()):
        dims = ", ".join(f"{name!r} {each.dims}" for name, each in chosen.items())
        raise ValueError(f"Columns must have the same dimensions, but these differ: {dims}. Choose with columns=.")
    aligned = {name: each.transpose(*first.dims) for name, each in chosen.items()}
    require_same_shape(aligned)

    columns = [_decoded(each, None, options) for each in aligned.values()]
    stack = da.stack if any(isinstance(column, da.Array) for column in columns) else np.stack
    cells = stack(columns, axis=-1)
    if options.mask is not None:
        mask = as_array(options.mask)
        require_mask(mask, (*first.shape, len(everything)))
        cells = decode(Decoding(), cells, mask[..., positions])
    layout = XarrayLayout(xr.Dataset(chosen, attrs=attrs), first.dims, None, [])
    return Table(flatten_rows(cells), names, layout, left_out=left_out)


def _mask_like(variable: xr.DataArray, mask: Source) -> xr.DataArray | None:
    if mask is None:
        return None
    if isinstance(mask, str):
        if mask not in variable.coords:
            raise ValueError(f"mask={mask!r} is not a coordinate of this DataArray. Pass the Dataset, or an array.")
        mask = variable.coords[mask]
    if isinstance(mask, xr.DataArray) and set(mask.dims) == set(variable.dims):
        mask = mask.transpose(*variable.dims)
        require_mask(mask, variable.shape)
        try:
            xr.align(variable, mask, join="exact", copy=False)
        except ValueError:
            raise ValueError("The mask's coordinates differ from the data's. Use mask.reindex_like(data).") from None
    flags = as_array(mask)
    require_mask(flags, variable.shape)
    return xr.DataArray(flags, dims=variable.dims)


def _decoded(variable: xr.DataArray, mask: xr.DataArray | None, options: ReadOptions) -> Array:
    require_numbers(variable.dtype, "The data" if variable.name is None else f"The variable {variable.name!r}")
    if variable.encoding.get("_FillValue") == 0:
        warn(
            f"xarray has turned every 0 in {variable.name!r} into NaN, because that is the stored fill value. "
            "If zeros are real values, pass the store's path, or open it with mask_and_scale=False.",
            DataWarning,
        )
    # Attributes are still there only if xarray has not applied them itself.
    decoding = Decoding.of(options.missing_values, variable.attrs)
    arrays = [variable] if mask is None else [variable, mask.transpose(*variable.dims)]
    return decode(decoding, *map(as_array, arrays))
