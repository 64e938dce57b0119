"""The values that come with each row, checked block by block."""

import numpy as np

from distmmcem.common.arrays import Floats, Integers

MOST_COMPONENTS = 1_000


def checked_weights(given: np.ndarray, first_row: int) -> Floats:
    weights = _as_floats(given)
    bad = np.flatnonzero(~(weights >= 0) | np.isinf(weights))
    if len(bad):
        raise ValueError(
            f"sample_weight is {weights[bad[0]]} in row {first_row + bad[0]:,}. Weights are "
            "frequencies: they must be finite and not negative. Use 0 to leave a row out."
        )
    return weights


def checked_labels(given: np.ndarray, first_row: int) -> Integers:
    """A missing label is an unknown one."""
    labels = _as_floats(given)
    labels = np.where(np.isnan(labels), -1, labels)
    bad = np.flatnonzero((labels < -1) | (labels >= MOST_COMPONENTS) | (labels != np.rint(labels)))
    if len(bad):
        raise ValueError(
            f"The label of row {first_row + bad[0]:,} is {labels[bad[0]]:g}. Number the components from 0, and use "
            "-1 or a missing value where the component is not known."
        )
    return labels.astype(np.int64)


def _as_floats(given: np.ndarray) -> Floats:
    values: Floats = np.ma.filled(given.astype(np.float64), np.nan).ravel()
    return values
