"""NetCDF files, through xarray but with the decoding of all other sources."""

from dataclasses import replace
from functools import partial

import xarray as xr

from distmmcem.errors import needs_extra
from distmmcem.io.options import ReadOptions
from distmmcem.io.read.layouts import GridLayout
from distmmcem.io.read.xarray import XarrayLayout, read_xarray
from distmmcem.io.table import Table

# What the NetCDF library leaves in cells that were never written, if the variable declares nothing else.
_DEFAULT_FILL = {"f4": 9.969209968386869e36, "f8": 9.969209968386869e36, "i4": -2147483647, "i2": -32767}


def read_netcdf(path: str, options: ReadOptions) -> Table:
    with needs_extra("netcdf", "Reading NetCDF"):
        import netCDF4  # noqa: F401
    open_file = partial(xr.open_dataset, path, engine="netcdf4", mask_and_scale=False, decode_timedelta=False)
    dataset = open_file(chunks="auto")
    for variable in dataset.data_vars.values():
        if (fill := _DEFAULT_FILL.get(variable.dtype.str[1:])) is not None:
            variable.attrs.setdefault("_FillValue", fill)
    table = read_xarray(dataset, options)
    layout = table.layout
    assert isinstance(layout, XarrayLayout)
    grid = tuple(layout.source.sizes[dim] for dim in layout.row_dims)
    name = str(layout.source.name) if isinstance(layout.source, xr.DataArray) else None
    feature_dim = None if layout.feature_dim is None else str(layout.feature_dim)
    return replace(table, layout=GridLayout(grid, tuple(map(str, layout.row_dims)), name, feature_dim, open_file))
