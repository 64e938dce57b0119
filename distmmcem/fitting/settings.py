"""The options of a fit, validated."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from distmmcem.common.arrays import Floats, Json
from distmmcem.common.options import OPTIONS, checked, defaults_of
from distmmcem.common.validation import require_few_columns
from distmmcem.components.base import Component
from distmmcem.components.factors import OnFactors
from distmmcem.components.gaussian import Gaussian
from distmmcem.engine.row_checks import MOST_COMPONENTS
from distmmcem.model.covariance import MODELS, find_model
from distmmcem.model.factors.covariance import general_twin
from distmmcem.model.family import Family, term_defaults
from distmmcem.model.parameters import Parameters
from distmmcem.model.terms.base import Term
from distmmcem.model.validation import checked_array, checked_covariances, checked_weights

PAPER_WARM_UP = 10
_FEW_ITERATIONS = 50
MOST_COVARIANCE_CELLS = 50_000_000


@dataclass(frozen=True, eq=False)
class Settings:
    """Everything but the seed and the data that the answer depends on: what is fitted, and how."""

    family: Family
    method: str
    n_draws: int
    n_warmup: int | str
    patience: int
    tol: float
    max_iter: int
    init: str
    n_init: int | str
    weights_init: Floats | None
    means_init: Floats | None
    covariances_init: Floats | None
    weight_kind: str
    effort: str

    @classmethod
    def of(cls, options: Mapping[str, object], n_columns: int) -> "Settings":
        """From the estimator's arguments."""
        size = cast(int, checked("n_components", options))
        on_factors = checked("n_factors", options) is not None
        require_within_limits(size, n_columns, on_factors)
        given: Json = {name: checked(name, options) for name in _ALGORITHM}
        starts: dict[str, Callable[[str, object], Floats]] = {
            "weights_init": partial(checked_weights, n_components=size),
            "means_init": partial(checked_array, shape=(size, n_columns)),
            "covariances_init": partial(checked_covariances, n_components=size, n_columns=n_columns, constants=True),
        }
        given |= {name: check(name, given[name]) for name, check in starts.items() if given[name] is not None}
        model = find_model(options["covariance_type"], n_columns)
        family = Family(general_twin(model) if on_factors else model, size)
        return cls(family.with_options(options, n_columns), **given)

    @cached_property
    def component(self) -> Component[Any]:
        """Its kind of component, which has statistics of its own."""
        return Gaussian(self.family) if self.family.factors is None else OnFactors(self.family, self.family.factors)

    @property
    def n_components(self) -> int:
        return self.family.n_components

    @property
    def covariance_type(self) -> str:
        """mclust's name."""
        return self.family.covariance.name

    @property
    def start_is_given(self) -> bool:
        return all(part is not None for part in (self.weights_init, self.means_init, self.covariances_init))

    @property
    def given_start(self) -> Parameters:
        assert self.weights_init is not None
        assert self.means_init is not None
        assert self.covariances_init is not None
        return Parameters(self.weights_init / self.weights_init.sum(), self.means_init, self.covariances_init)

    @property
    def has_own_stop(self) -> bool:
        """Whether the user has said how far EM should go, or where from. Then no budget ends it."""
        return self.start_is_given or self.has("tol", "max_iter", "patience", "n_warmup")

    @property
    def is_anchored(self) -> bool:
        """If the table is large. With a given start, a low `max_iter` asks for so many plain iterations."""
        return self.n_warmup == "auto" and self.max_iter > (_FEW_ITERATIONS if self.start_is_given else 1)

    def has(self, *names: str) -> bool:
        """Whether any of these options is set to something other than its default."""
        return any(getattr(self, name) != OPTIONS[name].default for name in names)

    def with_em_of(self, options: Mapping[str, object]) -> "Settings":
        """The same model, with the E-step and the stopping rule of these arguments."""
        given: Json = {name: checked(name, options) for name in _OF_EM}
        return replace(self, **given)

    def seen_from(self, origin: Floats) -> "Settings":
        return self if self.means_init is None else replace(self, means_init=self.means_init - origin)

    def overriding(self, start: Parameters) -> Parameters:
        """With the parts that the user has given in place of its own."""
        given = {"proportions": self.weights_init, "means": self.means_init, "covariances": self.covariances_init}
        parts: Json = {name: part for name, part in given.items() if part is not None}
        return replace(start, **parts)

    def for_model(self, covariance_type: str, n_components: int, *terms: Term) -> "Settings":
        """The same algorithm, for a mixture with only these terms."""
        return replace(self, family=Family(MODELS[covariance_type], n_components, terms))

    def sized(self, n_components: int) -> "Settings":
        return replace(self, family=replace(self.family, n_components=n_components))

    def adding(self, term: Term) -> "Settings":
        return replace(self, family=self.family.adding(term))

    def as_json(self) -> Json:
        """The estimator's arguments, without those of terms that are off."""
        algorithm = {name: getattr(self, name) for name in _ALGORITHM}
        algorithm = {name: value for name, value in algorithm.items() if OPTIONS[name].always_stored or self.has(name)}
        return {
            "n_components": self.n_components,
            "covariance_type": self.covariance_type,
            **{name: value.tolist() if isinstance(value, np.ndarray) else value for name, value in algorithm.items()},
            **self.family.options(),
        }


_OF_EM = "method", "n_draws", "n_warmup", "patience", "tol", "max_iter"
_ALGORITHM = [each.name for each in fields(Settings) if each.name != "family"]


def stored_defaults() -> Json:
    """What the options that a file leaves out stand for."""
    return defaults_of(*(name for name in _ALGORITHM if not OPTIONS[name].always_stored)) | term_defaults()


def require_within_limits(n_components: int, n_columns: int, on_factors: bool = False) -> None:
    require_few_columns(n_columns, on_factors)
    if n_components > MOST_COMPONENTS:
        raise ValueError(f"n_components is {n_components:,}; the limit is {MOST_COMPONENTS:,}. Use fewer.")
    if n_components * n_columns**2 > MOST_COVARIANCE_CELLS and not on_factors:
        raise ValueError(
            f"{n_components:,} components of {n_columns:,} columns need {n_components * n_columns**2:,} covariance "
            f"entries; the limit is {MOST_COVARIANCE_CELLS:,}. Use n_factors='auto', or fewer components or columns."
        )
