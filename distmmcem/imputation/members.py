"""One regularised mixture of an ensemble, and its EM step.

It is VVV on standardised or asinh scales, and every M-step shrinks each covariance toward a share of one Gaussian's,
and the probabilities of any levels toward the table's.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from distmmcem.common.arrays import Floats
from distmmcem.kernels.estep import EStep, Sampler
from distmmcem.kernels.workspace import Mixture
from distmmcem.model.floor import invertible
from distmmcem.model.parameters import Parameters
from distmmcem.model.scales import Scales
from distmmcem.model.statistics import Statistics
from distmmcem.model.terms.categorical import Categorical


class Shrinkage(NamedTuple):
    """Each component has seen `n_rows` more rows with the covariance `target`. Then `ridge` joins its variances."""

    n_rows: float
    target: Floats  # (d, d)
    ridge: Floats  # (d,)
    levels: Floats  # (all levels,): the counts that each component has seen beforehand


@dataclass(frozen=True, eq=False)
class Member:
    scales: Scales
    parameters: Parameters  # on those scales
    shrinkage: Shrinkage
    categorical: Categorical
    bootstrap_key: np.uint64 | None = None  # gives the rows random weights

    @property
    def mixture(self) -> Mixture:
        return mixture_with_levels(self.parameters, self.categorical)

    def e_step(self, survey: bool) -> EStep:
        return EStep(self.mixture, Sampler(), self.bootstrap_key, survey)

    def after(self, statistics: Statistics) -> "Member":
        """The M-step. An emptied component keeps its mean and gets the target."""
        (n_rows, target, ridge, levels), sizes = self.shrinkage, statistics.weights + 1e-3
        shifts = statistics.first / sizes[:, None]
        scatter = statistics.second - shifts[:, :, None] * statistics.first[:, None]
        covariances = (0.5 * (scatter + scatter.mT) + n_rows * target) / (sizes + n_rows)[:, None, None]
        means = self.parameters.means + shifts
        fitted = Parameters(sizes / sizes.sum(), means, invertible(covariances + np.diag(ridge)))
        if self.categorical.levels:
            fitted = self.categorical.with_odds(fitted, statistics.levels + levels)
        return replace(self, parameters=fitted)


def mixture_with_levels(parameters: Parameters, categorical: Categorical) -> Mixture:
    return Mixture.of(parameters, False, categorical.log_density(parameters))
