"""What the components' shapes say about a fit, and starts in which the shapes are mended."""

from dataclasses import replace

import numpy as np

from distmmcem.common.arrays import Flags, Floats
from distmmcem.model.dense import all_exceed, invert_all
from distmmcem.model.floor import FLOOR, Floor
from distmmcem.model.parameters import Parameters
from distmmcem.model.terms.categorical import TABLE

_THIN = 1e-4  # of the average variance, in some direction
_TWINS = 0.1  # standard deviations
_NEAR_FLOOR = 100
_WIDEST = 100  # times the whole table's variance


def has_few_rows(parameters: Parameters, n_rows: float) -> Flags:
    """(G,): so few that they may lie almost in a plane by chance."""
    return np.asarray(parameters.weights * n_rows < 2 * (parameters.means.shape[1] + 1))


def is_spurious(parameters: Parameters, n_rows: float) -> bool:
    """Whether a component has few rows, and they do lie almost in a plane."""
    if not (few := has_few_rows(parameters, n_rows)).any():
        return False
    small = parameters.covariances[few]
    return not all_exceed(small - _THIN * parameters.average_covariance, np.zeros(small.shape[:2]))


def residual_variances(parameters: Parameters) -> Floats:
    """(G, d): of each column, given all the others."""
    variances: Floats = 1 / invert_all(parameters.covariances)[0].diagonal(0, 1, 2)
    return variances


def find_twins(parameters: Parameters) -> tuple[int, int] | None:
    """Two components that are all but the same."""
    means, spreads = parameters.means, np.sqrt(parameters.variances)
    for g in range(1, len(means)):
        for h in np.flatnonzero((np.abs(means[:g] - means[g]) < _TWINS * spreads[g]).all(axis=1)).tolist():
            gap = parameters.covariances[h] - parameters.covariances[g]
            levels = parameters.tables.get(TABLE)
            alike = levels is None or (np.abs(levels[h] - levels[g]) < _TWINS / 2).all()
            if alike and (np.abs(gap) < _TWINS * np.outer(spreads[g], spreads[g])).all():
                return h, g
    return None


def distances(parameters: Parameters, g: int, rows: Floats) -> Floats:
    """Of complete rows from component g: Mahalanobis's, squared."""
    whitened = np.linalg.solve(np.linalg.cholesky(parameters.covariances[g]), (rows - parameters.means[g]).T)
    return np.asarray(np.square(whitened).sum(axis=0))


def revived(parameters: Parameters, floor: Floor) -> Parameters:
    """With the average covariance for each component that has collapsed."""
    least = _NEAR_FLOOR * np.maximum(floor.variances, FLOOR * parameters.variances)
    sound = np.array(
        [all_exceed(each[None], own[None]) for each, own in zip(parameters.covariances, least, strict=True)]
    )
    covariances = np.where(sound[:, None, None], parameters.covariances, parameters.average_covariance)
    return replace(parameters, covariances=covariances)


def widened(parameters: Parameters, variances: Floats) -> Parameters:
    """With these (d,) variances added to every component's."""
    if (factors := parameters.factors) is not None:
        return replace(parameters, factors=replace(factors, noise=factors.noise + variances))
    return replace(parameters, covariances=parameters.covariances + np.diag(variances))


def softened(parameters: Parameters, whole: Parameters, share: float) -> Parameters:
    """From a fit that may have collapsed, or have spread without limit in a column that it lacks.

    Each component gains this `share` of the covariance of the `whole` table.
    """
    scales = np.minimum(1, np.sqrt(_WIDEST * whole.variances / parameters.variances))
    capped = parameters.covariances * scales[:, :, None] * scales[:, None, :]
    return replace(parameters, covariances=capped + share * whole.average_covariance)
