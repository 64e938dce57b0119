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

from distmmcem.io.files import read_file
from distmmcem.io.in_arrays import read_array
from distmmcem.io.in_frames import read_frame
from distmmcem.io.in_xarray import read_xarray
from distmmcem.io.in_zarr import read_zarr
from distmmcem.io.table import ReadOptions, Table, TextOptions


def open_table(
    source: Any,
    columns: Iterable[Hashable] | None = None,
    variable: str | None = None,
    feature_dim: str | int | None = None,
    mask: Any = None,
    missing_values: float | str | Iterable[float | str] | None = None,
    *,
    storage_options: Mapping[str, Any] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    skip_rows: int = 0,
) -> Table:
    """Describe data for fitting or prediction. Lazy and stored data is not loaded, but text is parsed.

    Parameters
    ----------
    source
        A NumPy, masked or Dask array, a pandas, Dask or xarray object, a Zarr array or group, or the path or URL
        of a Zarr store, a Parquet file or folder, or a CSV, Excel, NetCDF or .npy file.
    columns
        The columns to use, by name or by position. By default, all.
    variable
        In a Zarr group or xarray Dataset, the variable that holds all the columns. In a workbook, the sheet.
    feature_dim
        The dimension along which the columns lie. By default, the second of two.
    mask
        Booleans of the data's shape, True where a cell is missing, or the name of such a variable.
    missing_values
        Values that stand for "missing", such as -999. NaN always does.
    storage_options
        Passed to fsspec to open a URL.
    delimiter, decimal, encoding, header, skip_rows
        For a text file whose layout cannot be told from its contents. An error says which one is needed.
    """
    text = {"delimiter": delimiter, "decimal": decimal, "encoding": encoding, "header": header, "skip_rows": skip_rows}
    return read_source(
        source, make_options(columns, variable, feature_dim, mask, missing_values, storage_options, **text)
    )


def make_options(
    columns: Iterable[Hashable] | None = None,
    variable: str | None = None,
    feature_dim: str | int | None = None,
    mask: Any = None,
    missing_values: Any = None,
    storage_options: Mapping[str, Any] | None = None,
    **text: Any,
) -> ReadOptions:
    wanted = None if columns is None else [columns] if isinstance(columns, str) else list(columns)
    if wanted == []:
        raise ValueError("columns= is empty. Name at least one column, or leave it out to use all.")
    return ReadOptions(
        wanted, variable, feature_dim, mask, _as_codes(missing_values), storage_options, _checked(TextOptions(**text))
    )


def read_source(source: Any, options: ReadOptions) -> Table:
    if isinstance(source, Table):
        return _narrow(source, options)
    if isinstance(source, str | os.PathLike):
        table = replace(read_file(os.fspath(source), replace(options, numbered=True)), from_file=True)
    else:
        options.refuse("data that is already open", "storage_options")
        options.refuse_text_options("data that is already open")
        table = _read_object(source, options)
    return replace(table, missing_values=options.missing_values, origin=(source, options))


def _read_object(source: Any, options: ReadOptions) -> Table:
    if isinstance(source, zarr.Array | zarr.Group):
        return read_zarr(source, options)
    if isinstance(source, xr.DataArray | xr.Dataset):
        return read_xarray(source, options)
    if isinstance(source, pd.DataFrame | pd.Series):
        return read_frame(source, options)
    if hasattr(source, "npartitions") and hasattr(source, "to_dask_array"):
        from distmmcem.io.in_partitions import read_partitions  # Dask's DataFrames are slow to import

        return read_partitions(source, options)
    if hasattr(source, "to_pandas") or getattr(getattr(source, "dtype", None), "names", None):  # Arrow, Polars, records
        return read_frame(source.to_pandas() if hasattr(source, "to_pandas") else pd.DataFrame(source), options)
    if scipy.sparse.issparse(source):
        raise TypeError(
            "Sparse input is not supported: an absent entry could be zero or missing. Pass a dense array with NaN "
            "for missing values."
        )
    return read_array(source, options)


def _narrow(table: Table, options: ReadOptions) -> Table:
    """A table as it is, or with the columns that a model needs."""
    if not options.for_model:
        options.refuse("a table", "columns", "variable", "feature_dim", "mask", "storage_options")
        options.refuse_text_options("a table")
        if options.missing_values:
            raise ValueError("missing_values= does not apply to a table. Give it when the table is first opened.")
        return table
    if options.columns is None or table.columns is None or tuple(options.columns) == table.columns:
        return table
    options.choose(table.columns)
    source, earlier = table.origin
    return read_source(source, replace(earlier, columns=options.columns))


def _checked(text: TextOptions) -> TextOptions:
    delimiter = {"tab": "\t", "\\t": "\t", "space": " "}.get(text.delimiter or "", text.delimiter)
    if delimiter is not None and (len(delimiter) != 1 or delimiter in '"\r\n'):
        raise ValueError(f"delimiter= must be one character, 'tab' or 'space', not {delimiter!r}.")
    if text.decimal not in (None, ".", ","):
        raise ValueError(f"decimal= must be '.' or ',', not {text.decimal!r}.")
    if not (text.header is None or isinstance(text.header, bool)):
        raise ValueError(f"header= must be True or False, not {text.header!r}. skip_rows= passes over lines.")
    if not isinstance(text.skip_rows, int) or text.skip_rows < 0:
        raise ValueError(f"skip_rows= must be a whole number of at least 0, not {text.skip_rows!r}.")
    return replace(text, delimiter=delimiter)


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
