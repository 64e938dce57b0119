"""Checks of single options. The command line's help needs them, so they do without NumPy."""

import math
import numbers
from collections.abc import Iterable, Sequence

MOST_COLUMNS, MOST_PLAIN_COLUMNS = 20_000, 1_000
"""With factors, and without."""


def require_few_columns(n_columns: int, on_factors: bool = True) -> None:
    if n_columns > MOST_COLUMNS:
        raise ValueError(
            f"The data has {n_columns:,} columns; the limit is {MOST_COLUMNS:,}. Choose some with columns=, reduce "
            "the dimension first, or check that rows and columns are not swapped."
        )
    if n_columns > MOST_PLAIN_COLUMNS and not on_factors:
        raise ValueError(
            f"The data has {n_columns:,} columns; the limit is {MOST_PLAIN_COLUMNS:,} without factors. Use "
            "n_factors='auto', choose some with columns=, or check that rows and columns are not swapped."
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


def not_negative(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be a finite number of at least 0, not {value!r}.")
    return float(value)


def share(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not 0 <= float(value) <= 1:
        raise ValueError(f"{name} must be a share from 0 to 1, not {value!r}.")
    return float(value)


def flag(name: str, value: object) -> bool:
    if not _is_flag(value):
        raise ValueError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def refuse_mask(option: str, columns: Iterable[object]) -> None:
    """True and False would pass for the positions 1 and 0."""
    if any(map(_is_flag, columns)):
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


def _is_flag(value: object) -> bool:
    """Python's or NumPy's."""
    return type(value).__name__ == "bool"


def is_auto(value: object) -> bool:
    return isinstance(value, str) and value == "auto"
