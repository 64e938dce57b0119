"""Columns that have one value. They have no variance to fit, so the `Encoding` takes them around the mixture."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

from distmmcem.common.arrays import Json
from distmmcem.model.covariance import CovarianceModel
from distmmcem.model.encoding import Constant, Encoding
from distmmcem.model.terms.base import DataFacts, Term


@dataclass(frozen=True, eq=False)
class Constants(Term):
    columns: Mapping[int, Constant] = field(default_factory=dict)  # by position in the table

    @classmethod
    def from_options(cls, options: Mapping[str, object], n_columns: int) -> Self:
        return cls()

    def for_data(self, facts: DataFacts, covariance: CovarianceModel, n_components: int) -> Self | None:
        return replace(self, columns=facts.encoding.constants) if facts.encoding.constants else None

    def encoded(self, encoding: Encoding) -> Encoding:
        return replace(encoding, constants=self.columns)

    def stored(self) -> Json:
        entries = [
            {"column": j, "value": None if math.isnan(value) else value} | ({"levels": [*levels]} if levels else {})
            for j, (value, levels) in self.columns.items()
        ]
        return {"constants": entries} if entries else {}

    def restored(self, document: Json) -> Self | None:
        columns = constants_in(document)
        categorical = {each["column"] for each in document.get("levels", ())}
        places = range(len(document["means"][0]) + len(categorical) + len(columns))
        if list(columns) != [j for j in places if j in columns and j not in categorical]:
            raise ValueError("the constants do not match the columns")
        return replace(self, columns=columns) if columns else None


def constants_in(document: Json) -> dict[int, Constant]:
    return {
        int(each["column"]): Constant(
            math.nan if each["value"] is None else float(each["value"]), tuple(each.get("levels", ()))
        )
        for each in document.get("constants", ())
    }
