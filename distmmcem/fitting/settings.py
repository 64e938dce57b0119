"""The options of a fit, validated."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from distmmcem.arrays import Floats
from distmmcem.engine.row_checks import MOST_COMPONENTS
from distmmcem.fitting.options import (
    checked_array,
    checked_covariances,
    checked_prior,
    checked_weights,
    flag,
    not_negative,
    one_of,
    whole_number,
)
from distmmcem.model.covariance import MODELS, CovarianceModel, find_model
from distmmcem.model.family import Family
from distmmcem.model.missingness import KINDS, count_rates
from distmmcem.model.prior import Penalty, Prior

METHODS = ("mmcem1", "mmcem2", "exact")
MOST_COLUMNS = 1_000
MOST_COVARIANCE_CELLS = 50_000_000
PLAIN: dict[str, Any] = {"missingness": "ignorable", "prior": None, "noise": False, "equal_weights": False}
"""The options that go beyond the paper, when they are off. Files then leave them out."""


@dataclass(frozen=True, eq=False)
class Backdrop:
    """What some options take from the data, which a fit sees from `origin`."""

    origin: Floats
    box: Floats  # (2, d)
    n_classes: int  # the components that labels name
    moments: dict[bool, tuple[Floats, Floats]]  # for a prior: the mean and covariance, by whether a model is diagonal


@dataclass(frozen=True, eq=False)
class Settings:
    """Everything but the seed and the data that the answer depends on."""

    n_components: int
    covariance_type: str  # mclust's name
    method: str
    n_draws: int
    n_warmup: int
    patience: int
    tol: float
    max_iter: int
    init: str
    n_init: int | str
    weights_init: Floats | None
    means_init: Floats | None
    covariances_init: Floats | None
    missingness: str
    prior: bool | str | dict[str, Any] | None
    noise: bool
    equal_weights: bool
    backdrop: Backdrop | None = None  # once the data has been seen

    @classmethod
    def of(cls, options: Mapping[str, Any], n_columns: int) -> "Settings":
        n_components = whole_number("n_components", options["n_components"], 1)
        require_within_limits(n_components, n_columns)
        options = {**PLAIN, **options}
        n_init = options["n_init"]
        return cls(
            n_components,
            find_model(options["covariance_type"], n_columns).name,
            one_of("method", options["method"], METHODS),
            whole_number("n_draws", options["n_draws"], 1, 10**12),
            whole_number("n_warmup", options["n_warmup"], 0),
            whole_number("patience", options["patience"], 1),
            not_negative("tol", options["tol"]),
            whole_number("max_iter", options["max_iter"], 1),
            one_of("init", options["init"], ("auto", "complete_cases")),
            one_of("n_init", n_init, ("auto",)) if isinstance(n_init, str) else whole_number("n_init", n_init, 1),
            checked_weights("weights_init", options["weights_init"], n_components),
            checked_array("means_init", options["means_init"], (n_components, n_columns)),
            checked_covariances("covariances_init", options["covariances_init"], n_components, n_columns),
            one_of("missingness", options["missingness"], KINDS),
            checked_prior(options["prior"], n_columns),
            flag("noise", options["noise"]),
            flag("equal_weights", options["equal_weights"]),
        )

    @property
    def model(self) -> CovarianceModel:
        return MODELS[self.covariance_type]

    @property
    def start_is_given(self) -> bool:
        return all(part is not None for part in (self.weights_init, self.means_init, self.covariances_init))

    @property
    def n_classes(self) -> int:
        return 0 if self.backdrop is None else self.backdrop.n_classes

    @property
    def full_prior(self) -> Prior | None:
        """The parts that were given, and the default for the others."""
        if self.prior is None:
            return None
        assert self.backdrop is not None
        prior = Prior.default(*self.backdrop.moments[self.model.diagonal], self.model, self.n_components)
        given = dict(self.prior) if isinstance(self.prior, dict) else {}
        if "mean" in given:
            given["mean"] = given["mean"] - self.backdrop.origin
        if "scale" in given:
            given["scale"] = np.array(given["scale"]) * (1 if np.ndim(given["scale"]) else np.eye(len(prior.mean)))
        return replace(prior, **given)

    @cached_property
    def family(self) -> Family:
        box = self.backdrop.box if self.backdrop and self.noise else None
        prior = self.full_prior
        penalty = None if prior is None else Penalty.of(prior, self.model, self.n_components)
        return Family(self.model, self.missingness, self.equal_weights, box, penalty)

    def n_parameters(self, n_columns: int) -> int:
        """Noise counts twice, for its weight and its volume, as in mclust."""
        size = self.n_components
        n_weights = 0 if self.equal_weights else size - 1
        n_rates = count_rates(self.missingness, size + self.noise, n_columns)
        return n_weights + size * n_columns + self.model.n_parameters(size, n_columns) + 2 * self.noise + n_rates

    def plain(self, n_components: int, covariance_type: str) -> "Settings":
        """For a fit on the side, which ignores labels and has no option on."""
        return replace(self, n_components=n_components, covariance_type=covariance_type, backdrop=None, **PLAIN)

    def as_json(self) -> dict[str, Any]:
        options = {each.name: getattr(self, each.name) for each in fields(self) if each.name != "backdrop"}
        return {
            name: value.tolist() if isinstance(value, np.ndarray) else value
            for name, value in options.items()
            if name not in PLAIN or value != PLAIN[name]
        }


def require_within_limits(n_components: int, n_columns: int) -> None:
    if n_columns > MOST_COLUMNS:
        raise ValueError(
            f"The data has {n_columns:,} columns; the limit is {MOST_COLUMNS:,}. Choose some with columns=, reduce "
            "the dimension first, or check that rows and columns are not swapped."
        )
    if n_components > MOST_COMPONENTS:
        raise ValueError(f"n_components is {n_components:,}; the limit is {MOST_COMPONENTS:,}. Use fewer.")
    if n_components * n_columns**2 > MOST_COVARIANCE_CELLS:
        raise ValueError(
            f"{n_components:,} components of {n_columns:,} columns need {n_components * n_columns**2:,} covariance "
            f"entries; the limit is {MOST_COVARIANCE_CELLS:,}. Use fewer components or fewer columns."
        )
