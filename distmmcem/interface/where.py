"""The argument `where`: the cells that are to be filled."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from distmmcem.common.arrays import Source
from distmmcem.common.validation import refuse_mask
from distmmcem.errors import listed
from distmmcem.imputation.filling import Chosen
from distmmcem.interface.arguments import Fitted
from distmmcem.io.options import ReadOptions
from distmmcem.io.source import read_source
from distmmcem.io.table.table import Table


def chosen_cells(where: Source, X: Source, table: Table, fit: Fitted) -> Chosen:
    """A mask is read as `X` is, so its columns are found by name."""
    if where is None:
        return None
    if not hasattr(where, "dims") and (n_dims := len(getattr(where, "shape", None) or np.shape(where))) < 2:
        return chosen_columns(where if n_dims else [where], table)
    if isinstance(X, pd.DataFrame) and not isinstance(where, pd.DataFrame) and np.shape(where) == X.shape:
        where = pd.DataFrame(np.asarray(where), X.index, X.columns)
    if isinstance(X, pd.DataFrame) and isinstance(where, pd.DataFrame) and not where.index.equals(X.index):
        raise ValueError("The rows of where differ from the data's. Use where.reindex_like(data).")
    mask = read_source(where, ReadOptions(fit.columns, fitted=fit.names_used, for_model=True))
    if mask.shape != table.shape:
        raise ValueError(
            f"where has shape {mask.shape}, but the data has shape {table.shape}. Give True or False for each cell, or "
            "a list of columns."
        )
    return mask.cells


def chosen_columns(names: Iterable[str | int], table: Table) -> list[int]:
    refuse_mask("where", names := list(names))
    known = set(map(str, table.labels))
    if absent := [name for name in names if isinstance(name, str) and name not in known]:
        raise ValueError(
            f"where= names {listed(absent)}, which the imputer does not fill. Choose from {listed(table.labels)}; a "
            "column of text needs categorical=."
        )
    return ReadOptions(names).choose(table.labels)[0] if names else []
