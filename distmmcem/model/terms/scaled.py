"""Columns that are Gaussian on another scale. The log Jacobian joins each row's density, through its `Marks`."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar, Self

from distmmcem.common.arrays import Json
from distmmcem.common.options import defaults_of
from distmmcem.common.validation import one_of
from distmmcem.errors import printable
from distmmcem.model.covariance import CovarianceModel
from distmmcem.model.encoding import Encoding
from distmmcem.model.scales import KINDS, Scale, Scales
from distmmcem.model.terms.base import DataFacts, Term


@dataclass(frozen=True, eq=False)
class Scaled(Term):
    """`search/scaling.py` finds the scales, before the first pass."""

    given: str | dict[str, str]
    scales: Scales | None = None  # None if all are linear

    defaults: ClassVar = defaults_of("scales")

    @classmethod
    def from_options(cls, options: Mapping[str, object], n_columns: int) -> Self | None:
        if (value := options["scales"]) is None:
            return None
        if isinstance(value, Mapping):
            return cls({str(name): one_of(f"scales[{name!r}]", kind, KINDS) for name, kind in value.items()})
        if isinstance(value, str) and value == "auto":
            return cls(value)
        raise ValueError(f"scales must be 'auto', None or a dictionary like {{column: 'log'}}, not {value!r}.")

    def options(self) -> Json:
        return {"scales": self.given}

    def for_data(self, facts: DataFacts, covariance: CovarianceModel, n_components: int) -> Self:
        return replace(self, scales=facts.encoding.scales)

    def encoded(self, encoding: Encoding) -> Encoding:
        return replace(encoding, scales=self.scales)

    def n_parameters(self, covariance: CovarianceModel, n_gaussians: int, n_all: int, n_columns: int) -> int:
        return 0 if self.scales is None else self.scales.n_parameters

    @classmethod
    def remark(cls, summary: Json) -> str | None:
        if "column_scales" not in summary:
            return None
        compared = "; the criteria compare with those of unscaled fits" * ("steps" not in summary)
        return f"Means and covariances are on the scales shown{compared}"

    def stored(self) -> Json:
        return {} if self.scales is None else {"column_scales": self.scales.as_json()}

    def restored(self, document: Json) -> Self:
        saved = document.get("column_scales")
        return replace(self, scales=saved and Scales.from_json(saved, len(document["means"][0])))


def scaled_labels(encoding: Encoding) -> list[str | int]:
    """Of the numeric columns, as the Gaussians see them."""
    labels = encoding.numeric_labels
    return labels if encoding.scales is None else list(map(_formula, labels, encoding.scales))


def _formula(label: str | int, scale: Scale) -> str | int:
    if scale == Scale():
        return label
    name = printable(label) if isinstance(label, str) else f"x{label}"
    shifted = f"({name} {'-' if scale.centre > 0 else '+'} {abs(scale.centre):.4g})" if scale.centre else name
    units = shifted if scale.width == 1 else f"{shifted} / {scale.width:.4g}"
    if scale.asinh or scale.power == 0:
        return f"{'asinh' if scale.asinh else 'log'}({units})"
    return f"boxcox({units}, {scale.power:.3g})"
