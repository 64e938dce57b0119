"""Known labels: a row that has one belongs to no other component. They come with the data, and are no argument."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

from distmmcem.common.arrays import Json
from distmmcem.errors import printable
from distmmcem.model.covariance import CovarianceModel
from distmmcem.model.parameters import Parameters
from distmmcem.model.terms.base import DataFacts, LogDensity, Term


@dataclass(frozen=True)
class Labels(Term):
    counts: tuple[float, ...] = ()  # the rows known to belong to each of the first components
    n_empty: float = 0.0  # of those, the ones that have nothing observed, and speak only of the weights

    @classmethod
    def from_options(cls, options: Mapping[str, object], n_columns: int) -> Self:
        return cls()

    def for_data(self, facts: DataFacts, covariance: CovarianceModel, n_components: int) -> Self | None:
        counts = tuple(facts.labelled.tolist())
        return replace(self, counts=counts, n_empty=facts.labelled_empty) if counts else None

    def log_density(self, parameters: Parameters) -> LogDensity:
        return LogDensity(by_label=True)

    @classmethod
    def remark(cls, summary: Json) -> str | None:
        if "labeled_rows" not in summary:
            return None
        named = ", ".join(f"{g} is {printable(name)}" for g, name in enumerate(summary.get("classes", ())))
        return f"{sum(summary['labeled_rows']):,} rows have a known label" + (f": {named}" if named else "")

    def stored(self) -> Json:
        counts = [int(count) if count.is_integer() else count for count in self.counts]
        return {"labeled_rows": counts} | ({"labeled_empty_rows": self.n_empty} if self.n_empty else {})

    def restored(self, document: Json) -> Self | None:
        counts = tuple(map(float, document.get("labeled_rows", ())))
        return replace(self, counts=counts, n_empty=document.get("labeled_empty_rows", 0.0)) if counts else None
