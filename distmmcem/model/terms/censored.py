"""Detection limits. A censored cell adds the probability of lying past its limit, in place of a density.

Like a hole it belongs to the data, so it reaches the E-step through a row's `Marks`: see `kernels/truncated`.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from distmmcem.common.arrays import Floats, Json
from distmmcem.common.options import defaults_of
from distmmcem.common.validation import open_interval
from distmmcem.model.covariance import CovarianceModel
from distmmcem.model.encoding import Encoding, place_of
from distmmcem.model.terms.base import DataFacts, Term
from distmmcem.model.validation import with_nulls

_NONE = np.array([[-np.inf], [np.inf]])


@dataclass(frozen=True, eq=False)
class Censored(Term):
    given: dict[str, list[float | None]] | None
    limits: Floats | None = None  # (2, d), once the table has been seen

    defaults: ClassVar = defaults_of("censored")

    @classmethod
    def from_options(cls, options: Mapping[str, object], n_columns: int) -> Self:
        """Cells such as "<0.5" need no option."""
        if (value := options["censored"]) is None:
            return cls(None)
        if not isinstance(value, Mapping):
            raise ValueError(f"censored must be None or a dictionary like {{column: (low, high)}}, not {value!r}.")
        pairs = {str(name): open_interval(f"The limits of {name!r}", pair) for name, pair in value.items()}
        return cls({name: [end if math.isfinite(end) else None for end in pair] for name, pair in pairs.items()})

    def options(self) -> Json:
        return {} if self.given is None else {"censored": self.given}

    def for_columns(self, encoding: Encoding) -> Self:
        limits = _NONE.repeat(len(encoding.numeric), axis=1)
        for name, pair in (self.given or {}).items():
            limits[:, place_of("censored", name, encoding.labels, encoding.numeric)] = _filled(
                [[end] for end in pair]
            ).T
        return replace(self, limits=limits if self.given else None)

    def for_data(self, facts: DataFacts, covariance: CovarianceModel, n_components: int) -> Self | None:
        if not facts.encoding.censors:
            return None
        limits = facts.encoding.limits
        return replace(self, limits=_NONE.repeat(len(facts.columns), axis=1) if limits is None else limits)

    def encoded(self, encoding: Encoding) -> Encoding:
        return replace(encoding, limits=self.limits)

    @classmethod
    def remark(cls, summary: Json) -> str | None:
        return "Censored cells count with the probability of lying past their limits" if "limits" in summary else None

    def stored(self) -> Json:
        return {} if self.limits is None else {"limits": with_nulls(self.limits)}

    def restored(self, document: Json) -> Self | None:
        if "limits" not in document:
            return None
        low, high = limits = _filled(document["limits"]).reshape(2, len(document["means"][0]))
        if not (low < high).all():
            raise ValueError("a low limit is not below its high one")
        return replace(self, limits=limits)


def _filled(ends: list[list[float | None]]) -> Floats:
    limits = np.array(ends, np.float64)
    return np.where(np.isnan(limits), _NONE, limits)
