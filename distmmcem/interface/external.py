"""The outcomes or the covariates that a user gives: as a table of their own, or by name among the data's columns."""

import glob
import os
from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from distmmcem.common.arrays import Source
from distmmcem.interface.arguments import Columns
from distmmcem.io.options import ReadOptions
from distmmcem.io.source import read_source
from distmmcem.io.table.table import Table


def external_table(name: str, X: Source, fitted: Table, given: Source, categorical: Columns) -> Table:
    """`fitted` is the table of `X`, and `name` that of the argument."""
    n_rows = fitted.shape[0]
    if isinstance(given, str) and not (os.path.exists(given) or "://" in given or glob.has_magic(given)):
        given = [given]
    if isinstance(given, list | tuple) and len(given) != n_rows and all(isinstance(each, str) for each in given):
        return other_columns(fitted, given, categorical)
    labelled = isinstance(X, pd.DataFrame) and isinstance(given, pd.DataFrame | pd.Series)
    if labelled and len(X) == len(given) and not X.index.equals(given.index) and X.index.isin(given.index).all():
        raise ValueError(
            f"{name} has the rows of X in another order, and rows are matched by position. Pass {name}.loc[X.index]."
        )
    table = _with_categories(_as_columns(given), ReadOptions(), categorical)
    if table.shape[0] != n_rows:
        raise ValueError(f"{name} has {table.shape[0]:,} rows and X has {n_rows:,}. Give it one for each row of X.")
    return table


def other_columns(fitted: Table, names: Sequence[Hashable], categorical: Columns = None) -> Table:
    """Of the source that the `fitted` table was read from."""
    if fitted.origin is None or not names:
        raise ValueError("Name at least one column of X, or pass the columns themselves.")
    source, options = fitted.origin
    options = replace(options, columns=list(names), exclude=(), censored=(), ordered=None, lenient=False, spared=())
    return _with_categories(source, replace(options, for_model=False, fitted={}, levels={}), categorical)


def _with_categories(source: Source, options: ReadOptions, categorical: Columns) -> Table:
    """Text is categorical in any case, beside the columns that are named."""
    if isinstance(categorical, str) and categorical == "auto":
        return read_source(source, replace(options, categorical="auto"))
    named = () if categorical is None else [categorical] if isinstance(categorical, str) else categorical
    try:
        return read_source(source, replace(options, categorical=named or ()))
    except ValueError:  # any other fault is met again
        found = read_source(source, replace(options, categorical="auto"))
    if not named or found.left_out:
        return found
    return read_source(source, replace(options, categorical=[*named, *(found.labels[j] for j in found.levels)]))


def _as_columns(given: Source) -> Source:
    if hasattr(given, "to_frame") and getattr(given, "ndim", 1) == 1:
        return given.to_frame()
    if isinstance(given, list | tuple) and np.ndim(given) == 1:
        return pd.DataFrame({0: given})
    if getattr(given, "ndim", None) == 1:
        values = given.data if hasattr(given, "coords") else given
        return (
            pd.DataFrame({0: values})
            if values.dtype.kind in "OUT" and isinstance(values, np.ndarray)
            else values[:, None]
        )
    return given
