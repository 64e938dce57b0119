"""Heavy tails: Student t components, for bad rows, or t noise beside the factors, for bad cells.

The first have their degrees of freedom in a table, as reciprocals. Those of the second are part of the `Factors`.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from distmmcem.common.arrays import Json
from distmmcem.common.options import checked, defaults_of
from distmmcem.model import student
from distmmcem.model.covariance import CovarianceModel
from distmmcem.model.encoding import Encoding
from distmmcem.model.parameters import Parameters
from distmmcem.model.statistics import Statistics
from distmmcem.model.terms.base import DataFacts, LogDensity, Term

TAILS = "tails"
"""(K, 1): one over the degrees of freedom."""
_NO_LIMITS = "robust= does not combine with censored cells, whose probabilities would be a t's. Leave one of them out."


@dataclass(frozen=True)
class Robust(Term):
    """What the two kinds share."""

    kind: ClassVar[str]
    defaults: ClassVar = defaults_of("robust")

    @classmethod
    def from_options(cls, options: Mapping[str, object], n_columns: int) -> Self | None:
        return cls() if checked("robust", options) == cls.kind else None

    @classmethod
    def absent(cls, n_columns: int) -> dict[str, object]:
        return {"degrees_of_freedom": None}

    def options(self) -> Json:
        return {"robust": self.kind}

    def for_data(self, facts: DataFacts, covariance: CovarianceModel, n_components: int) -> Self:
        if facts.encoding.censors:
            raise ValueError(_NO_LIMITS)
        if not facts.columns:
            raise ValueError("robust= is for numeric columns, and the table has none. Leave it out.")
        return self

    def encoded(self, encoding: Encoding) -> Encoding:
        return replace(encoding, refuses_limits=_NO_LIMITS)


class RobustRows(Robust):
    kind: ClassVar = "rows"
    tables: ClassVar = {TAILS: ""}

    def table_width(self, n_columns: int) -> int:
        return 1

    def complete(self, start: Parameters) -> Parameters:
        tails = start.tables.get(TAILS, np.full((len(start.proportions), 1), 1 / student.FIRST))
        return replace(start, tables={**start.tables, TAILS: tails})

    def log_density(self, parameters: Parameters) -> LogDensity:
        tails = parameters.tables.get(TAILS)
        return LogDensity(freedom=None if tails is None else 1 / tails[: len(parameters.means), 0])

    def maximise(self, parameters: Parameters, statistics: Statistics) -> Parameters:
        (weights, logs), size = statistics.scales.T, len(parameters.means)
        tails = np.full((len(parameters.proportions), 1), 1 / student.FIRST)  # which a uniform component keeps
        tails[:size, 0] = 1 / student.fitted_freedom((logs - weights) / statistics.sizes[:size])
        return replace(parameters, tables={**parameters.tables, TAILS: tails})

    def implied(self, parameters: Parameters, statistics: Statistics) -> Statistics:
        """The rows' weights have the mean 1."""
        size = len(parameters.means)
        sizes, gaps = statistics.weights[:size], student.mean_gap(1 / parameters.tables[TAILS][:size, 0])
        return replace(statistics, scales=np.column_stack([sizes, sizes * (1 + gaps)]))

    def constrain(self, parameters: Parameters) -> Parameters:
        tails = parameters.tables[TAILS].clip(1 / student.MOST, 1 / student.FEWEST)
        return replace(parameters, tables={**parameters.tables, TAILS: tails})

    def n_parameters(self, covariance: CovarianceModel, n_gaussians: int, n_all: int, n_columns: int) -> int:
        return n_gaussians

    @classmethod
    def remark(cls, summary: Json) -> str | None:
        if TAILS not in summary:
            return None
        freedom = ", ".join(f"{1 / tail:.3g}" for (tail,) in summary[TAILS][: summary["n_components"]])
        bound = ": the criteria use a lower bound" * any(summary.get("factors", {}).get("blur", ()))
        return f"The components have {freedom} degrees of freedom{bound}"


class RobustCells(Robust):
    kind: ClassVar = "cells"

    @classmethod
    def from_options(cls, options: Mapping[str, object], n_columns: int) -> Self | None:
        if (term := super().from_options(options, n_columns)) is not None and options["n_factors"] is None:
            raise ValueError("robust='cells' is for the noise beside factors. Use n_factors='auto', or robust='rows'.")
        return term

    def n_parameters(self, covariance: CovarianceModel, n_gaussians: int, n_all: int, n_columns: int) -> int:
        return 1

    @classmethod
    def remark(cls, summary: Json) -> str | None:
        if (freedom := summary.get("factors", {}).get("degrees_of_freedom")) is None:
            return None
        return f"Each cell has t noise with {freedom:.3g} degrees of freedom: the criteria use a lower bound"
