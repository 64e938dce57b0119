"""A classifier's targets as a list of classes and a number for each row."""

from functools import partial

import dask.array as da
import numpy as np
import pandas as pd
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import assert_all_finite, column_or_1d

from distmmcem.common.arrays import Source
from distmmcem.common.host import current_client
from distmmcem.engine.cluster import compute
from distmmcem.engine.row_checks import MOST_COMPONENTS
from distmmcem.interface.arguments import one_for_each_row
from distmmcem.io.formats.arrays import as_array, with_chunks
from distmmcem.io.table.rows import Array
from distmmcem.io.table.table import Table


def encode_classes(y: Source, table: Table, weights: Array | None, unlabeled: Source) -> tuple[np.ndarray, Array]:
    """The sorted classes of the rows that have weight, and each row's place among them, or -1. Lazy `y` stays so."""
    if y is None:
        raise ValueError("The classifier requires y to be passed, but the target y is None.")
    y = as_array(y)
    if isinstance(y, np.ma.MaskedArray):
        y = np.where(np.ma.getmaskarray(y), np.nan, y.data.astype(object if y.dtype.kind in "OSU" else np.float64))
    if y.ndim == 2:
        y = y[:, 0] if isinstance(y, da.Array) and y.shape[1] == 1 else column_or_1d(y, warn=True)
    y = one_for_each_row("y", y, table)

    if isinstance(y, da.Array) or isinstance(weights, da.Array):
        y = with_chunks(y, next(each.chunks for each in (y, weights) if isinstance(each, da.Array)))
        arrays = [y] if weights is None else [y, with_chunks(weights, y.chunks)]
        found = compute(
            current_client(), da.map_blocks(partial(_distinct, unlabeled), *arrays, meta=np.empty(0, y.dtype))
        )
    else:
        found = _distinct(unlabeled, y, weights)
    classes = _checked(pd.unique(found) if found.dtype == object else np.unique(found))
    encode = partial(_encode, classes)
    return classes, da.map_blocks(encode, y, meta=np.empty(0, np.int16)) if isinstance(y, da.Array) else encode(y)


def _distinct(unlabeled: Source, y: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
    values: np.ndarray = pd.unique(y if weights is None else y[weights != 0]).astype(y.dtype)
    if unlabeled is None:
        return values
    return np.delete(
        values, np.flatnonzero(pd.isna(values) if pd.isna(unlabeled) else pd.Series(values).isin([unlabeled]))
    )


def _checked(values: np.ndarray) -> np.ndarray:
    if pd.isna(values).any():
        raise ValueError(
            "Input y contains NaN or a missing value. Pass unlabeled=numpy.nan if those rows have no class."
        )
    assert_all_finite(values, input_name="y")
    if len(values) == 0:
        raise ValueError("No row has both a class and a weight above zero. Check y, unlabeled and sample_weight.")
    if values.dtype == object and len({isinstance(value, str) for value in values}) > 1:
        raise ValueError("y mixes text and numbers. Convert it to one or the other, or name the odd one unlabeled=.")
    check_classification_targets(np.repeat(values[:MOST_COMPONENTS], 3))  # it warns if most values are different
    if len(values) > MOST_COMPONENTS:
        raise ValueError(f"y has {len(values):,} classes; the limit is {MOST_COMPONENTS:,}. Is it a measurement?")
    return np.sort(values)


def _encode(classes: np.ndarray, y: np.ndarray) -> np.ndarray:
    return np.asarray(pd.Index(classes).get_indexer(pd.Index(y)), np.int16)
