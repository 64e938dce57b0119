"""Each source to its reader: the one way in, for the library and the command line."""

import os
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import replace

import pandas as pd

from distmmcem.common.arrays import Source, is_a
from distmmcem.io.codes import as_codes, under_labels
from distmmcem.io.formats.files import read_file
from distmmcem.io.options import ReadOptions, TextOptions, as_categorical, as_columns
from distmmcem.io.reopening import reopened
from distmmcem.io.table.table import Table


def make_options(
    columns: Iterable[Hashable] | None = None,
    variable: str | None = None,
    feature_dim: str | int | None = None,
    mask: Source = None,
    missing_values: Source = None,
    storage_options: Mapping[str, object] | None = None,
    text: TextOptions | None = None,
    exclude: Iterable[Hashable] | None = None,
    categorical: Iterable[Hashable] | None = None,
    censored: Iterable[Hashable] | None = None,
) -> ReadOptions:
    wanted = None if columns is None else [columns] if isinstance(columns, str) else list(columns)
    if wanted == []:
        raise ValueError("columns= is empty. Name at least one column, or leave it out to use all.")
    return ReadOptions(
        wanted,
        variable,
        feature_dim,
        mask,
        as_codes(missing_values),
        storage_options,
        _checked(text or TextOptions()),
        as_columns(exclude),
        categorical=as_categorical(categorical),
        censored=as_columns(censored),
    )


def read_source(source: Source, options: ReadOptions) -> Table:
    options = replace(options, categorical=as_categorical(options.categorical), censored=as_columns(options.censored))
    if isinstance(source, Table):
        return reopened(source, options, read_source)
    if isinstance(source, str | os.PathLike):
        table = replace(read_file(os.fspath(source), replace(options, numbered=True)), from_file=True)
    else:
        options.refuse("data that is already open", "storage_options")
        options.refuse_text_options("data that is already open")
        table = _read_object(source, options)
    codes = under_labels(options.missing_values, table.labels, table.codes)
    return replace(table, missing_values=codes, origin=(source, options))


def _read_object(source: Source, options: ReadOptions) -> Table:
    """A reader is imported only for its own kind of source, since the libraries are slow to load."""
    from distmmcem.io.formats.arrays import read_array
    from distmmcem.io.formats.pandas import read_frame

    if is_a(source, "zarr", "Array", "Group"):
        from distmmcem.io.formats.zarr.reader import read_zarr

        return read_zarr(source, options)
    if is_a(source, "xarray", "DataArray", "Dataset"):
        from distmmcem.io.formats.xarray import read_xarray

        return read_xarray(source, options)
    if is_a(source, "polars", "DataFrame", "LazyFrame", "Series"):
        from distmmcem.io.formats.polars import read_polars

        return read_polars(source, options)
    if isinstance(source, pd.DataFrame | pd.Series):
        return read_frame(source, options)
    if hasattr(source, "npartitions") and hasattr(source, "to_dask_array"):
        from distmmcem.io.formats.dask import read_partitions

        return read_partitions(source, options)
    if hasattr(source, "to_pandas") or getattr(getattr(source, "dtype", None), "names", None):  # Arrow, records
        return read_frame(source.to_pandas() if hasattr(source, "to_pandas") else pd.DataFrame(source), options)
    if is_a(source, "scipy.sparse", "sparray", "spmatrix"):
        raise TypeError(
            "Sparse input is not supported: an absent entry could be zero or missing. Pass a dense array with NaN "
            "for missing values."
        )
    return read_array(source, options)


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
