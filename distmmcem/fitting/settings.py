"""The options of a fit, validated."""

import math
import numbers
import secrets
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from distmmcem.arrays import Floats
from distmmcem.model.covariance import MODELS, CovarianceModel, find_model
from distmmcem.model.dense import all_exceed

METHODS = ("mmcem1", "mmcem2", "exact")
MOST_COLUMNS = 1_000
MOST_COMPONENTS = 1_000
MOST_COVARIANCE_CELLS = 50_000_000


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

    @classmethod
    def of(cls, options: Mapping[str, Any], n_columns: int) -> "Settings":
        n_components = whole_number("n_components", options["n_components"], 1)
        require_within_limits(n_components, n_columns)
        n_init = options["n_init"]
        return cls(
            n_components,
            find_model(options["covariance_type"], n_columns).name,
            one_of("method", options["method"], METHODS),
            whole_number("n_draws", options["n_draws"], 1, 10**12),
            whole_number("n_warmup", options["n_warmup"], 0),
            whole_number("patience", options["patience"], 1),
            _tolerance(options["tol"]),
            whole_number("max_iter", options["max_iter"], 1),
            one_of("init", options["init"], ("auto", "complete_cases")),
            one_of("n_init", n_init, ("auto",)) if isinstance(n_init, str) else whole_number("n_init", n_init, 1),
            checked_weights("weights_init", options["weights_init"], n_components),
            checked_array("means_init", options["means_init"], (n_components, n_columns)),
            checked_covariances("covariances_init", options["covariances_init"], n_components, n_columns),
        )

    @property
    def model(self) -> CovarianceModel:
        return MODELS[self.covariance_type]

    @property
    def start_is_given(self) -> bool:
        return all(part is not None for part in (self.weights_init, self.means_init, self.covariances_init))

    def as_json(self) -> dict[str, Any]:
        return {
            name: value.tolist() if isinstance(value, np.ndarray) else value for name, value in asdict(self).items()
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


def one_of(name: str, value: object, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"Unknown {name} {value!r}. Choose one of {', '.join(map(repr, choices))}.")
    return value


def whole_number(name: str, value: object, least: int, most: float = math.inf) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        bounds = f"of at least {least}" if most == math.inf else f"from {least} to {most:,}"
        raise ValueError(f"{name} must be a whole number {bounds}, not {value!r}.")
    return int(value)


def resolve_seed(random_state: object) -> int | None:
    """The seed that `random_state` stands for. A generator gives one number; None leaves the choice open."""
    if random_state is None:
        return None
    if isinstance(random_state, np.random.Generator):
        return int(random_state.integers(2**32))
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**32, dtype=np.int64))
    if isinstance(random_state, bool) or not isinstance(random_state, numbers.Integral) or int(random_state) < 0:
        raise ValueError(
            f"random_state must be None, a whole number of at least 0 or a NumPy generator, not {random_state!r}."
        )
    return int(random_state)


def fresh_seed() -> int:
    return secrets.randbits(32)


def checked_array(name: str, value: Any, shape: tuple[int, ...]) -> Floats | None:
    if value is None:
        return None
    try:
        array: Floats = np.ma.array(value, np.float64, copy=True, order="C").filled(np.nan)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be an array of numbers with shape {shape}.") from None
    if array.shape != shape:
        raise ValueError(f"{name} has shape {array.shape}, but these components and columns need shape {shape}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or an infinite value. Give finite numbers.")
    return np.asarray(array)


def checked_weights(name: str, value: Any, n_components: int) -> Floats | None:
    weights = checked_array(name, value, (n_components,))
    if weights is not None and not (weights.min() > 0 and abs(weights.sum() - 1) < 1e-6):
        raise ValueError(f"{name} must be positive and sum to 1, but it is {weights}. Divide by the sum.")
    return weights


def checked_covariances(name: str, value: Any, n_components: int, n_columns: int) -> Floats | None:
    covariances = checked_array(name, value, (n_components, n_columns, n_columns))
    if covariances is None:
        return None
    for g, covariance in enumerate(covariances):
        scales = np.sqrt(np.abs(np.diag(covariance)))
        if (np.abs(covariance - covariance.T) > 1e-6 * np.outer(scales, scales)).any():
            raise ValueError(f"{name}[{g}] is not symmetric. Give a covariance matrix for each component.")
        if not all_exceed(covariance[None], 1e-14 * scales[None] ** 2):
            raise ValueError(f"{name}[{g}] is not positive definite. Check it, or add a little to its diagonal.")
    return 0.5 * (covariances + covariances.mT)


def _tolerance(value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf:
        raise ValueError(f"tol must be a finite number of at least 0, not {value!r}.")
    return float(value)
