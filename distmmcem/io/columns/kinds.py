"""What a column can hold, if not real numbers."""

import re
from collections.abc import Mapping
from enum import StrEnum

from distmmcem.errors import listed


class Kind(StrEnum):
    """Each with its words in a message. A column of real numbers has None for its kind."""

    TEXT = "text"
    UNTYPED = "text or numbers"  # in an array, whose one type says nothing about a column
    FOLDER = "a folder's name"
    LIMITS = "limits such as <0.5"
    TRUTHS = "true or false"
    CATEGORIES = "categories"
    ORDERED = "categories in an order"
    DATES = "dates or times"
    NESTED = "lists or records"
    COMPLEX = "complex numbers"


TEXTUAL = Kind.TEXT, Kind.UNTYPED, Kind.FOLDER, Kind.LIMITS
WITH_LEVELS = Kind.TRUTHS, Kind.CATEGORIES, Kind.ORDERED

_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}:\d\d")


class NotNumericError(ValueError):
    """Its remedies are for columns that are to be fitted."""


def kind_of_words(first: str) -> Kind:
    return Kind.DATES if _DATE.match(first) else Kind.TEXT


def are_stray(n_words: int, n_numbers: int) -> bool:
    """Unless words outnumber numbers by far, they are mistakes."""
    return n_numbers > 0.1 * n_words


def describe_kinds(kinds: Mapping[str, str]) -> str:
    groups = {kind: [name for name in kinds if kinds[name] == kind] for kind in kinds.values()}
    return ", ".join(f"{listed(names)} ({kind})" for kind, names in groups.items())


def require_numeric(kinds: Mapping[str, str | None]) -> None:
    if found := {name: kind for name, kind in kinds.items() if kind}:
        remedy = " or censored=" * (Kind.LIMITS in found.values())
        raise NotNumericError(
            f"Only numbers can be fitted, which rules out {describe_kinds(found)}. Convert them, name them in "
            f"categorical={remedy}, or choose others with columns= or exclude=."
        )
