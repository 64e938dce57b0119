"""The set of mixtures over which a fit maximises, and the M-step for all their parameters."""

from dataclasses import dataclass

import numpy as np

from distmmcem.arrays import Floats
from distmmcem.model.covariance import CovarianceModel
from distmmcem.model.criteria import Score
from distmmcem.model.missingness import fit_rates
from distmmcem.model.mstep import LEAST_WEIGHT, Floor, Update, maximise
from distmmcem.model.prior import Penalty
from distmmcem.model.values import Parameters, Statistics

_FIRST_NOISE = 0.1


@dataclass(frozen=True, eq=False)
class Family:
    covariance: CovarianceModel
    missingness: str = "ignorable"
    equal_weights: bool = False
    box: Floats | None = None  # of the noise, if there is any
    penalty: Penalty | None = None

    @property
    def models_holes(self) -> bool:
        return self.missingness != "ignorable"

    def completed(self, start: Parameters) -> Parameters:
        """With noise, if it needs that. A start may lack rates: its first E-step then ignores the holes."""
        if self.box is None or start.noise is not None:
            return start
        return start.with_proportions(np.append((1 - _FIRST_NOISE) * start.weights, _FIRST_NOISE), None, self.box)

    def score(self, parameters: Parameters, statistics: Statistics) -> Score:
        return Score.of(statistics, 0.0 if self.penalty is None else self.penalty.log_prior(parameters))

    def maximise(self, floor: Floor, previous: Parameters, statistics: Statistics, thorough: bool = True) -> Update:
        update = maximise(self.covariance, floor, previous, statistics, thorough, self.penalty)
        if self.box is None and not self.equal_weights and statistics.missing is None:
            return update
        sizes = np.maximum(statistics.weights, LEAST_WEIGHT * statistics.n_rows)
        rates = None if statistics.missing is None else fit_rates(self.missingness, sizes, statistics.missing)
        return Update(self.with_sizes(update.parameters, sizes, rates), update.degenerate)

    def with_sizes(self, gaussians: Parameters, sizes: Floats, rates: Floats | None) -> Parameters:
        """With the weights that best fit components of these (K,) `sizes`."""
        weights, n_components = sizes / sizes.sum(), len(gaussians.means)
        if self.equal_weights:
            weights[:n_components] = 1 / n_components if self.box is None else weights[:-1].mean()
        return gaussians.with_proportions(weights, rates, self.box)
