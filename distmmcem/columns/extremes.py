"""Cells so far from the rest of their column that they would decide any variance."""

import numpy as np

from distmmcem.common.arrays import Floats

_FAR = 10  # times the range of the middle nine tenths. Less would cut off the tail of a skewed column


def without_extremes(cells: Floats) -> Floats:
    """With holes in their place. A column that nearly always has one value keeps all."""
    counts = np.count_nonzero(~np.isnan(cells), axis=0)
    places = np.stack([counts // 20, np.maximum(counts - 1 - counts // 20, 0)])
    low, high = np.take_along_axis(np.sort(cells, axis=0), places, axis=0)
    reach = np.where(high > low, _FAR * (high - low), np.inf)
    return np.where((cells < low - reach) | (cells > high + reach), np.nan, cells)
