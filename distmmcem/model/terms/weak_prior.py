"""A few imaginary rows for each component, shaped like the whole table. `search/remedies.py` turns it on.

Where a component has too few rows, or too few that observe some column, its regressions then fall back on those of
one Gaussian. The log prior is -1/2 sum_g count log det Sigma_g + trace(Sigma_g^-1 scatter).
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from distmmcem.common.arrays import Floats, Json
from distmmcem.model.covariance import CovarianceModel
from distmmcem.model.dense import invert_all
from distmmcem.model.floor import Floor
from distmmcem.model.parameters import Parameters
from distmmcem.model.statistics import Moments
from distmmcem.model.terms.base import DataFacts, Term
from distmmcem.model.validation import checked_array


@dataclass(frozen=True, eq=False)
class WeakPrior(Term):
    count: float = 0.0  # of imaginary rows
    scatter: Floats = field(default_factory=lambda: np.zeros((0, 0)))  # (d, d): of all of them
    ridge: Floats | None = None  # (d,): joins every variance. Only the automatic imputer's mixtures have one

    @classmethod
    def from_options(cls, options: Mapping[str, object], n_columns: int) -> Self:
        return cls()

    def for_data(self, facts: DataFacts, covariance: CovarianceModel, n_components: int) -> None:
        return None

    def log_prior(self, parameters: Parameters) -> float:
        precisions, log_determinants = invert_all(parameters.covariances)
        return -0.5 * float(self.count * log_determinants.sum() + np.vdot(precisions.sum(axis=0), self.scatter))

    def regularise(self, moments: Moments, previous: Parameters, floor: Floor) -> Moments:
        divisors, second = moments.divisors + self.count, moments.second + self.scatter
        if self.ridge is not None:
            second = second + np.multiply.outer(divisors, np.diag(self.ridge))
        return moments._replace(divisors=divisors, second=second)

    @classmethod
    def remark(cls, summary: Json) -> str | None:
        return "With a weak prior on the covariances: these are posterior modes" if "weak_prior" in summary else None

    def stored(self) -> Json:
        return {"weak_prior": {"count": self.count, "scatter": self.scatter.tolist()}}

    def restored(self, document: Json) -> Self | None:
        if (parts := document.get("weak_prior")) is None:
            return None
        scatter = checked_array("scatter", parts["scatter"], (len(document["means"][0]),) * 2)
        return replace(self, count=float(parts["count"]), scatter=scatter)
