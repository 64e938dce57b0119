"""Weights, means or covariances that are held at their starting values."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy.optimize import linear_sum_assignment

from distmmcem.common.arrays import Floats, Json
from distmmcem.common.options import defaults_of
from distmmcem.common.validation import one_of
from distmmcem.model.covariance import CovarianceModel
from distmmcem.model.dense import invert_all
from distmmcem.model.floor import Floor
from distmmcem.model.parameters import Parameters
from distmmcem.model.statistics import Moments
from distmmcem.model.terms.base import DataFacts, Term

PARTS = ("weights", "means", "covariances")


@dataclass(frozen=True, eq=False)
class Fixed(Term):
    values: Mapping[str, Floats]
    ordered: bool  # the means or the labels say which component is which

    defaults: ClassVar = defaults_of("fixed")
    keeps_order: ClassVar = True

    @classmethod
    def from_options(cls, options: Mapping[str, object], n_columns: int) -> Self | None:
        """The settings have checked the starting values."""
        given = () if options["fixed"] is None else options["fixed"]
        names = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        wanted = {one_of("part of fixed", name, PARTS) for name in names}
        for name in sorted(wanted):
            if options[f"{name}_init"] is None:
                raise ValueError(f"fixed names the {name}, but {name}_init is not given. Pass the values to hold.")
        if "weights" in wanted and options["equal_weights"]:
            raise ValueError("The weights cannot be both fixed and equal_weights. Leave one out.")
        values = {name: np.array(options[f"{name}_init"], float) for name in PARTS if name in wanted}
        return cls(values, options["means_init"] is not None) if values else None

    def options(self) -> Json:
        return {"fixed": list(self.values)}

    def for_data(self, facts: DataFacts, covariance: CovarianceModel, n_components: int) -> Self:
        return replace(self, ordered=self.ordered or len(facts.labelled) > 0).shifted(-facts.origin)

    def shifted(self, offset: Floats) -> Self:
        if "means" not in self.values:
            return self
        return replace(self, values={**self.values, "means": self.values["means"] + offset})

    def complete(self, start: Parameters) -> Parameters:
        return self.constrain(start if self.ordered else start.reordered(self._matching(start)))

    def regularise(self, moments: Moments, previous: Parameters, floor: Floor) -> Moments:
        """Moments that give back what is held, so that a flat sample does not count as a collapse."""
        if "means" in self.values:
            moments = moments._replace(first=np.zeros_like(moments.first))
        if "covariances" in self.values:
            shifts = moments.first[:, :, None] * moments.first[:, None, :] / moments.sizes[:, None, None]
            moments = moments._replace(second=moments.divisors[:, None, None] * previous.covariances + shifts)
        return moments

    def constrain(self, parameters: Parameters) -> Parameters:
        extra = parameters.proportions[len(parameters.means) :]
        weights = self.values["weights"] * (1 - extra.sum()) if "weights" in self.values else parameters.weights
        means, covariances = (self.values.get(name, getattr(parameters, name)) for name in PARTS[1:])
        return Parameters(np.append(weights, extra), means.copy(), covariances.copy(), parameters.tables)

    def n_parameters(self, covariance: CovarianceModel, n_gaussians: int, n_all: int, n_columns: int) -> int:
        counts = n_gaussians - 1, n_gaussians * n_columns, covariance.n_parameters(n_gaussians, n_columns)
        return -sum(count for name, count in zip(PARTS, counts, strict=True) if name in self.values)

    @classmethod
    def remark(cls, summary: Json) -> str | None:
        return f"Held at their starting values: the {' and '.join(summary['fixed'])}" if "fixed" in summary else None

    def _matching(self, start: Parameters) -> np.ndarray:
        """The order of a start's components that best suits what is held."""
        weights = start.weights
        costs = -1e-9 * np.eye(len(weights))  # of held component i for found component j; a tie keeps the order
        if "weights" in self.values:
            costs -= np.outer(np.log(self.values["weights"]), weights)
        if "covariances" in self.values:
            precisions, log_determinants = invert_all(self.values["covariances"])
            costs += (
                0.5 * weights * (log_determinants[:, None] + np.einsum("iab,jab->ij", precisions, start.covariances))
            )
        return np.asarray(linear_sum_assignment(costs)[1])
