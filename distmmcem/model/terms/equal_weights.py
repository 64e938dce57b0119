"""One mixing proportion for all Gaussian components."""

from collections.abc import Mapping
from dataclasses import replace
from typing import ClassVar, Self

from distmmcem.common.arrays import Json
from distmmcem.common.options import defaults_of
from distmmcem.common.validation import flag
from distmmcem.model.covariance import CovarianceModel
from distmmcem.model.parameters import Parameters
from distmmcem.model.terms.base import Term


class EqualWeights(Term):
    defaults: ClassVar = defaults_of("equal_weights")

    @classmethod
    def from_options(cls, options: Mapping[str, object], n_columns: int) -> Self | None:
        return cls() if flag("equal_weights", options["equal_weights"]) else None

    def options(self) -> Json:
        return {"equal_weights": True}

    def constrain(self, parameters: Parameters) -> Parameters:
        proportions, size = parameters.proportions.copy(), len(parameters.means)
        proportions[:size] = 1 / size if size == len(proportions) else parameters.weights.mean()
        return replace(parameters, proportions=proportions)

    def n_parameters(self, covariance: CovarianceModel, n_gaussians: int, n_all: int, n_columns: int) -> int:
        return 1 - n_gaussians

    @classmethod
    def remark(cls, summary: Json) -> str | None:
        return "The components have equal weights" if summary["equal_weights"] else None
