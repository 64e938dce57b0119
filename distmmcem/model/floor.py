"""The least variance and size that a component may have. A fit that rests on them is degenerate."""

from dataclasses import dataclass

import numpy as np

from distmmcem.common.arrays import Floats
from distmmcem.model.dense import all_exceed, invert_all

FLOOR = 1e-10
"""The least variance in any direction, relative to the data's spread and to the component's own variances."""
LEAST_SIZE = 0.1
"""Of a component, in rows."""


@dataclass(frozen=True, eq=False)
class Floor:
    """What counts as collapsed or empty, in the units of the data."""

    variances: Floats  # (d,)
    size: float
    one_row: float = 1.0  # the rows' mean weight

    @classmethod
    def of_fitted(cls, variances: Floats) -> "Floor":
        """For further EM from components with these (G, d) `variances`, where their table is not at hand."""
        return cls(FLOOR * variances.min(axis=0), LEAST_SIZE)

    @property
    def spreads(self) -> Floats:
        """(d,): about the standard deviations of one cluster, from which the least variances were taken."""
        return np.sqrt(self.variances / FLOOR)


def raise_to(matrices: Floats, least: Floats) -> Floats:
    """The nearest matrices, in likelihood, that are at least diag(least); `matrices` itself if all are."""
    if all_exceed(matrices, least):
        return matrices
    variances, size = matrices.diagonal(0, 1, 2), matrices.shape[1]
    if np.count_nonzero(matrices) == np.count_nonzero(variances):
        return np.asarray(np.maximum(variances, least)[:, :, None] * np.eye(size))
    roots = np.sqrt(least)
    scales = roots[:, :, None] * roots[:, None, :]
    values, vectors = np.linalg.eigh(matrices / scales)
    lift = (vectors * np.maximum(1 - values, 0)[:, None, :]) @ vectors.mT
    raised: Floats = matrices + 0.5 * (lift + lift.mT) * scales
    return raised


def invertible(covariances: Floats) -> Floats:
    """Pooled eigenvalues on a component's own axes can be singular to working precision despite the floor."""
    return raise_to(covariances, 0.01 * FLOOR * covariances.diagonal(0, 1, 2))


def differ(first: Floats, second: Floats) -> bool:
    """Whether some variance, given the other columns, differs by more than 2%."""
    before, after = (invert_all(each)[0].diagonal(0, 1, 2) for each in (first, second))
    return bool((np.abs(np.log(before / after)) > 0.02).any())
