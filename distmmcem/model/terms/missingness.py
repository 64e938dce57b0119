"""Models of the holes themselves (Sportisse and others, "Model-based clustering with missing not at random data").

Cell j of a row of component g is missing with probability rates[g, j], independently of all else. Columns that
are missing in just the same rows have one hole between them, or components would be spent on saying so.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from distmmcem.common.arrays import Floats, Json
from distmmcem.common.options import defaults_of
from distmmcem.common.validation import one_of
from distmmcem.model.covariance import CovarianceModel
from distmmcem.model.parameters import Parameters
from distmmcem.model.statistics import Statistics
from distmmcem.model.terms.base import DataFacts, LogDensity, Term, chances_if_never_seen

KINDS = ("ignorable", "mnarz", "mnarzj")
LEAST_RATE = 1e-12
"""What a rate of 0 or 1 leaves for the impossible, so that a row with such a hole still has a density."""


@dataclass(frozen=True, eq=False)
class Missingness(Term):
    kind: str  # "mnarzj" has a rate for each column, and "mnarz" one for all
    repeats: tuple[int, ...] = ()  # the columns whose holes are those of an earlier one
    least: Floats | float = LEAST_RATE  # for the chances of being missing and of being observed

    defaults: ClassVar = defaults_of("missingness")
    tables: ClassVar = {"missing_rates": "missing rate"}
    models_holes: ClassVar = True

    @classmethod
    def from_options(cls, options: Mapping[str, object], n_columns: int) -> Self | None:
        kind = one_of("missingness", options["missingness"], KINDS)
        return None if kind == "ignorable" else cls(kind)

    @classmethod
    def absent(cls, n_columns: int) -> dict[str, object]:
        return {"missing_rates": None}

    def options(self) -> Json:
        return {"missingness": self.kind}

    def for_data(self, facts: DataFacts, covariance: CovarianceModel, n_components: int) -> Self:
        if not facts.columns:
            raise ValueError(
                f"missingness={self.kind!r} models the holes of numeric columns, and the table has none. To let a "
                "hole in a categorical column count, give it a level of its own."
            )
        return replace(self, repeats=tuple(j for j, first in enumerate(facts.hole_groups) if first != j))

    def log_density(self, parameters: Parameters) -> LogDensity:
        """A start may lack rates: its first E-step then only counts the holes."""
        if (rates := parameters.tables.get("missing_rates")) is None:
            return LogDensity()
        by_cell = np.log(np.maximum(np.stack([rates, 1 - rates], axis=1), self.least))
        by_cell[:, :, list(self.repeats)] = 0.0
        return LogDensity(by_cell=by_cell)

    def maximise(self, parameters: Parameters, statistics: Statistics) -> Parameters:
        """Each component's share of missing cells."""
        rates = np.minimum(statistics.missing / statistics.sizes[:, None], 1.0)
        if self.kind == "mnarz":
            rates = np.delete(rates, self.repeats, axis=1).mean(axis=1, keepdims=True).repeat(rates.shape[1], axis=1)
        return replace(parameters, tables={**parameters.tables, "missing_rates": rates})

    def implied(self, parameters: Parameters, statistics: Statistics) -> Statistics:
        return replace(statistics, missing=parameters.tables["missing_rates"] * statistics.weights[:, None])

    def n_parameters(self, covariance: CovarianceModel, n_gaussians: int, n_all: int, n_columns: int) -> int:
        return n_all * (n_columns - len(self.repeats) if self.kind == "mnarzj" else 1)

    def for_new_rows(self, parameters: Parameters, n_rows: float) -> Self:
        rates = parameters.tables["missing_rates"]
        unseen = chances_if_never_seen(np.stack([rates, 1 - rates], axis=1), parameters.proportions, n_rows)
        return replace(self, least=np.maximum(unseen, LEAST_RATE))

    @classmethod
    def remark(cls, summary: Json) -> str | None:
        if summary["missingness"] == "ignorable":
            return None
        return f"Missingness {summary['missingness']}: the criteria include the holes, unlike an ignorable fit's"

    def stored(self) -> Json:
        return {"repeated_holes": list(self.repeats)} if self.repeats else {}

    def restored(self, document: Json) -> Self:
        columns = range(len(document["means"][0]))
        return replace(self, repeats=tuple(j for j in columns if j in document.get("repeated_holes", ())))
