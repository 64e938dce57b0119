"""No component may be narrower in any direction than a table's noise. `search/remedies.py` turns it on for wide tables.

This is maximum likelihood under the constraint Sigma_g >= diag(least) (Ingrassia, 2004), so the likelihood is the plain
one. A prior would not do there: it widens a small component more than a large one, in each of many directions, and the
large one then takes all the rows.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from distmmcem.common.arrays import Floats, Json
from distmmcem.model.covariance import CovarianceModel
from distmmcem.model.floor import Floor, raise_to
from distmmcem.model.parameters import Parameters
from distmmcem.model.statistics import Moments
from distmmcem.model.terms.base import DataFacts, Term
from distmmcem.model.validation import checked_array


@dataclass(frozen=True, eq=False)
class LeastVariance(Term):
    least: Floats = field(default_factory=lambda: np.zeros(0))  # (d,)

    @classmethod
    def from_options(cls, options: Mapping[str, object], n_columns: int) -> Self:
        return cls()

    def for_data(self, facts: DataFacts, covariance: CovarianceModel, n_components: int) -> None:
        return None

    def regularise(self, moments: Moments, previous: Parameters, floor: Floor) -> Moments:
        """It raises the sample covariances, so that the result obeys any covariance model. For VVV that is exact."""
        shifts = moments.first[:, :, None] * moments.first[:, None, :] / moments.sizes[:, None, None]
        least = np.outer(moments.divisors, self.least)
        return moments._replace(second=raise_to(moments.second - shifts, least) + shifts)

    @classmethod
    def remark(cls, summary: Json) -> str | None:
        return "No component is narrower than the table's noise" if "least_variances" in summary else None

    def stored(self) -> Json:
        return {"least_variances": self.least.tolist()}

    def restored(self, document: Json) -> Self | None:
        if (least := document.get("least_variances")) is None:
            return None
        return replace(self, least=checked_array("least_variances", least, (len(document["means"][0]),)))
