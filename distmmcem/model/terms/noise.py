"""A uniform component for outliers, over the box that holds the data (Banfield and Raftery, 1993).

It comes after the Gaussians. Its density is a product over a row's observed cells, of one over the column's range.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self

import numpy as np

from distmmcem.common.arrays import Floats, Json
from distmmcem.common.options import defaults_of
from distmmcem.common.validation import flag
from distmmcem.model.covariance import CovarianceModel
from distmmcem.model.encoding import Encoding
from distmmcem.model.parameters import Parameters
from distmmcem.model.terms.base import DataFacts, ExtraComponent, LogDensity
from distmmcem.model.validation import checked_array

_FIRST_WEIGHT = 0.1
_NO_LIMITS = (
    "noise=True is uniform over the columns' ranges, and has no place for values past a detection limit. Fit "
    "without it."
)


@dataclass(frozen=True, eq=False)
class Noise(ExtraComponent):
    box: Floats = field(default_factory=lambda: np.empty((2, 0)))  # its lowest and its highest corner

    name: ClassVar = "noise"
    defaults: ClassVar = defaults_of("noise")

    @classmethod
    def from_options(cls, options: Mapping[str, object], n_columns: int) -> Self | None:
        return cls() if flag("noise", options["noise"]) else None

    @classmethod
    def absent(cls, n_columns: int) -> dict[str, object]:
        return {"noise_weight": 0.0}

    def options(self) -> Json:
        return {"noise": True}

    def for_data(self, facts: DataFacts, covariance: CovarianceModel, n_components: int) -> Self:
        if facts.encoding.censors:
            raise ValueError(_NO_LIMITS)
        if not facts.columns:
            raise ValueError("noise=True is uniform over the numeric columns, and the table has none. Leave it out.")
        return replace(self, box=np.stack([facts.lowest, facts.highest]))

    def encoded(self, encoding: Encoding) -> Encoding:
        return replace(encoding, refuses_limits=_NO_LIMITS)

    def shifted(self, offset: Floats) -> Self:
        return replace(self, box=self.box + offset)

    def complete(self, start: Parameters) -> Parameters:
        if len(start.proportions) > len(start.means):
            return start
        tables = {name: np.vstack([table, start.weights @ table]) for name, table in start.tables.items()}
        return replace(start, proportions=np.append((1 - _FIRST_WEIGHT) * start.weights, _FIRST_WEIGHT), tables=tables)

    def log_density(self, parameters: Parameters) -> LogDensity:
        by_cell = np.zeros((1, *self.box.shape))
        by_cell[0, 1] = -np.log(self.box[1] - self.box[0])
        return LogDensity(by_cell=by_cell, box=self.box)

    def n_parameters(self, covariance: CovarianceModel, n_gaussians: int, n_all: int, n_columns: int) -> int:
        """Its weight and its volume, as in mclust."""
        return 2

    @classmethod
    def remark(cls, summary: Json) -> str | None:
        return f"Uniform noise (label -1) has weight {summary['noise']['weight']:.4g}" if "noise" in summary else None

    def stored_with_weight(self) -> Json:
        return {"box": self.box.tolist()}

    def restored(self, document: Json) -> Self:
        return replace(self, box=checked_array("box", document["noise"]["box"], (2, len(document["means"][0]))))
