"""One regularised mixture of an ensemble.

It is VVV on standardised or asinh scales, or on the factors of a wide table. The weak prior shrinks each covariance
toward a share of one Gaussian's, and the probabilities of any levels are shrunk toward the table's.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distmmcem.components.base import Step
from distmmcem.components.factors import OnFactors
from distmmcem.components.gaussian import Gaussian
from distmmcem.imputation.views import View
from distmmcem.kernels.factors.evidence import AnyMixture
from distmmcem.model.floor import Floor
from distmmcem.model.parameters import Parameters


@dataclass(frozen=True, eq=False)
class Member:
    view: View
    parameters: Parameters  # in that view
    component: Gaussian | OnFactors
    floor: Floor
    bootstrap_key: np.uint64 | None = None  # gives the rows random weights

    @property
    def mixture(self) -> AnyMixture:
        return self.component.mixture(self.parameters)

    def e_step(self, survey: bool) -> Step:
        return self.component.e_step(self.parameters, key=self.bootstrap_key, survey=survey)

    def log_likelihood(self, statistics: Any) -> float:
        return self.component.score(self.parameters, statistics).log_likelihood

    def after(self, statistics: Any) -> "Member":
        return replace(self, parameters=self.component.maximise(self.floor, self.parameters, statistics).parameters)
