"""The option `n_factors`, and what it takes from the data. It turns on the component in `components/factors.py`."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import ClassVar, Self, cast

import numpy as np

from distmmcem.common.arrays import Floats, Json
from distmmcem.common.options import checked, defaults_of
from distmmcem.errors import counted, listed
from distmmcem.model.covariance import MODELS, CovarianceModel
from distmmcem.model.factors.covariance import n_free
from distmmcem.model.factors.loadings import Factors
from distmmcem.model.terms.base import DataFacts, Term
from distmmcem.model.validation import checked_array

_OF_COVARIANCES = "it is in terms of a covariance of all the columns"
_REFUSED = {
    **dict.fromkeys(["weights_init", "means_init", "covariances_init", "fixed"], "a start would need loadings too"),
    "init": "the factors are found from all rows",
    "prior": _OF_COVARIANCES,
    "resolution": "the floor of the noise variances takes its place",
    "noise": "a uniform density in so many columns would never have a row",
    "missingness": "the holes of so many columns would decide the clusters",
    "censored": "a cell past a limit would tie the row's other cells together",
}


def refused_with_factors(options: Mapping[str, object]) -> dict[str, str]:
    """Those of the estimator's arguments that are on, and why factors cannot take them."""
    off = {name: {"None", "False", "[]", repr(default)} for name, default in defaults_of(*_REFUSED).items()}
    return {name: reason for name, reason in _REFUSED.items() if repr(options.get(name)) not in off[name]}


@dataclass(frozen=True, eq=False)
class CommonFactors(Term):
    given: int | str
    has_floor: bool = True
    robust: object = None  # that option
    count: int = 0  # q, once the data has been seen, as the rest
    least: Floats = field(default_factory=lambda: np.zeros(0))  # (d,): the floor of the noise variances
    variances: Floats = field(default_factory=lambda: np.zeros(0))  # (d,): of the columns
    first: Factors | None = None  # from which the search begins: those of one component, whose factors are standard
    is_held: bool = False  # the M-step leaves the columns' parameters as they are

    defaults: ClassVar = defaults_of("n_factors")

    @classmethod
    def from_options(cls, options: Mapping[str, object], n_columns: int) -> Self | None:
        if (given := checked("n_factors", options)) is None:
            return None
        assert isinstance(given, int | str)
        if refused := refused_with_factors(options):
            raise ValueError(
                f"n_factors does not combine with {listed(refused)}: {next(iter(refused.values()))}. Leave that out, "
                "or set n_factors=None."
            )
        return cls.asked(given, options)

    @classmethod
    def asked(cls, given: int | str, options: Mapping[str, object]) -> Self:
        """With what the other options, if they are on, say of the noise."""
        return cls(given, options.get("resolution", "auto") is not None, options.get("robust"))

    @property
    def has_bad_cells(self) -> bool:
        return self.robust == "cells"

    @property
    def has_bad_rows(self) -> bool:
        return self.robust == "rows"

    def options(self) -> Json:
        return {"n_factors": self.given}

    def for_data(self, facts: DataFacts, covariance: CovarianceModel, n_components: int) -> Self:
        if facts.encoding.censors:
            raise ValueError(f"n_factors does not combine with censored cells: {_REFUSED['censored']}.")
        if (1 if isinstance(self.given, str) else self.given) >= len(facts.columns):
            raise ValueError(
                f"n_factors={self.given!r} needs more numeric columns than factors, and the data has "
                f"{len(facts.columns)} that vary. Use fewer, or n_factors=None."
            )
        return cast(Self, facts.factors())

    def shifted(self, offset: Floats) -> Self:
        """The search is over by then."""
        return replace(self, first=None, is_held=False)

    def for_search(self) -> Self:
        return replace(self, is_held=self.first is not None)

    def n_parameters(self, covariance: CovarianceModel, n_gaussians: int, n_all: int, n_columns: int) -> int:
        """In place of the means and covariances of the columns, which bound it if there are very many factors."""
        d, q, size = n_columns, self.count, n_gaussians
        own = d * (q + 2) + (size - 1) * q + n_free(covariance, size, q)
        most = size * d + MODELS["EEE" if covariance.name == "EEE" else "VVV"].n_parameters(size, d)
        return min(own, most) - size * d - covariance.n_parameters(size, d)

    def attributes(self) -> dict[str, object]:
        return {"n_factors": self.count}

    @classmethod
    def absent(cls, n_columns: int) -> dict[str, object]:
        return dict.fromkeys(["n_factors", "loadings", "noise_variances"])

    @classmethod
    def remark(cls, summary: Json) -> str | None:
        if "factors" not in summary:
            return None
        factors = counted(len(summary["factors"]["basis"]), "factor")
        return f"The covariance model is that of {factors}, which the columns share"

    def stored(self) -> Json:
        return {"least_noise_variances": self.least.tolist(), "column_variances": self.variances.tolist()}

    def restored(self, document: Json) -> Self:
        shape = (len(document["means"][0]),)
        least, variances = (
            checked_array(name, document[name], shape) for name in ("least_noise_variances", "column_variances")
        )
        return replace(self, count=len(document["factors"]["basis"]), least=least, variances=variances)
