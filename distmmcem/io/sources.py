"""`open_table`: the one reader behind the library and the command line."""

import math
import numbers
import os
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse
import xarray as xr
import zarr

from distmmcem.io.in_arrays import read_array
from distmmcem.io.in_frames import read_frame
from distmmcem.io.in_xarray import read_xarray
from distmmcem.io.in_zarr import open_store, read_zarr
from distmmcem.io.table import ReadOptions, Table


def open_table(
    source: Any,
    columns: Iterable[Hashable] | None = None,
    variable: str | None = None,
    feature_dim: str | int | None = None,
    mask: Any = None,
    missing_values: float | str | Iterable[float | str] | None = None,
    *,
    storage_options: Mapping[str, Any] | None = None,
) -> Table:
    """Describe data for fitting or prediction. Lazy and stored data is not loaded.

    Parameters
    ----------
    source
        A NumPy, masked or Dask array, a pandas or xarray object, a Zarr array or group, or the path or URL of
        a Zarr store.
    columns
        The columns to use, by name or by position. By default, all.
    variable
        In a Zarr group or xarray Dataset, the variable that holds all the columns.
    feature_dim
        The dimension along which the columns lie. By default, the second of two.
    mask
        Booleans of the data's shape, True where a cell is missing, or the name of such a variable.
    missing_values
        Values that stand for "missing", such as -999. NaN always does.
    storage_options
        Passed to fsspec to open a URL.
    """
    wanted = None if columns is None else [columns] if isinstance(columns, str) else list(columns)
    if wanted == []:
        raise ValueError("columns= is empty. Name at least one column, or leave it out to use all.")
    options = ReadOptions(wanted, variable, feature_dim, mask, _as_codes(missing_values), storage_options)
    return read_source(source, options)


def read_source(source: Any, options: ReadOptions) -> Table:
    if isinstance(source, Table):
        return _narrow(source, options)
    if isinstance(source, str | os.PathLike):
        table = read_zarr(open_store(_location(source), options), options)
    elif isinstance(source, zarr.Array | zarr.Group):
        options.refuse("a store that is already open", "storage_options")
        table = read_zarr(source, options)
    elif isinstance(source, xr.DataArray | xr.Dataset):
        table = read_xarray(source, options)
    elif isinstance(source, pd.DataFrame | pd.Series):
        table = read_frame(source, options)
    elif scipy.sparse.issparse(source):
        raise TypeError(
            "Sparse input is not supported: an absent entry could be zero or missing. Pass a dense array with NaN "
            "for missing values."
        )
    else:
        table = read_array(source, options)
    return replace(table, missing_values=options.missing_values, origin=(source, options))


def _narrow(table: Table, options: ReadOptions) -> Table:
    """A table as it is, or read again with the columns that a model needs."""
    if not options.for_model:
        options.refuse("a table that is already open", "columns", "variable", "feature_dim", "mask", "storage_options")
        if options.missing_values:
            raise ValueError("missing_values= does not apply to a table that is already open. Leave it out.")
        return table
    if options.columns is None or table.columns is None or tuple(options.columns) == table.columns:
        return table
    options.choose(table.columns)
    source, earlier = table.origin
    return read_source(source, replace(earlier, columns=options.columns))


def _location(path: "str | os.PathLike[str]") -> str:
    location = os.fspath(path).removeprefix("file://")
    return location if "://" in location else os.path.abspath(os.path.expanduser(location))


def _as_codes(values: Any) -> tuple[float | str, ...]:
    """Numbers, including those given as text, and words. NaN needs no mention."""
    codes: list[float | str] = []
    for value in [] if values is None else [values] if np.ndim(values) == 0 and not isinstance(values, set) else values:
        if not isinstance(value, str | numbers.Real):
            raise TypeError(f"missing_values= takes numbers and words, not {value!r}.")
        try:
            number = int(value) if isinstance(value, numbers.Integral) else float(value)
        except ValueError:
            codes.append(str(value))
        else:
            codes += [] if math.isnan(number) else [number]
    return tuple(codes)
