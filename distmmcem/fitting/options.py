"""Checks of single options."""

import math
import numbers
import secrets
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from distmmcem.arrays import Floats
from distmmcem.errors import listed
from distmmcem.model.dense import all_exceed

_PRIOR_PARTS = ("shrinkage", "mean", "dof", "scale")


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
    return np.stack([_checked_covariance(f"{name}[{g}]", each) for g, each in enumerate(covariances)])


def not_negative(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be a finite number of at least 0, not {value!r}.")
    return float(value)


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def checked_prior(value: object, n_columns: int) -> bool | str | dict[str, Any] | None:
    """As plain values."""
    if value is None or isinstance(value, bool | np.bool_):
        return True if value else None
    if isinstance(value, str) and value == "default":
        return value
    if not isinstance(value, Mapping) or not set(value) <= set(_PRIOR_PARTS):
        raise ValueError(
            f"prior must be None, 'default' or a dictionary with some of {listed(_PRIOR_PARTS)}, not {value!r}."
        )
    parts: dict[str, Any] = {}
    for key, part in value.items():
        name = f"prior[{key!r}]"
        if part is None:
            continue
        if key == "mean":
            part = checked_array(name, part, (n_columns,))
        elif key == "scale" and np.ndim(part):
            part = _checked_covariance(name, checked_array(name, part, (n_columns, n_columns)))
        elif not_negative(name, part) == 0 and key != "shrinkage":
            raise ValueError(f"{name} must be above 0.")
        parts[key] = np.asarray(part, float).tolist()
    return parts


def _checked_covariance(name: str, covariance: Any) -> Floats:
    scales = np.sqrt(np.abs(np.diag(covariance)))
    if (np.abs(covariance - covariance.T) > 1e-6 * np.outer(scales, scales)).any():
        raise ValueError(f"{name} is not symmetric. Give a covariance matrix.")
    if not all_exceed(covariance[None], 1e-14 * scales[None] ** 2):
        raise ValueError(f"{name} is not positive definite. Check it, or add a little to its diagonal.")
    symmetric: Floats = 0.5 * (covariance + covariance.T)
    return symmetric
