"""Zarr arrays and groups, formats 2 and 3, read without xarray's guesses."""

import os
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import dask.array as da
import numpy as np
import xarray as xr
import zarr
from zarr.storage import LocalStore

from distmmcem.common.arrays import Json, Source
from distmmcem.io.options import ReadOptions, choose_numeric
from distmmcem.io.read.arrays import as_array, decode, with_chunks
from distmmcem.io.read.decoding import Decoding, kind_of, require_mask, require_numbers
from distmmcem.io.read.layouts import GridLayout
from distmmcem.io.read.variables import (
    choose_variables,
    feature_axis,
    holds_flags,
    require_same_shape,
    with_fitted_mask,
)
from distmmcem.io.read.zarr_rows import StoredColumns, ZarrArray, ZarrRows
from distmmcem.io.table import RowSource, Table
from distmmcem.io.write.paths import MARK

Node = ZarrArray | zarr.Group
Opened = TypeVar("Opened", ZarrArray, zarr.Group)


def open_store(location: str, options: ReadOptions) -> Node:
    """Open read-only, ignoring consolidated metadata, which hides rows that were appended later."""
    storage = dict(options.storage_options) if options.storage_options else None
    try:
        node = zarr.open(location, mode="r", storage_options=storage)
        if isinstance(node, zarr.Group):
            node = zarr.open_group(node.store_path, mode="r", use_consolidated=False)
    except (FileNotFoundError, zarr.errors.NodeNotFoundError):
        raise FileNotFoundError(f"There is no Zarr store at {location}. Check the path.") from None
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"The metadata of {location} cannot be read ({error}). Restore the store.") from error
    return node


def read_zarr(node: Node, options: ReadOptions) -> Table:
    if isinstance(node, zarr.Array):
        options.refuse("a single Zarr array", "variable")
        if isinstance(options.mask, str):
            raise ValueError(f"mask={options.mask!r} is a name, but this is one array. Pass the group that has both.")
        return _read_variable(None, _reopened(node), {}, options.mask, options)

    node = _reopened(node)
    arrays = _arrays(node, options)
    options = with_fitted_mask(arrays, options)
    coordinates = {name for name, array in arrays.items() if _dims(array) == [name]}
    for attributes in (node.attrs, *(array.attrs for array in arrays.values())):
        coordinates.update(str(attributes.get("coordinates", "")).split())
    chosen = choose_variables({name: arrays[name] for name in arrays if name not in coordinates}, options)
    mask = arrays[options.mask] if isinstance(options.mask, str) else options.mask
    if isinstance(chosen, str):
        if options.feature_dim is None and arrays[chosen].ndim > 2 and MARK.items() <= dict(node.attrs).items():
            options = replace(options, feature_dim=-1)  # as this package writes grids
        return _read_variable(None if "/" in chosen else node, arrays[chosen], arrays, mask, options)

    options.refuse("one variable for each column", "feature_dim")
    kinds = [kind_of(arrays[name].dtype, arrays[name].attrs) for name in chosen]
    positions, names, left_out = choose_numeric(chosen, kinds, options, [holds_flags(arrays[name]) for name in chosen])
    columns = {chosen[position]: arrays[chosen[position]] for position in positions}
    require_same_shape(columns)
    if len({tuple(_dims(array)) for array in columns.values()}) > 1:
        raise ValueError(f"The variables {list(columns)} have different dimensions. Choose others with columns=.")
    parts = [StoredColumns(array, None, [0], _decoding(array, options)) for array in columns.values()]
    shape = (*parts[0].grid, len(chosen))
    layout = _layout(node, parts[0])
    return Table(_masked(parts, mask, shape, len(shape) - 1, positions), names, layout, left_out=left_out)


def _read_variable(
    group: zarr.Group | None, array: ZarrArray, siblings: dict[str, ZarrArray], mask: Source, options: ReadOptions
) -> Table:
    dims = _dims(array)
    axis = feature_axis(dims, options)
    labels: Sequence[Hashable] = [array.basename or 0]
    if axis is not None:
        coordinate = siblings.get(str(dims[axis]))
        named = coordinate is not None and coordinate.shape == (array.shape[axis],)
        labels = np.asarray(coordinate[:]).tolist() if coordinate is not None and named else range(array.shape[axis])
    positions, names = options.choose(labels)
    if isinstance(mask, zarr.Array) and _dims(mask) != dims and set(_dims(mask)) == set(dims):
        raise ValueError(f"The mask has dimensions {_dims(mask)} but the data has {dims}. Store them in one order.")
    part = StoredColumns(array, axis, positions, _decoding(array, options))
    return Table(_masked([part], mask, array.shape, axis, positions), names, _layout(group, part))


def _layout(group: zarr.Group | None, part: StoredColumns) -> GridLayout:
    dims = _dims(part.array)
    rows = [dim for axis, dim in enumerate(dims) if axis != part.axis]
    names = tuple(dim if isinstance(dim, str) else "row" if len(rows) == 1 else f"dim_{dim}" for dim in rows)
    if group is None:
        return GridLayout(part.grid, names)
    if not all(isinstance(dim, str) for dim in dims):  # xarray cannot open it
        alike = {name: array for name, array in sorted(group.arrays()) if array.shape == part.grid}
        return GridLayout(part.grid, names, open_dataset=partial(_as_dataset, alike, names))
    nameless = [name for name, array in group.arrays() if not all(isinstance(dim, str) for dim in _dims(array))]
    options: Json = {
        "mask_and_scale": False,
        "decode_timedelta": False,
        "create_default_indexes": False,
        "chunks": None,
    }
    open_dataset = partial(
        xr.open_zarr, group.store, group.path or None, consolidated=False, drop_variables=nameless, **options
    )
    if part.axis is None:
        return GridLayout(part.grid, names, open_dataset=open_dataset)
    return GridLayout(part.grid, names, part.array.basename, str(dims[part.axis]), open_dataset)


def _as_dataset(arrays: dict[str, ZarrArray], dims: tuple[str, ...]) -> xr.Dataset:
    lazy = {name: da.from_array(array, array.chunks, name=False) for name, array in arrays.items()}
    return xr.Dataset({name: (dims, lazy[name], dict(array.attrs)) for name, array in arrays.items()})


def _masked(
    parts: list[StoredColumns], mask: Source, shape: tuple[int, ...], axis: int | None, positions: list[int]
) -> RowSource:
    if mask is None:
        return ZarrRows(parts)
    if isinstance(mask, zarr.Array):
        stand_in = np.broadcast_to(np.zeros((), bool if holds_flags(mask) else mask.dtype), mask.shape)
        require_mask(stand_in, shape)
        return ZarrRows(parts, StoredColumns(_reopened(mask), axis, positions))
    flags: Source = as_array(mask)
    require_mask(flags, shape)
    flags = flags[:, None] if axis is None else np.moveaxis(flags, axis, -1)[..., positions]
    rows = ZarrRows(parts)
    return decode(Decoding(), with_chunks(rows, ("auto", -1)), flags.reshape(rows.shape))


def _decoding(array: ZarrArray, options: ReadOptions) -> Decoding:
    """A fill value other than 0 means missing, in both formats. 0 is Zarr's default and is a real value."""
    require_numbers(array.dtype, f"The variable {array.basename!r}" if array.basename else "The Zarr array")
    fill = [array.fill_value.item()] if array.dtype.kind in "iuf" and array.fill_value else []
    return Decoding.of([*options.missing_values, *fill], dict(array.attrs))


def _dims(array: ZarrArray) -> list[Hashable]:
    names: Source = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    return [axis if name is None else name for axis, name in enumerate(names or [None] * array.ndim)]


def _arrays(group: zarr.Group, options: ReadOptions) -> dict[str, ZarrArray]:
    """The group's arrays, in a fixed order, and those that the options name inside its subgroups."""
    arrays: dict[str, ZarrArray] = dict(sorted(group.arrays()))
    for name in (options.variable, options.mask):
        if isinstance(name, str) and name not in arrays and isinstance(found := group.get(name), zarr.Array):
            arrays[name] = found
    return arrays


def _reopened(node: Opened) -> Opened:
    """The node with fresh metadata and, if it is on disk, an absolute path: workers have other directories."""
    store = node.store
    if isinstance(store, LocalStore):
        store = LocalStore(os.path.abspath(store.root), read_only=True)
    version = node.metadata.zarr_format
    if isinstance(node, zarr.Group):
        return zarr.open_group(store, path=node.path, mode="r", zarr_format=version, use_consolidated=False)
    return zarr.open_array(store, path=node.path, mode="r", zarr_format=version)
