"""An output as a NetCDF-4 file, by the CF conventions."""

import errno
import json
import re
from pathlib import Path

import numpy as np

from distmmcem.common.arrays import Json, Source
from distmmcem.errors import needs_extra
from distmmcem.io.marks import MARK, UNFINISHED
from distmmcem.io.write.results import Output, Result, Span
from distmmcem.io.write.stores import Chunks, write_store


def library() -> Source:
    with needs_extra("netcdf", "Writing NetCDF"):
        import netCDF4
    return netCDF4


def write_netcdf(path: Path, output: Output, span: Span) -> None:
    try:
        with library().Dataset(path, "w") as file:
            write_store(_File(file), output, span)
    except RuntimeError as error:  # the library's word for any fault of the disk
        if not str(error).startswith("NetCDF:"):
            raise
        raise OSError(errno.EIO, str(error)) from None


class _File:
    holes_in_integers = keeps_order = True

    def __init__(self, file: Source) -> None:
        self.file = file

    def legal(self, name: str) -> str:
        name = re.sub(r"[/\s\x00-\x1f\x7f]", "_", name).encode()[:200].decode(errors="ignore")
        return name if re.match(r"\w", name) else f"_{name}"

    def chunks_of(self, name: str) -> dict[str, int]:
        return {}

    def create(self, name: str, chunks: Chunks, dtype: np.dtype, result: Result | None) -> None:
        for dim, (size, _) in chunks.items():
            if dim not in self.file.dimensions:
                self.file.createDimension(dim, size)
        dims = tuple(chunks)
        kind = {"O": str, "b": np.int8}.get(dtype.kind, np.float32 if dtype == np.float16 else dtype.newbyteorder("="))
        packing = {"zlib": True, "complevel": 1, "fletcher32": True, "chunksizes": [chunks[dim][1] for dim in dims]}
        variable = self.file.createVariable(
            name,
            kind,
            dims,
            fill_value=np.nan if dtype.kind == "f" and dims != (name,) else None,  # CF allows none on a coordinate
            **packing if dims and kind is not str else {},
        )
        variable.set_auto_maskandscale(False)
        variable.setncattr(UNFINISHED, 1)
        if dtype.kind == "b":
            variable.setncattr("dtype", "bool")  # as xarray marks them

    def write(self, name: str, slab: dict[str, slice], values: np.ndarray) -> None:
        self.file.variables[name][tuple(slab.values()) or ...] = (
            values.astype(np.int8) if values.dtype == bool else values
        )

    def describe(self, name: str, attributes: Json) -> None:
        """Names with a leading underscore are the library's own."""
        plain = {self.legal(key): _as_attribute(value) for key, value in attributes.items() if key[:1] != "_"}
        self.file.variables[name].setncatts(plain)

    def finish(self, results: list[str], coordinates: list[str]) -> None:
        variables = self.file.variables
        for result in map(variables.get, results):
            own = [name for name in coordinates if {*variables[name].dimensions} <= {*result.dimensions}]
            if auxiliary := [name for name in own if variables[name].dimensions != (name,)]:
                result.setncattr("coordinates", " ".join(auxiliary))
        for variable in variables.values():
            variable.delncattr(UNFINISHED)
        self.file.setncatts(MARK)


def _as_attribute(value: Source) -> Source:
    """NetCDF has text and vectors of numbers. Whatever else Zarr allows becomes JSON."""
    items = value if isinstance(value, list) else [value]
    if all(isinstance(item, str) for item in items) or all(type(item) in (int, float) for item in items):
        return value if items else ""
    return value if isinstance(value, np.ndarray | np.generic) else json.dumps(value)
