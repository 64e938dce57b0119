"""Counts such as "days since 2000-01-01" to dates."""

import warnings
from typing import Literal

import numpy as np
import pandas as pd

from distmmcem.io.columns.decoding import Attributes


def as_dates(counts: np.ma.MaskedArray, attributes: Attributes, unit: Literal["us", "ns"] = "us") -> np.ma.MaskedArray:
    """Missing times are masked. Counts that name no dates, such as months of unequal lengths, stay as they are."""
    import xarray as xr  # which is slow to load

    known = ~np.ma.getmaskarray(counts) & ~np.isnan(counts.data)
    described = {key: attributes[key] for key in ("units", "calendar") if key in attributes}
    unit = "ns" if str(attributes["units"]).startswith("nano") else unit
    given = xr.Variable("time", counts.data[known] if known.any() else np.zeros(1, int), described)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about the type that xarray chose for the result
            found = xr.coders.CFDatetimeCoder(time_unit=unit).decode(given).values
    except (ValueError, OverflowError, ImportError):
        return counts
    if found.dtype.kind == "M":
        found = pd.DatetimeIndex(found).round(unit).as_unit(unit).to_numpy()
    dates = np.zeros(counts.shape, found.dtype)
    dates[known] = found
    return np.ma.MaskedArray(dates, ~known)
