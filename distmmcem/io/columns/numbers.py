"""Cells of text as numbers, limits such as <0.5, missing values or words."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distmmcem.common.arrays import Flags, Floats

_ALWAYS_MISSING = ("", "na", "n/a", "nan", "-nan", "null", "<na>", ".", "?", "1.#qnan", "-1.#qnan", "-1.#ind")
_SHEET_ERRORS = (
    "#n/a #na #div/0! #value! #ref! #name? #num! #null! #spill! #calc! #field! #error! #getting_data"
    " #nv #wert! #bezug! #zahl! #valeur! #nom? #nombre! #n/d #¡div/0! #¡valor! #¡ref! #¡num! #valor! #valore! #rif!"
    " #n/b #deel/0! #waarde! #verw! #getal!"
)
"""As spreadsheets write them into a text file, in English and the larger languages of western Europe."""
_SAMPLE = 1000
_MINUS = "\u2212"
_SPACES = " '\u2019\u00a0\u202f\u2009"  # that group digits
OTHER_MARK = {".": ",", ",": "."}
_SIGN = "^(?:[<>]=?|[\u2264\u2265])[ \u00a0\u202f]*"  # of a limit
_BELOW = "^[<\u2264]"


def missing_words(codes: Iterable[float | str]) -> frozenset[str]:
    return _with_usual_words(tuple(code.strip().lower() for code in codes if isinstance(code, str)))


@cache
def _with_usual_words(words: tuple[str, ...]) -> frozenset[str]:
    return frozenset([*_ALWAYS_MISSING, *_SHEET_ERRORS.split(), *words])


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
    if cell.isascii() and cell.isdigit():
        return ".,"
    return "." * bool(_matcher(".").match(cell)) + "," * bool(_matcher(",").match(cell))


def limit_in(cell: str) -> str:
    """The number in a cell such as <0.5, or "" if it is no such cell."""
    sign = re.match(_SIGN, cell)
    return cell[sign.end() :] if sign and marks_of(cell[sign.end() :]) else ""


def is_two_faced(cell: str) -> bool:
    """Such as 1,234: a number under either mark, but not the same one."""
    return len(marks_of(cell)) == 2 and ("," in cell or "." in cell)


@dataclass(frozen=True, eq=False)
class Cells:
    values: Floats  # NaN where missing, or a word
    words: Flags
    two_faced: Flags  # read as grouped digits, with nothing in the cell to prove it
    sides: np.ndarray  # -1 or 1 where the value is a limit that the true one lies below or above, else 0


def read_cells(texts: pa.Array, decimal: str, missing: frozenset[str]) -> Cells:
    cells = _blanked(texts, pc.is_in(texts, _spellings(missing)))
    if (values := _plain_floats(cells, decimal)) is not None:
        return _only_numbers(values)
    if len(cells) > _SAMPLE and len(cells[:_SAMPLE].unique()) < _SAMPLE / 4:  # then each is read once
        encoded = cells.dictionary_encode(null_encoding="encode")
        found, places = _read_untidy(encoded.dictionary, decimal, missing), encoded.indices.to_numpy()
        return Cells(found.values[places], found.words[places], found.two_faced[places], found.sides[places])
    return _read_untidy(cells, decimal, missing)


def _read_untidy(cells: pa.Array, decimal: str, missing: frozenset[str]) -> Cells:
    cells = pc.utf8_trim_whitespace(cells)
    cells = _blanked(cells, pc.is_in(pc.utf8_lower(cells), _spellings(missing)))
    if (values := _plain_floats(cells, decimal)) is not None:
        return _only_numbers(values)
    two_faced, sides = np.zeros(len(cells), bool), np.zeros(len(cells), np.int8)
    if (signed := _as_flags(pc.match_substring_regex(cells, _SIGN))).any():
        sides[signed] = np.where(_as_flags(pc.match_substring_regex(cells.filter(signed), _BELOW)), -1, 1)
        cells = pc.replace_substring_regex(cells, _SIGN, "", max_replacements=1)
    matches = pc.match_substring_regex(cells, _pattern(decimal))
    numbers, words, found = _as_flags(matches), _as_flags(pc.invert(matches)), cells.filter(matches)
    grouped = rf"^[-+{_MINUS}]?[1-9][0-9]{{0,2}}[{OTHER_MARK[decimal]}][0-9]{{3}}$"
    two_faced[numbers] = _as_flags(pc.match_substring_regex(found, grouped))
    found = pc.replace_substring_regex(found, f"[+{OTHER_MARK[decimal]}{_SPACES}]", "")
    values = np.full(len(cells), np.nan)
    values[numbers] = _as_floats(pc.replace_substring(pc.replace_substring(found, _MINUS, "-"), decimal, "."))
    return Cells(values, words, two_faced, sides * numbers)


def _only_numbers(values: Floats) -> Cells:
    words, two_faced = np.zeros((2, len(values)), bool)
    return Cells(values, words, two_faced, np.zeros(len(values), np.int8))


def like_ids(texts: pa.Array, values: Floats) -> bool:
    """Whether a whole number has leading zeros, or more digits than a float holds."""
    if not (is_whole := values == np.rint(values)).any():
        return False
    whole = pc.ascii_trim_whitespace(texts if is_whole.all() else texts.filter(is_whole))
    odd = pc.or_(pc.starts_with(whole, "0"), pc.greater(pc.binary_length(whole), 15))
    return _anywhere(whole.filter(odd), r"^(0[0-9]+|-?[0-9]{16,})$")


def are_plain(texts: pa.Array, values: Floats) -> bool:
    """Whether no number would look different after being read and written as one."""
    numbers = pc.utf8_trim_whitespace(texts.filter(~np.isnan(values)))
    return not _anywhere(numbers, r"^(0[0-9]|\+|-?[0-9]{16,}$)|E|[.,][0-9]+0$")


@cache
def _spellings(words: frozenset[str]) -> pa.Array:
    return pa.array(sorted({*words, *map(str.upper, words), "NaN"}))


def _blanked(cells: pa.Array, flags: pa.Array) -> pa.Array:
    return pc.if_else(flags, pa.scalar(None, pa.string()), cells) if flags.true_count else cells


def _plain_floats(cells: pa.Array, decimal: str) -> Floats | None:
    """If every cell is a number with no more than a sign, the decimal mark and an exponent."""
    if decimal == ",":
        if pc.match_substring(cells, ".").true_count:
            return None
        cells = pc.replace_substring(cells, ",", ".")
    try:
        _as_floats(cells[:100])  # Arrow words an error for every cell that it cannot read
        return _as_floats(cells)
    except pa.ArrowInvalid:
        return None


def _anywhere(cells: pa.Array, pattern: str) -> bool:
    return len(cells) > 0 and bool(pc.match_substring_regex(cells, pattern).true_count)


def _as_floats(cells: pa.Array) -> Floats:
    values: Floats = pc.cast(cells, pa.float64()).to_numpy(zero_copy_only=False)
    return values


def _as_flags(flags: pa.Array) -> Flags:
    return np.asarray(flags.fill_null(False))
