"""Checks of single options."""

import math
import numbers
import secrets
from collections.abc import Iterable, Sequence

import numpy as np

RandomState = int | np.random.Generator | np.random.RandomState | None
MOST_COLUMNS = 1_000


def require_few_columns(n_columns: int) -> None:
    if n_columns > MOST_COLUMNS:
        raise ValueError(
            f"The data has {n_columns:,} columns; the limit is {MOST_COLUMNS:,}. Choose some with columns=, reduce "
            "the dimension first, or check that rows and columns are not swapped."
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


def not_negative(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be a finite number of at least 0, not {value!r}.")
    return float(value)


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def refuse_mask(option: str, columns: Iterable[object]) -> None:
    """True and False would pass for the positions 1 and 0."""
    if any(isinstance(each, bool | np.bool_) for each in columns):
        raise TypeError(f"{option}= takes names or positions, not True and False. For a mask, pass X.columns[mask].")


def open_interval(name: str, pair: object) -> tuple[float, float]:
    """From (low, high), in which None leaves a side open."""
    try:
        low, high = pair if isinstance(pair, Iterable) and not isinstance(pair, str) else ()
        ends = -math.inf if low is None else float(low), math.inf if high is None else float(high)
    except (TypeError, ValueError):
        ends = math.nan, math.nan
    if not ends[0] < ends[1]:
        raise ValueError(f"{name} are {pair!r}. Give (low, high) with low below high; None leaves a side open.")
    return ends
