"""One regularised mixture of an ensemble.

It is VVV on standardised or asinh scales. The weak prior shrinks each covariance toward a share of one Gaussian's, and
the probabilities of any levels are shrunk toward the table's.
"""

from dataclasses import dataclass, replace

import numpy as np

from distmmcem.components.gaussian import Gaussian
from distmmcem.kernels.estep import EStep
from distmmcem.kernels.workspace import Mixture
from distmmcem.model.floor import Floor
from distmmcem.model.parameters import Parameters
from distmmcem.model.scales import Scales
from distmmcem.model.statistics import Statistics


@dataclass(frozen=True, eq=False)
class Member:
    scales: Scales
    parameters: Parameters  # on those scales
    component: Gaussian
    floor: Floor
    bootstrap_key: np.uint64 | None = None  # gives the rows random weights

    @property
    def mixture(self) -> Mixture:
        return self.component.mixture(self.parameters)

    def e_step(self, survey: bool) -> EStep:
        return self.component.e_step(self.parameters, key=self.bootstrap_key, survey=survey)

    def after(self, statistics: Statistics) -> "Member":
        return replace(self, parameters=self.component.maximise(self.floor, self.parameters, statistics).parameters)
