"""Cells of text as numbers, missing values or words."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distmmcem.common.arrays import Flags, Floats

_ALWAYS_MISSING = ("", "na", "n/a", "nan", "-nan", "null", "#n/a", "<na>", ".", "?")
_MINUS = "\u2212"
_SPACES = " '\u2019\u00a0\u202f\u2009"  # that group digits
OTHER_MARK = {".": ",", ",": "."}


def missing_words(codes: Iterable[float | str]) -> frozenset[str]:
    return frozenset([*_ALWAYS_MISSING, *(code.strip().lower() for code in codes if isinstance(code, str))])


def _pattern(decimal: str) -> str:
    """A number with this decimal mark. Digits may be grouped in threes."""
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{OTHER_MARK[decimal]}{_SPACES}][0-9]{{3}})+)"
    return (
        rf"^[-+{_MINUS}]?(?:(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?|(?i:inf|infinity))$"
    )


@cache
def _matcher(decimal: str) -> re.Pattern[str]:
    return re.compile(_pattern(decimal))


def marks_of(cell: str) -> str:
    """The decimal marks under which a cell is a number: ".", ",", both or none."""
    return "".join(decimal for decimal in OTHER_MARK if _matcher(decimal).match(cell))


def is_two_faced(cell: str) -> bool:
    """Such as 1,234: a number under either mark, but not the same one."""
    return len(marks_of(cell)) == 2 and ("," in cell or "." in cell)


@dataclass(frozen=True, eq=False)
class Cells:
    values: Floats  # NaN where missing, or a word
    words: Flags
    two_faced: Flags  # read as grouped digits, with nothing in the cell to prove it
    like_ids: bool  # a whole number has leading zeros, or more digits than a float holds
    plain: bool  # no cell would look different after being read and written as a number


def read_cells(texts: Iterable[str], decimal: str, missing: frozenset[str]) -> Cells:
    cells = pc.utf8_trim_whitespace(pa.array(texts, pa.string()))
    nothing = pa.scalar(None, pa.string())
    cells = pc.if_else(pc.is_in(pc.utf8_lower(cells), pa.array(sorted(missing))), nothing, cells)
    like_ids = _anywhere(cells, r"^(0[0-9]+|-?[0-9]{16,})$")
    looks = like_ids, not (like_ids or _anywhere(cells, r"^(0[0-9]|\+)|E|[.,][0-9]+0$"))
    none = np.zeros(len(cells), bool)
    if decimal == ".":
        try:
            return Cells(_as_floats(cells), none, none, *looks)
        except pa.ArrowInvalid:
            pass
    numbers = pc.match_substring_regex(cells, _pattern(decimal))
    two_faced = pc.match_substring_regex(cells, rf"^[-+{_MINUS}]?[1-9][0-9]{{0,2}}[{OTHER_MARK[decimal]}][0-9]{{3}}$")
    plain = pc.replace_substring_regex(pc.if_else(numbers, cells, nothing), f"[+{OTHER_MARK[decimal]}{_SPACES}]", "")
    plain = pc.replace_substring(pc.replace_substring(plain, _MINUS, "-"), decimal, ".")
    return Cells(_as_floats(plain), _as_flags(pc.invert(numbers)), _as_flags(two_faced), *looks)


def _anywhere(cells: pa.Array, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(cells, pattern)).as_py())


def _as_floats(cells: pa.Array) -> Floats:
    values: Floats = pc.cast(cells, pa.float64()).to_numpy(zero_copy_only=False)
    return values


def _as_flags(flags: pa.Array) -> Flags:
    return np.asarray(flags.fill_null(False))
