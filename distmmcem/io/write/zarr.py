"""An output as a Zarr group that xarray opens with no options."""

import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
import zarr

from distmmcem.common.arrays import Json
from distmmcem.io.grids import slab_shape, slabs_of_rows
from distmmcem.io.read.layouts import GridLayout
from distmmcem.io.read.zarr_rows import ZarrArray
from distmmcem.io.write.paths import MARK
from distmmcem.io.write.results import Output, free_name, require_flat

_CHUNK_CELLS = 2**20


def write_zarr(path: Path, output: Output) -> None:
    source = output.table.layout
    layout = source if isinstance(source, GridLayout) else GridLayout((output.table.shape[0],), ("row",))
    taken = [each for result in output.results for each in (result.name, result.dim) if each]
    names: dict[str, str] = {}
    for name in output.carried:
        names[name] = free_name(re.sub(r"[/\\\s]|^[._]+$|^__|^zarr\.json$|^$", "_", name), [*taken, *names.values()])

    # A grid's own coordinates keep their dimensions. A flat file's columns arrive with the batches.
    coords: dict[str, np.ndarray | xr.Variable] = {
        result.dim: result.coordinate for result in output.results if result.dim and result.coordinate is not None
    }
    if layout is source:
        coords |= {names[name]: layout.along_rows(name) for name in output.carried}
        output = replace(output, carried=[])
    with warnings.catch_warnings():
        # xarray wants consolidated metadata and fixed-width text, which format 3 does not yet specify.
        warnings.filterwarnings("ignore", "Consolidated metadata|The data type")
        xr.Dataset(coords=xr.Coordinates(coords, indexes={})).to_zarr(
            path, consolidated=False, zarr_format=3, compute=False
        ).compute(scheduler="threads")
        group = zarr.open_group(path, mode="r+")
        _write_batches(group, layout, output, names)
        group.attrs.update({**MARK, "coordinates": " ".join(names.values())} if names else MARK)
        zarr.consolidate_metadata(path)


def _write_batches(group: zarr.Group, layout: GridLayout, output: Output, names: dict[str, str]) -> None:
    widest = max(len(result.columns) or 1 for result in output.results)
    row_chunks = slab_shape((*layout.grid, widest), _CHUNK_CELLS)[:-1]
    details = {result.name: (result.dim, result.attributes) for result in output.results}
    arrays: dict[str, ZarrArray] = {}
    start = 0
    for carried, batch in output.with_carried():
        require_flat(carried)
        for name, column in carried.items():
            batch[names[str(name)]], attributes = _storable(column)
            details[names[str(name)]] = (None, attributes)
        for name, values in batch.items():
            if name not in arrays:
                dim, attributes = details[name]
                arrays[name] = group.create_array(
                    name,
                    shape=(*layout.grid, *values.shape[1:]),
                    chunks=(*row_chunks, *values.shape[1:]),
                    dtype=str if values.dtype == object else values.dtype,
                    fill_value=np.nan if values.dtype.kind == "f" else None,
                    dimension_names=[*layout.dims, *([dim] if dim else [])],
                    attributes=attributes,
                )
            elif details[name][1].keys() - arrays[name].attrs.keys():
                arrays[name].attrs.update(details[name][1])
            _write_rows(arrays[name], layout.grid, start, values)
        start += len(carried)


def _write_rows(array: ZarrArray, grid: tuple[int, ...], start: int, values: np.ndarray) -> None:
    for slab in slabs_of_rows(start, start + len(values), grid):
        shape = [len(range(size)[part]) for size, part in zip(grid, slab, strict=True)]
        n_rows = int(np.prod(shape))
        array[slab] = values[:n_rows].reshape(*shape, *values.shape[1:])
        values = values[n_rows:]


def _storable(column: pd.Series) -> tuple[np.ndarray, Json]:
    """The values in a type that does not depend on the batch, and the attributes that explain them."""
    if column.dtype.kind == "M":
        times = pd.to_datetime(column, utc=True).dt.tz_localize(None).to_numpy("datetime64[us]")
        return times.view(np.int64), {"units": "microseconds since 1970-01-01", "calendar": "proleptic_gregorian"}
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return column.to_numpy(), {}
    if column.dtype.kind == "f":
        return column.to_numpy(np.float64, na_value=np.nan), {}
    if column.dtype.kind == "i" or (
        column.dtype.kind == "u" and "64" not in str(column.dtype)
    ):  # xarray reads it as floats once it has a missing_value
        lowest = int(np.iinfo(np.int64).min)
        return column.astype("Int64").to_numpy(np.int64, na_value=lowest), {
            "missing_value": lowest
        } if column.hasnans else {}
    return column.astype("string").to_numpy(object, na_value=""), {}
