"""Models of the holes themselves (Sportisse and others, "Model-based clustering with missing not at random data").

Cell j of a row of component g is missing with probability rates[g, j], independently of all else.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np
from scipy.special import xlogy

from distmmcem.common.arrays import Floats, Json
from distmmcem.common.validation import one_of
from distmmcem.model.criteria import Score
from distmmcem.model.parameters import Parameters
from distmmcem.model.statistics import Statistics
from distmmcem.model.terms.base import LogDensity, Term

KINDS = ("ignorable", "mnarz", "mnarzj")
LEAST_RATE = 1e-12
"""What a rate of 0 or 1 leaves for the impossible, so that a new row with such a hole still has a posterior."""


@dataclass(frozen=True)
class Missingness(Term):
    kind: str  # "mnarzj" has a rate for each column, and "mnarz" one for all

    defaults: ClassVar = {"missingness": "ignorable"}
    tables: ClassVar = {"missing_rates": "missing rate"}
    absent: ClassVar = {"missing_rates": None}
    models_holes: ClassVar = True

    @classmethod
    def from_options(cls, options: Mapping[str, object], n_columns: int) -> Self | None:
        kind = one_of("missingness", options["missingness"], KINDS)
        return None if kind == "ignorable" else cls(kind)

    def options(self) -> Json:
        return {"missingness": self.kind}

    def log_density(self, parameters: Parameters) -> LogDensity:
        """A start may lack rates: its first E-step then only counts the holes."""
        if (rates := parameters.tables.get("missing_rates")) is None:
            return LogDensity()
        chances = np.maximum(np.stack([rates, 1 - rates], axis=1), LEAST_RATE)
        return LogDensity(by_cell=np.log(chances))

    def maximise(self, statistics: Statistics) -> dict[str, Floats]:
        """Each component's share of missing cells."""
        rates = np.minimum(statistics.missing / statistics.sizes[:, None], 1.0)
        if self.kind == "mnarz":
            rates = rates.mean(axis=1, keepdims=True).repeat(rates.shape[1], axis=1)
        return {"missing_rates": rates}

    def n_parameters(self, n_gaussians: int, n_all: int, n_columns: int) -> int:
        return n_all * (n_columns if self.kind == "mnarzj" else 1)

    @classmethod
    def remark(cls, summary: Json) -> str | None:
        if summary["missingness"] == "ignorable":
            return None
        return f"Missingness {summary['missingness']}: the criteria include the holes, unlike an ignorable fit's"


def with_ignorable_holes(score: Score, weights: Floats, n_rows: float, n_observed: Floats) -> tuple[Score, int]:
    """An ignorable fit's score once the holes count as data too, and the number of parameters that this adds.

    The holes ignore the components. They have one rate, or one for each column, whichever has the lower BIC:
    against the wrong one, "mnarz" or "mnarzj" would win for a reason that has nothing to do with clusters.
    """
    n_empty = max(n_rows - score.n_rows, 0.0)
    hard_entropy = score.hard_entropy - n_empty * float(np.log(weights.max()))
    everyone = replace(score, n_rows=n_rows, hard_entropy=hard_entropy)
    choices = []
    for shares in (np.array([n_observed.mean() / n_rows]), n_observed / n_rows):
        rates = np.clip([shares, 1 - shares], 0, 1)
        log_mask = n_rows * len(n_observed) / len(shares) * float(xlogy(rates, rates).sum())
        choices.append((replace(everyone, log_likelihood=score.log_likelihood + log_mask), len(shares)))
    return min(choices, key=lambda choice: choice[0].bic(choice[1]))
