"""Stored numbers to floats, with NaN for everything that stands for "missing"."""

import base64
import math
import re
import struct
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from distmmcem.common.arrays import Cells, Flags, Source
from distmmcem.io.codes import EachColumn
from distmmcem.io.columns.kinds import Kind
from distmmcem.io.table.rows import Array

LIMITS = ("valid_range", "valid_min", "valid_max")
PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned", *LIMITS)
"""The attributes that say how values are stored, and do not hold for decoded ones."""

Attributes = Mapping[str, Source]
"""Of a variable in a user's file."""

_ANY_VALUE = (-math.inf, math.inf)


@dataclass(frozen=True)
class Decoding:
    """The CF conventions: codes and limits are compared in the stored type, and scale and offset come after that."""

    codes: tuple[float, ...] = ()
    scale: float = 1.0
    offset: float = 0.0
    unsigned: bool | None = None  # what integers mean, whatever their type says
    valid: tuple[float, float] = _ANY_VALUE
    column_codes: tuple[tuple[float, ...], ...] = ()  # more, for each place along the last axis

    @classmethod
    def of(cls, codes: Iterable[float | str], attributes: Attributes | None = None) -> "Decoding":
        """From the user's codes, of which only the numbers matter here, and a variable's attributes."""
        given = {name: _attribute_numbers(name, attributes or {}) for name in PACKING if name != "_Unsigned"}
        low, high = (*given["valid_min"], -math.inf)[0], (*given["valid_max"], math.inf)[0]
        if len(given["valid_range"]) == 2:
            low, high = given["valid_range"]
        return cls(
            (*(code for code in codes if not isinstance(code, str)), *given["_FillValue"], *given["missing_value"]),
            (*given["scale_factor"], 1.0)[0],
            (*given["add_offset"], 0.0)[0],
            {"true": True, "false": False}.get(str((attributes or {}).get("_Unsigned")).lower()),
            (low, high),
        )

    def with_codes(self, codes: EachColumn) -> "Decoding":
        """With the user's codes for each of the columns that it will be applied to."""
        numbers = tuple(tuple(code for code in own if not isinstance(code, str)) for own in codes)
        if len(set(numbers)) > 1:
            return replace(self, column_codes=numbers)
        return replace(self, codes=(*(numbers[0] if numbers else ()), *self.codes))

    @property
    def packed(self) -> bool:
        return (self.scale, self.offset) != (1, 0)

    def dtype(self, stored: np.dtype) -> np.dtype:
        """float32 stays as it is, to save memory. All arithmetic is in float64 in any case."""
        keeps = stored.kind == "f" and stored.itemsize <= 4 and not self.packed
        return np.dtype(np.float32 if keeps else np.float64)

    def meant(self, stored: np.dtype) -> np.dtype:
        """The stored type, with the sign that `_Unsigned` gives it."""
        if self.unsigned is None or stored.kind not in "iu":
            return stored
        return np.dtype(f"{'u' if self.unsigned else 'i'}{stored.itemsize}")

    def limits(self, stored: np.dtype) -> tuple[float, float]:
        """The valid range in the type that is meant. A limit may be written with either sign, as -1 or as 255."""
        meant = self.meant(stored)

        def as_meant(limit: float) -> float:
            if stored.kind == "f":
                with np.errstate(over="ignore"):
                    return float(stored.type(limit))
            if meant.kind != stored.kind and np.iinfo(stored).min <= limit <= np.iinfo(stored).max:
                return int(np.array(limit, stored).astype(meant))
            return limit

        return as_meant(self.valid[0]), as_meant(self.valid[1])

    def missing(self, stored: np.ndarray) -> Flags | np.bool_:
        """Where there is a code, with either sign, or a value outside the valid range."""
        missing: Flags | np.bool_ = np.False_
        meant = stored.astype(self.meant(stored.dtype), copy=False)
        for reading in [stored] if meant is stored else [stored, meant]:
            for code in self.codes:
                if not math.isnan(code):
                    missing = missing | _equals(reading, code)
            if self.column_codes:
                coded = np.zeros(stored.shape, bool)
                for column, codes in enumerate(self.column_codes):
                    for code in codes:
                        coded[..., column] |= _equals(reading[..., column], code)
                missing = missing | coded
        if self.valid != _ANY_VALUE:
            low, high = self.limits(stored.dtype)
            missing = missing | (meant < low) | (meant > high)
        return missing

    def __call__(self, block: Array, mask: Array | None = None) -> Cells:
        """Never changes `block`, and returns it itself if there is nothing to do."""
        missing: Flags | np.bool_ = np.ma.getmask(block)
        stored = np.asarray(np.ma.getdata(block))
        if mask is not None:
            missing = missing | np.ma.filled(mask, True)
        if stored.dtype == object:
            stored = np.where(pd.isna(stored) | missing, np.nan, stored).astype(np.float64)
        missing = missing | self.missing(stored)
        cells: Cells = stored.astype(self.meant(stored.dtype), copy=False).astype(self.dtype(stored.dtype), copy=False)
        if self.packed:
            cells = cells * self.scale + self.offset
        return np.where(missing, np.nan, cells) if np.any(missing) else cells


@dataclass(frozen=True)
class Verbatim(Decoding):
    """For text, which stays as it is: objects, with NaN for what is masked or is one of the `words`."""

    words: tuple[str, ...] = ()

    def dtype(self, stored: np.dtype) -> np.dtype:
        return np.dtype(object)

    def __call__(self, block: Array, mask: Array | None = None) -> np.ndarray:
        stored = np.asarray(np.ma.getdata(block))
        missing = np.ma.getmask(block) | (False if mask is None else np.ma.filled(mask, True))
        if stored.dtype.kind in "mM":
            stored, missing = stored.astype(str), missing | np.isnat(stored)
        objects = stored.astype(object)
        for word in self.words:
            missing = missing | (objects == word)
        return np.where(missing, np.nan, objects)


def is_verbatim(dtype: np.dtype) -> bool:
    return dtype.kind in "SUTOmM"


def require_numbers(dtype: np.dtype, what: str) -> None:
    if dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {what} is {dtype}. Pass real and imaginary columns.")
    if dtype.kind != "O" and (kind := kind_of(dtype)):
        raise ValueError(f"{what} holds {kind}, not numbers. Convert it to numbers, or leave it out.")


def kind_of(dtype: np.dtype, attributes: Attributes | None = None) -> Kind | None:
    """What a variable holds, if not real numbers."""
    if dtype.kind in "mM" or counts_time(attributes or {}):
        return Kind.DATES
    return None if dtype.kind in "biuf" else {"c": Kind.COMPLEX, "V": Kind.NESTED}.get(dtype.kind, Kind.TEXT)


def counts_time(attributes: Attributes) -> bool:
    """As "days since 2000-01-01" does, and "days since diagnosis" does not."""
    return bool(re.match(r"\s*\w+\s+since\s+[-+]?\d", str(attributes.get("units"))))


def require_mask(mask: Source, shape: tuple[int, ...]) -> None:
    if tuple(mask.shape) != tuple(shape):
        raise ValueError(
            f"The mask has shape {tuple(mask.shape)} but the data has shape {tuple(shape)}. "
            "Pass one flag for each cell, True where it is missing."
        )
    if mask.dtype != bool:
        raise ValueError(
            f"The mask has type {mask.dtype}. Pass booleans, True where a cell is missing, such as `mask != 0`."
        )


def _equals(stored: np.ndarray, code: float) -> Flags | np.bool_:
    if stored.dtype.kind != "f":
        return np.asarray(stored == code)
    with np.errstate(over="ignore"):
        rounded = stored.dtype.type(code)
    return stored == rounded if np.isinf(rounded) == np.isinf(code) else np.False_


def _attribute_numbers(name: str, attributes: Attributes) -> list[float]:
    if (given := attributes.get(name)) is None:
        return []
    values = given if isinstance(given, list) else np.ravel(given).tolist()
    try:
        return [_attribute_number(name, value) for value in values]
    except ValueError:
        if name in LIMITS:  # words, such as "0 to 100", are a remark
            return []
        raise


def _attribute_number(name: str, value: Source) -> float:
    if isinstance(value, int | float | np.integer):
        return int(value) if isinstance(value, np.integer) else value
    try:
        return float(value)
    except (TypeError, ValueError):
        pass
    try:  # how xarray writes a float's _FillValue in Zarr format 3
        return float(struct.unpack("<d", base64.b64decode(value, validate=True))[0])
    except (TypeError, ValueError, struct.error):
        raise ValueError(f"The attribute {name} is {value!r}, which is not a number. Correct it.") from None
