"""The warnings of this package, and help with wording messages. Bad input raises ValueError or TypeError."""

import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

ROUTINE = {"routine": True}
"""Marks a log record that the command line shows only together with progress."""


class DataWarning(UserWarning):
    """The data can be fitted, but something about it makes part of the result doubtful.

    >>> warnings.simplefilter("error", DataWarning)  # stop a scheduled job on doubtful data
    """


class DegenerateFitWarning(UserWarning):
    """A component collapsed or lost its rows, so the fit is no proper maximum of the likelihood.

    >>> warnings.simplefilter("error", DegenerateFitWarning)  # never go on with such a fit
    """


class SelectionWarning(UserWarning):
    """A better model may lie outside the grid.

    >>> warnings.simplefilter("ignore", SelectionWarning)  # if the range of components is deliberate
    """


@contextmanager
def needs_extra(extra: str, purpose: str) -> Iterator[None]:
    """Around the import of an optional package."""
    try:
        yield
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {error.name or 'a package that is not installed'}. Install it with pip, or install "
            f"distmmcem with its extra '{extra}'."
        ) from None


def listed(items: Iterable[object], most: int = 10) -> str:
    """'a', 'b' and so on, cut short if there are many."""
    names = [repr(item) for item in items]
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def figure(value: float, digits: int = 4) -> str:
    """With so many digits, or all of a large whole part: 10,530 and not 1.053e+04."""
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e12 else f"{value:z,.{digits}g}"


def counted(count: float, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def printable(text: str) -> str:
    """A user's text with control characters spelled out, so that it cannot steer a terminal."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """On behalf of the first caller outside this package, however deep the call."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").partition(".")[0] in ("distmmcem", "contextlib"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
