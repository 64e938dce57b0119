"""Stored numbers to floats, with NaN for everything that stands for "missing"."""

import base64
import struct
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from distmmcem.common.arrays import Cells, Flags, Source
from distmmcem.io.table import Array

PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")

Attributes = Mapping[str, Source]
"""Of a variable in a user's file."""


@dataclass(frozen=True)
class Decoding:
    """The CF conventions: codes are compared in the stored type, and scale and offset come after that."""

    codes: tuple[float, ...] = ()
    scale: float = 1.0
    offset: float = 0.0
    unsigned: bool = False

    @classmethod
    def of(cls, codes: Iterable[float | str], attributes: Attributes | None = None) -> "Decoding":
        """From the user's codes, of which only the numbers matter here, and a variable's attributes."""
        attributes = attributes or {}
        declared = [
            _attribute_number(name, value)
            for name in ("_FillValue", "missing_value")
            if attributes.get(name) is not None
            for value in np.ravel(attributes[name]).tolist()
        ]
        scale, offset = (
            _attribute_number(name, np.ravel(attributes.get(name, default)).tolist()[0])
            for name, default in (("scale_factor", 1.0), ("add_offset", 0.0))
        )
        numbers = [code for code in codes if not isinstance(code, str)]
        return cls((*numbers, *declared), scale, offset, str(attributes.get("_Unsigned")).lower() == "true")

    def dtype(self, stored: np.dtype) -> np.dtype:
        """float32 stays as it is, to save memory. All arithmetic is in float64 in any case."""
        keeps = stored.kind == "f" and stored.itemsize <= 4 and (self.scale, self.offset) == (1, 0)
        return np.dtype(np.float32 if keeps else np.float64)

    def __call__(self, block: Array, mask: Array | None = None) -> Cells:
        """Never changes `block`, and returns it itself if there is nothing to do."""
        missing: Flags | np.bool_ = np.ma.getmask(block)
        stored = np.asarray(np.ma.getdata(block))
        if mask is not None:
            missing = missing | np.ma.filled(mask, True)
        if stored.dtype == object:
            stored = np.where(pd.isna(stored) | missing, np.nan, stored).astype(np.float64)
        for code in self.codes:
            if not np.isnan(code):
                missing = missing | _equals(stored, code)
        if self.unsigned and stored.dtype.kind == "i":
            stored = stored.astype(f"u{stored.dtype.itemsize}")
        cells: Cells = stored.astype(self.dtype(stored.dtype), copy=False)
        if (self.scale, self.offset) != (1, 0):
            cells = cells * self.scale + self.offset
        return np.where(missing, np.nan, cells) if np.any(missing) else cells


def require_numbers(dtype: np.dtype, what: str) -> None:
    if dtype.kind == "c":
        raise ValueError(f"Complex data not supported: {what} is {dtype}. Pass real and imaginary columns.")
    if dtype.kind != "O" and (kind := kind_of(dtype)):
        raise ValueError(f"{what} holds {kind}, not numbers. Convert it to numbers, or leave it out.")


def kind_of(dtype: np.dtype, attributes: Attributes | None = None) -> str | None:
    """What a variable holds, if not real numbers."""
    if dtype.kind in "mM" or " since " in str((attributes or {}).get("units")):
        return "dates or times"
    return None if dtype.kind in "biuf" else "text" if dtype.kind in "SUTO" else f"values of type {dtype}"


def require_mask(mask: Array | xr.DataArray, shape: tuple[int, ...]) -> None:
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


def _attribute_number(name: str, value: Source) -> float:
    if isinstance(value, int | float):
        return value
    try:
        return float(value)
    except (TypeError, ValueError):
        pass
    try:  # how xarray writes a float's _FillValue in Zarr format 3
        return float(struct.unpack("<d", base64.b64decode(value, validate=True))[0])
    except (TypeError, ValueError, struct.error):
        raise ValueError(f"The attribute {name} is {value!r}, which is not a number. Correct it.") from None
