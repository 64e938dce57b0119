"""Maxima that are no answer, however high their likelihood."""

from enum import IntEnum

import numpy as np

from distmmcem.model.dense import all_exceed
from distmmcem.model.mstep import Update

_THIN = 1e-4  # of the average variance, in some direction


class Flaw(IntEnum):
    """From the best to the worst."""

    NONE = 0
    SPURIOUS = 1  # a handful of rows happen to lie almost in a plane
    DEGENERATE = 2


def find_flaw(result: Update, n_rows: float) -> Flaw:
    if result.degenerate:
        return Flaw.DEGENERATE
    parameters = result.parameters
    few = parameters.weights * n_rows < 2 * (parameters.means.shape[1] + 1)
    if not few.any():
        return Flaw.NONE
    small = parameters.covariances[few]
    thick = all_exceed(small - _THIN * parameters.average_covariance, np.zeros(small.shape[:2]))
    return Flaw.NONE if thick else Flaw.SPURIOUS
