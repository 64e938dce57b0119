"""A start from groups of rows. It needs no complete row."""

from typing import NamedTuple

import numpy as np

from distmmcem.common.arrays import Floats, Integers
from distmmcem.model.covariance import CovarianceModel
from distmmcem.model.floor import Floor
from distmmcem.model.mstep import maximise
from distmmcem.model.parameters import Parameters
from distmmcem.model.statistics import Statistics


class Standardised(NamedTuple):
    """Weighted rows, (n, d), less the `centre` and over the `scale`."""

    values: Floats  # 0 in the missing cells
    observed: Floats  # 1 or 0
    weights: Floats
    centre: Floats
    scale: Floats


class Partition(NamedTuple):
    """A missing cell has its group's mean and variance for that column."""

    rows: Standardised
    labels: Integers  # -1 for rows left out
    n_groups: int

    def parameters(self, model: CovarianceModel, floor: Floor) -> Parameters:
        """One M-step. If a group is too small for that, each gets one more row with the pooled variances."""
        rows, labels, n_groups = self
        shares = shares_of(rows.weights, labels, n_groups)
        sizes, counts = shares.sum(axis=1), shares @ rows.observed
        centres = ratio(shares @ rows.values, counts)
        residuals = (rows.values - centres[labels]) * rows.observed * np.sqrt(rows.weights)[:, None]
        scatter = np.stack([(members := residuals[labels == g]).T @ members for g in range(n_groups)])
        squares = scatter.diagonal(0, 1, 2)
        pooled = np.maximum(ratio(squares.sum(axis=0), counts.sum(axis=0)), 1e-4 / n_groups**2)
        unseen = (sizes[:, None] - counts) * np.where(squares > 0, ratio(squares, counts), pooled)

        identity, units, one_row = np.eye(len(pooled)), np.outer(rows.scale, rows.scale), float(rows.weights.mean())
        scatter, variances = (scatter + unseen[:, :, None] * identity) * units, pooled * identity * units
        within = (scatter.sum(axis=0) + one_row * variances) / (sizes.sum() + one_row)
        within += 1e-8 * within * identity
        means = rows.centre + centres * rows.scale
        rough = Parameters(np.full(n_groups, 1 / n_groups), means, np.stack([within] * n_groups))
        for extra in (0.0, one_row):
            second = scatter + extra * variances
            statistics = Statistics(sizes.sum(), 0.0, 0.0, sizes + extra, np.zeros_like(means), second)
            update = maximise(model, floor, rough, statistics, thorough=False)
            if not update.degenerate:
                break
        return update.parameters


def shares_of(weights: Floats, labels: Integers, n_groups: int) -> Floats:
    """(G, n): each row's weight, in its group."""
    shares: Floats = (labels == np.arange(n_groups)[:, None]) * weights
    return shares


def ratio(sums: Floats, counts: Floats) -> Floats:
    """0 where there is nothing to average."""
    ratio: Floats = np.divide(sums, counts, out=np.zeros_like(sums), where=counts > 0)
    return ratio
