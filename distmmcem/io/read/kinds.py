"""What a column can hold, in the words of a message. None is real numbers. A reader may add where it saw that."""

import re
from collections.abc import Mapping

from distmmcem.io.options import describe_kinds

TEXT = "text"
UNTYPED = "text or numbers"  # in an array, whose one type says nothing about a column
FOLDER = "a folder's name"
LIMITS = "limits such as <0.5"
TRUTHS = "true or false"
CATEGORIES = "categories"
ORDERED = "categories in an order"
DATES = "dates or times"

_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}:\d\d")


class NotNumericError(ValueError):
    """Its remedies are for columns that are to be fitted."""


def is_textual(kind: str | None) -> bool:
    return kind is not None and kind.startswith((TEXT, FOLDER, LIMITS))


def kind_of_words(first: str) -> str:
    return DATES if _DATE.match(first) else TEXT


def are_stray(n_words: int, n_numbers: int) -> bool:
    """Unless words outnumber numbers by far, they are mistakes."""
    return n_numbers > 0.1 * n_words


def require_numeric(kinds: Mapping[str, str | None]) -> None:
    if found := {name: kind for name, kind in kinds.items() if kind}:
        remedy = " or censored=" * (LIMITS in found.values())
        raise NotNumericError(
            f"Only numbers can be fitted, which rules out {describe_kinds(found)}. Convert them, name them in "
            f"categorical={remedy}, or choose others with columns= or exclude=."
        )
