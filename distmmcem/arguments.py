"""The data arguments of the public functions, checked and put into the form that the engine takes."""

from dataclasses import replace
from typing import Any

import numpy as np

from distmmcem.fitting.fit import Fit
from distmmcem.io.in_arrays import as_array
from distmmcem.io.sources import open_table, read_source
from distmmcem.io.table import ReadOptions, Table


def table_to_fit(source: Any) -> Table:
    table = open_table(source)
    for count, noun in zip(table.shape, ("sample", "feature"), strict=True):
        if count == 0:
            raise ValueError(f"The data is empty: 0 {noun}(s) (shape={table.shape}) while a minimum of 1 is required.")
    return table


def table_for(fit: Fit, source: Any, owner: str, options: ReadOptions | None = None) -> Table:
    """New data for a fitted model: columns are found by name, and the codes for "missing" are the fit's."""
    options = options or ReadOptions()
    codes = tuple(dict.fromkeys([*fit.missing_values, *options.missing_values]))
    options = replace(options, columns=fit.columns, missing_values=codes, fitted=fit.names_used, for_model=True)
    table = read_source(source, options)
    n_columns = fit.parameters.means.shape[1]
    numbers = list(map(str, range(n_columns)))
    if fit.columns is None and set(table.columns or ()) == set(numbers):  # columns 0, 1, 2... in some order
        table = read_source(table, replace(options, columns=numbers))
    if table.shape[1] != n_columns:
        raise ValueError(
            f"X has {table.shape[1]} features, but {owner} is expecting {n_columns} features as input. "
            "Pass the columns that it was fitted on, in the same order."
        )
    return table


def row_weights(sample_weight: Any, table: Table) -> Any:
    """An (n,) array, lazy if it came so, or None. Its values are checked block by block."""
    if sample_weight is None:
        return None
    weights = as_array(sample_weight)
    if weights.shape != table.shape[:1]:
        raise ValueError(
            f"sample_weight has shape {weights.shape}, but the data has {table.shape[0]:,} rows. "
            "Give one weight for each row."
        )
    if weights.dtype.kind not in "biuf":
        try:
            weights = weights.astype(np.float64)
        except (TypeError, ValueError):
            raise ValueError("sample_weight holds something other than numbers. Give a number for each row.") from None
    return weights
