"""Counts such as "days since 2000-01-01" to dates."""

import warnings
from collections.abc import Hashable
from typing import Literal

import numpy as np
import pandas as pd

from distmmcem.common.arrays import Source
from distmmcem.io.columns.decoding import Attributes, counts_time
from distmmcem.io.options import Renamed


def as_dates(counts: np.ma.MaskedArray, attributes: Attributes) -> np.ma.MaskedArray:
    """Missing times are masked. Counts that name no dates, such as months of unequal lengths, stay as they are."""
    import xarray as xr  # which is slow to load

    known = ~np.ma.getmaskarray(counts) & ~np.isnan(counts.data)
    described = {key: attributes[key] for key in ("units", "calendar") if key in attributes}
    unit: Literal["us", "ns"] = "ns" if str(attributes["units"]).startswith("nano") else "us"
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


def date_names(coordinate: Source, attributes: Attributes) -> list[Hashable]:
    """For the columns along a coordinate of times, however it is stored or opened. For any other there are none.

    The releases named them by the stored counts, by nanoseconds or as Python prints a time, depending on the reader.
    """
    dates = counts = np.asarray(coordinate[:])
    if counts_time(attributes) and counts.dtype.kind in "iuf":
        dates = np.ma.getdata(as_dates(np.ma.array(counts), attributes))
    elif counts_time(getattr(coordinate, "encoding", {})):
        import xarray as xr

        with warnings.catch_warnings(action="ignore"):  # about units that are too coarse
            counts = xr.coders.CFDatetimeCoder().encode(coordinate).values
    times = list(pd.DatetimeIndex(dates)) if dates.dtype.kind == "M" else dates.tolist()
    if not (times and all(hasattr(each, "timetuple") for each in times)):
        return []
    names = [each.isoformat() for each in times]
    if all(name.endswith("T00:00:00") for name in names):
        names = [name.removesuffix("T00:00:00") for name in names]
    nanoseconds = dates.astype("M8[ns]").tolist() if dates.dtype.kind == "M" else times
    return [Renamed.of(*map(str, each)) for each in zip(names, counts.tolist(), nanoseconds, times, strict=True)]
