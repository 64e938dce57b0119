"""Each categorical column given the rest of a completed row, by a multinomial logistic regression.

A Gaussian of the levels' scores would give such odds too, but it overstates what goes with a rare level.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from distmmcem.common.arrays import Floats, Integers, Json
from distmmcem.imputation.scores import Scores, slices_of
from distmmcem.model.marks import NO_LEVEL, Codes
from distmmcem.model.validation import checked_array

_INTERCEPT_VARIANCE = 100.0  # about the log of a level's share
_MOST_STEPS, _FLAT = 50, 0.03  # the last is a gradient, in standard errors at the start


class Logits(NamedTuple):
    """A column's log odds are its intercepts plus features @ its slopes @ its scores'.

    The last features are the scores of all columns, and a column has no slopes on its own.
    """

    intercepts: Floats  # (all levels,)
    slopes: Floats  # (features, all scores)

    @classmethod
    def fitted(cls, features: Floats, spreads: Floats, codes: Codes, weights: Floats, scores: Scores) -> "Logits":
        """The posterior modes, where each feature's slopes are normal with its one of the `spreads`."""
        slices = slices_of(scores)
        intercepts, slopes = [], np.zeros((len(spreads), slices[-1].stop))
        for levels, table, own in zip(codes.T, scores, slices, strict=True):
            used, seen = spreads.copy(), levels != NO_LEVEL
            used[len(used) - slices[-1].stop :][own] = 0
            constants, found = _regression(features[seen] * used, levels[seen], weights[seen], table)
            intercepts.append(constants)
            slopes[:, own] = used[:, None] * found
        return cls(np.concatenate(intercepts), slopes)

    def probabilities(self, features: Floats, scores: Scores, column: int) -> Floats:
        """(n, its levels)"""
        first, table = sum(map(len, scores[:column])), scores[column]
        odds = features @ self.slopes[:, slices_of(scores)[column]] @ table.T
        return np.asarray(special.softmax(odds + self.intercepts[first : first + len(table)], axis=1))

    def as_json(self) -> Json:
        return {"intercepts": self.intercepts.tolist(), "slopes": self.slopes.tolist()}

    @classmethod
    def from_json(cls, document: Json, n_features: int, scores: Scores) -> "Logits":
        intercepts = checked_array("intercepts", document["intercepts"], (sum(map(len, scores)),))
        return cls(intercepts, checked_array("slopes", document["slopes"], (n_features, slices_of(scores)[-1].stop)))


def _regression(features: Floats, levels: Integers, weights: Floats, scores: Floats) -> tuple[Floats, Floats]:
    """The intercepts, and the slopes under a standard normal prior.

    At no slopes, the curvature is the Kronecker product of the features' scatter and the scores' covariance. L-BFGS
    works along their axes and in units of it, and so needs few steps.
    """
    size, rows = len(scores), np.arange(len(levels))
    counts = np.bincount(levels, weights, size) + 0.5 / size
    shares, centre = counts / counts.sum(), weights @ features / counts.sum()
    features, centred = features - centre, scores - shares @ scores
    across, down = np.linalg.eigh((features.T * weights) @ features), np.linalg.eigh((centred.T * shares) @ centred)
    units = 1 / np.sqrt(np.outer(down.eigenvalues, across.eigenvalues).clip(0) + 1)
    intercept_units, turned = 1 / np.sqrt(counts + 1 / _INTERCEPT_VARIANCE), centred @ down.eigenvectors

    def parts(point: Floats) -> tuple[Floats, Floats]:
        return point[:size] * intercept_units, point[size:].reshape(units.shape) * units @ across.eigenvectors.T

    def loss(point: Floats) -> tuple[float, Floats]:
        shifts, slopes = parts(point)
        odds = turned @ (slopes @ features.T) + (np.log(shares) + shifts)[:, None]
        odds -= odds.max(axis=0)
        observed = odds[levels, rows]
        totals = np.exp(odds, out=odds).sum(axis=0)
        odds *= weights / totals
        odds[levels, rows] -= weights
        value = (
            weights @ (np.log(totals) - observed)
            + (np.vdot(slopes, slopes) + shifts @ shifts / _INTERCEPT_VARIANCE) / 2
        )
        by_shifts = (odds.sum(axis=1) + shifts / _INTERCEPT_VARIANCE) * intercept_units
        return float(value), np.append(by_shifts, (turned.T @ odds @ features + slopes) @ across.eigenvectors * units)

    start = np.zeros(size + units.size)
    found = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options={"maxiter": _MOST_STEPS, "gtol": _FLAT})
    shifts, slopes = parts(found.x)
    slopes = (down.eigenvectors @ slopes).T
    return np.log(shares) + shifts - scores @ (centre @ slopes), slopes
