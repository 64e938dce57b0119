"""The variables of a Zarr group, a NetCDF file or an xarray Dataset, as the CF conventions mean them."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from posixpath import basename, dirname, join
from typing import TYPE_CHECKING

import numpy as np

from distmmcem.common.arrays import Source, is_a
from distmmcem.errors import DataWarning, warn
from distmmcem.io.columns.decoding import (
    LIMITS,
    PACKING,
    Attributes,
    Decoding,
    Verbatim,
    kind_of,
    require_numbers,
)
from distmmcem.io.columns.kinds import Kind
from distmmcem.io.formats.cf.times import date_names
from distmmcem.io.marks import COLUMN, MARK, UNFINISHED
from distmmcem.io.options import Renamed
from distmmcem.io.table.values import text_of

if TYPE_CHECKING:
    import xarray as xr

REFERENCES = (
    *("coordinates", "bounds", "climatology", "grid_mapping", "cell_measures", "formula_terms", "ancillary_variables"),
    *("geometry", "node_coordinates", "node_count", "part_node_count", "interior_ring", "nodes"),
    *("mesh", "location_index_set", "coordinate_interpolation", "tie_point_mapping", "interpolation_parameters"),
    *("quantization", "aggregated_data"),
)
"""The attributes by which a variable names others that describe it (CF, appendix A)."""

_OWN_ROLES = {"cf_role", "sample_dimension", "instance_dimension", "compress", "grid_mapping_name"}

# What the NetCDF library leaves in cells that were never written. For bytes, every value is taken as real.
_DEFAULT_FILLS = {
    **dict.fromkeys(("f4", "f8"), 9.969209968386869e36),
    **{"i2": 1 - 2**15, "i4": 1 - 2**31, "i8": 2 - 2**63, "u2": 2**16 - 1, "u4": 2**32 - 1, "u8": 2**64 - 2},
}


@dataclass(frozen=True, eq=False)
class Variable:
    name: str
    dims: tuple[Hashable, ...]  # an axis without a name has its number
    array: Source  # a Zarr array or an xarray Variable, not yet read
    attrs: Attributes = field(default_factory=dict)
    unwritten: tuple[float, ...] = ()  # what a cell holds that was never written

    @classmethod
    def of_xarray(cls, name: Hashable, variable: "xr.Variable") -> "Variable":
        encoding, stored = variable.encoding, _stored_type(variable)
        from_netcdf = "original_shape" in encoding and "_FillValue" not in {*encoding, *variable.attrs}
        fill = _DEFAULT_FILLS.get(stored.str[1:]) if from_netcdf else None
        return cls(str(name), variable.dims, variable, variable.attrs, () if fill is None else (fill,))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.array.shape)

    @property
    def sizes(self) -> dict[Hashable, int]:
        return dict(zip(self.dims, self.shape, strict=True))

    @property
    def dtype(self) -> np.dtype:
        dtype: np.dtype = self.array.dtype
        return dtype

    @property
    def kind(self) -> Kind | None:
        """What it holds, if not real numbers."""
        return kind_of(self.dtype, self.attrs)

    @property
    def holds_flags(self) -> bool:
        """xarray stores booleans as int8, with an attribute that says so."""
        return bool(self.dtype == bool or self.attrs.get("dtype") == "bool")

    @property
    def description(self) -> Attributes:
        """The attributes that still hold for decoded values."""
        storage = (*PACKING, "_ARRAY_DIMENSIONS", "_Encoding", *["dtype"] * self.holds_flags)
        return {key: value for key, value in self.attrs.items() if key not in storage}

    def referred(self, attributes: Iterable[str] = REFERENCES) -> Iterator[str]:
        """The names in those attributes. A word with a colon is a role, except in a grid mapping."""
        for attribute in attributes:
            if isinstance(text := self.attrs.get(attribute), str):
                words = text.replace(" :", ":").replace(":", ": ").split()
                names = (word for word in words if attribute == "grid_mapping" or not word.endswith(":"))
                yield from (basename(name.rstrip(":")) for name in names)

    def decoding(self, codes: Iterable[float | str] = ()) -> Decoding:
        require_numbers(self.dtype, f"The variable {self.name!r}" if self.name else "The data")
        return replace(self._declared, codes=(*Decoding.of(codes).codes, *self._declared.codes))

    def verbatim(self) -> Verbatim:
        declared = (self.attrs.get(name) for name in ("_FillValue", "missing_value"))
        return Verbatim(words=tuple(word for word in declared if isinstance(word, str)))

    def read(self, slab: Mapping[Hashable, slice | int]) -> np.ma.MaskedArray:
        """A slice or a position for some dimensions. Integers that are not packed stay integers."""
        stored = np.asarray(self.array[tuple(slab.get(dim, slice(None)) for dim in self.dims)])
        if self.holds_flags or stored.dtype.kind not in "iuf":
            return np.ma.array(stored.astype(bool) if self.holds_flags else stored)
        decoding = self._declared
        if decoding.packed or stored.dtype.kind == "f":
            return np.ma.array(decoding(stored))
        return np.ma.array(stored.astype(decoding.meant(stored.dtype).newbyteorder("=")), mask=decoding.missing(stored))

    @cached_property
    def _declared(self) -> Decoding:
        """What is still to be done. xarray moves the attributes that it has applied to the encoding."""
        applied = {key: value for key, value in getattr(self.array, "encoding", {}).items() if key in PACKING}
        stored = _stored_type(self.array) if applied else self.dtype
        whole = self._with_sound_limits(Decoding.of(self.unwritten, {**applied, **self.attrs}), stored)
        if not applied or stored.kind not in "iuf":
            return whole

        def as_xarray_has_it(values: Sequence[float]) -> list[float]:
            with np.errstate(over="ignore"):
                numbers = np.array(values, self.dtype if self.dtype.kind == "f" else object)
                numbers *= np.ravel(applied.get("scale_factor", 1))[0]
                numbers += np.ravel(applied.get("add_offset", 0))[0]
            return list(numbers.tolist())

        low, high = sorted(as_xarray_has_it(whole.limits(stored)))
        unwritten = np.array(self.unwritten, stored).astype(whole.meant(stored)).tolist()
        return replace(Decoding.of(as_xarray_has_it(unwritten), self.attrs), valid=(low, high))

    def _with_sound_limits(self, decoding: Decoding, stored: np.dtype) -> Decoding:
        limits = [limit for limit in decoding.valid if abs(limit) != np.inf]
        if not limits:
            return decoding
        stated = f"{self.name!r} has the valid range {decoding.valid[0]:g} to {decoding.valid[1]:g}"
        if decoding.packed and stored.kind in "iu" and any(isinstance(limit, float) for limit in limits):
            if any(limit != round(limit) for limit in limits):
                warn(f"{stated}, which its packed integers cannot hold. The range is not used.", DataWarning)
                return replace(decoding, valid=Decoding().valid)
            warn(
                f"{stated}, which is compared with its packed integers, as the CF conventions say. If it is meant "
                "for the unpacked values, correct or delete that attribute.",
                DataWarning,
            )
        elif is_a(self.array, "xarray", "Variable") and not {*self.array.encoding, *self.attrs} & _SIGNS_OF_A_FILE:
            warn(
                f"{stated}, and values outside it are missing. If the values have been changed since that attribute "
                "was set, drop it with .drop_attrs().",
                DataWarning,
            )
        low, high = decoding.valid
        if stored == np.int8 and decoding.unsigned is None and low >= 0 and 127 < high < 256:
            return replace(decoding, unsigned=True)  # how NetCDF marked unsigned bytes before it had _Unsigned
        return decoding


_SIGNS_OF_A_FILE = {"dtype", *PACKING} - {*LIMITS}  # xarray's arithmetic keeps the limits, and drops the encoding


@dataclass(frozen=True, eq=False)
class Contents:
    data: Mapping[str, Variable]
    coordinates: Mapping[str, Variable] = field(default_factory=dict)
    attrs: Attributes = field(default_factory=dict)

    def __post_init__(self) -> None:
        if unfinished := [name for name, each in self.data.items() if UNFINISHED in each.attrs]:
            raise ValueError(
                f"The writing of {unfinished[0] or 'this array'!r} was cut short or is still under way, so rows are "
                "lacking. Run the command that wrote it again, or wait for it to end."
            )

    @classmethod
    def of_xarray(cls, dataset: "xr.Dataset") -> "Contents":
        data, coordinates = (
            {str(name): Variable.of_xarray(name, each.variable) for name, each in part.items()}
            for part in (dataset.data_vars, dataset.coords)
        )
        return cls(data, coordinates, dataset.attrs)

    @cached_property
    def variables(self) -> dict[str, Variable]:
        return {**self.coordinates, **self.data}

    @property
    def is_ours(self) -> bool:
        return all(str(self.attrs.get(key)) == value for key, value in MARK.items())

    @property
    def measured(self) -> dict[str, Variable]:
        """The data, less scalars and what only describes other variables: bounds, areas, quality flags and so on."""
        named = {name for key, each in self.variables.items() for name in each.referred() if name != basename(key)}
        arrays = {name: each for name, each in self.data.items() if each.dims}
        return {
            name: each
            for name, each in arrays.items()
            if each.holds_flags or not (basename(name) in named or _OWN_ROLES & {*each.attrs})
        } or arrays

    def coordinate(self, variable: Variable, dim: Hashable) -> Variable | None:
        found = self.variables.get(str(dim))
        return found if found is not None and found.shape == (variable.sizes[dim],) else None

    def labels(self, variable: Variable, dim: Hashable) -> Sequence[Hashable]:
        """Of the places along a dimension: its coordinate, or else 0, 1, 2..."""
        if (coordinate := self.coordinate(variable, dim)) is None:
            return range(variable.sizes[dim])
        return date_names(coordinate.array, coordinate.attrs) or list(np.asarray(coordinate.array[:]).tolist())

    def title(self, name: str) -> str:
        """Of the column that a variable is."""
        own = self.data[name].attrs.get(COLUMN)
        return name if own is None else Renamed.of(join(dirname(name), str(own)), name)


def as_text(values: np.ndarray) -> np.ndarray:
    """Python's strings, from any kind of text."""
    return np.array(list(map(text_of, values.ravel().tolist())), object).reshape(values.shape)


def _stored_type(variable: "xr.Variable") -> np.dtype:
    stored = variable.encoding.get("dtype", variable.dtype)
    return np.dtype(stored if variable.dtype.kind in "iuf" else object).newbyteorder("=")
