"""The warnings of this package, and help with wording messages. Bad input raises ValueError or TypeError."""

from collections.abc import Iterable


class DataWarning(UserWarning):
    """The data can be fitted, but something about it makes part of the result doubtful."""


class DegenerateFitWarning(UserWarning):
    """A component collapsed or lost its rows, so the fit is no proper maximum of the likelihood."""


class SelectionWarning(UserWarning):
    """A better model may lie outside the grid."""


def listed(items: Iterable[object], most: int = 10) -> str:
    """'a', 'b' and so on, cut short if there are many."""
    names = [repr(item) for item in items]
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
