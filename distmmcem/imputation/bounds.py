"""The argument `bounds`."""

import math
import numbers
from collections.abc import Mapping, Sequence
from itertools import compress
from typing import TypeAlias

from distmmcem.common.arrays import Floats
from distmmcem.common.validation import is_auto, open_interval
from distmmcem.errors import DataWarning, listed, warn
from distmmcem.model.domain import Domain

Pair: TypeAlias = Sequence[float | None]
Bounds: TypeAlias = str | Mapping[str, Pair] | Mapping[int, Pair] | None


def bounds_of(given: Bounds, labels: Sequence[object], domain: Domain, others_observed: bool) -> Floats:
    """(2, d). The columns that a dictionary does not name have their observed range, or no bounds."""
    free = Domain.unknown(len(labels)).bounds
    if given is None or (isinstance(given, str) and given == "observed"):
        return free if given is None else domain.bounds
    if not isinstance(given, Mapping):
        raise ValueError(
            f"bounds must be 'observed', None or a dictionary like {{column: (low, high)}}, not {given!r}."
        )
    bounds, names = domain.bounds if others_observed else free, list(map(str, labels))
    for column, pair in given.items():
        if str(column) not in names and not (isinstance(column, numbers.Integral) and 0 <= int(column) < len(names)):
            raise ValueError(
                f"bounds names {column!r}, which is not among the columns in use. Choose from {listed(labels)}."
            )
        bounds[:, names.index(str(column)) if str(column) in names else int(column)] = _checked(column, pair)
    if apart := list(compress(labels, (bounds[0] > domain.highest) | (bounds[1] < domain.lowest))):
        warn(f"The bounds of {listed(apart)} leave out all its observed values. Check their units.", DataWarning)
    return bounds


def require_bounds(given: Bounds, labels: Sequence[object]) -> None:
    """To check them before a long fit."""
    if not is_auto(given):
        bounds_of(given, labels, Domain.unknown(len(labels)), False)


def bounds_to_json(given: Bounds) -> object:
    """A dictionary becomes a list of [column, low, high], since JSON's keys are only text."""
    if not isinstance(given, Mapping):
        return given
    return [
        [
            column if isinstance(column, str) else int(column),
            *(None if math.isinf(x) else x for x in _checked(column, pair)),
        ]
        for column, pair in given.items()
    ]


def _checked(column: object, pair: Pair) -> tuple[float, float]:
    return open_interval(f"The bounds of {column!r}", pair)
