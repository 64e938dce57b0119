"""Maxima that are no answer, however high their likelihood."""

from enum import IntEnum

import numpy as np

from distmmcem.model.dense import all_exceed
from distmmcem.model.mstep import Update
from distmmcem.model.parameters import Parameters
from distmmcem.model.terms.categorical import TABLE

_THIN = 1e-4  # of the average variance, in some direction
_TWINS = 0.1  # standard deviations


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


def find_twins(parameters: Parameters) -> tuple[int, int] | None:
    """Two components that are all but the same."""
    means, spreads = parameters.means, np.sqrt(parameters.covariances.diagonal(0, 1, 2))
    for g in range(1, len(means)):
        for h in np.flatnonzero((np.abs(means[:g] - means[g]) < _TWINS * spreads[g]).all(axis=1)).tolist():
            gap = parameters.covariances[h] - parameters.covariances[g]
            levels = parameters.tables.get(TABLE)
            alike = levels is None or (np.abs(levels[h] - levels[g]) < _TWINS / 2).all()
            if alike and (np.abs(gap) < _TWINS * np.outer(spreads[g], spreads[g])).all():
                return h, g
    return None
