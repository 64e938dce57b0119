"""Zarr arrays and groups, formats 2 and 3, read without xarray's guesses."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from posixpath import basename, dirname, join

import numpy as np
import zarr
from zarr.storage import FsspecStore, LocalStore

from distmmcem.common.arrays import Source
from distmmcem.errors import DataWarning, warn
from distmmcem.io.columns.decoding import Decoding, Verbatim, require_mask
from distmmcem.io.formats.arrays import as_array, decode
from distmmcem.io.formats.cf.choice import Choice, choose, of_one
from distmmcem.io.formats.cf.groups import gather
from distmmcem.io.formats.cf.layout import GridLayout
from distmmcem.io.formats.cf.reader import table_of_choice
from distmmcem.io.formats.cf.variables import Contents, Variable
from distmmcem.io.formats.zarr.rows import StoredColumns, ZarrArray, ZarrRows, attempt, name_of_array
from distmmcem.io.formats.zarr.stores import Node, count_absent_chunks, open_store, reopened, through_filters
from distmmcem.io.marks import ORDER
from distmmcem.io.options import ReadOptions
from distmmcem.io.places.place import Place
from distmmcem.io.table.rows import RowSource, in_blocks, some_columns
from distmmcem.io.table.table import Table


def read(place: Place, options: ReadOptions) -> Table:
    options.refuse_text_options("Zarr")
    return read_zarr(open_store(place), options)


def read_zarr(node: Node, options: ReadOptions) -> Table:
    if isinstance(node, zarr.Array):
        options.refuse("a single Zarr array", "variable")
        if isinstance(options.mask, str):
            raise ValueError(f"mask={options.mask!r} is a name, but this is one array. Pass the group that has both.")
        variable = _variable(node.basename or "", reopened(node))
        choice = of_one(_with_coordinates_above(Contents({"": variable}), variable.array, options), "", options)
    else:
        top = reopened(node)
        contents, options = gather(cache(partial(_look, top, options)), partial(_groups_in, top), options)
        if not contents.data and not _members(top):
            raise ValueError(
                f"{name_of_array(top)} is empty, or cannot be listed and has no consolidated metadata. Name what to "
                "read with variable= or columns=."
            )
        choice = choose(_with_coordinates_above(contents, top, options), options)
    return table_of_choice(choice, options, _cells, _layout)


def _layout(choice: Choice) -> GridLayout:
    """Once the columns are chosen. A chunk that is not stored reads as the fill value, with no error."""
    for part in choice.parts:
        array = part.variable.array
        is_whole = choice.contents.is_ours and "crc32c" in str(array.metadata.to_dict())  # as we write all such
        is_doubtful = array.fill_value is None or (array.dtype.kind == "f" and array.fill_value == 0)
        if is_whole or (
            is_doubtful
            and array.dtype.kind in "iuf"
            and not part.decoding.missing(np.zeros((1, len(part.columns)), array.dtype)).all()
        ):
            n_absent, n_chunks = count_absent_chunks(array)
            lack = f"{name_of_array(array)} lacks {n_absent:,} of its {n_chunks:,} chunks"
            if n_absent and is_whole:
                raise OSError(f"{lack}. Copy or write it again; or if you changed it, delete its attribute created_by.")
            if n_absent:
                warn(
                    f"{lack}, which are read as zeros. Zarr does not store a chunk of zeros, but if these were never "
                    "written, complete the store or set missing_values=0.",
                    DataWarning,
                )
    return GridLayout(choice)


def _cells(choice: Choice) -> RowSource:
    parts = []
    for part in choice.parts:
        variable, positions = part.variable, part.positions
        if list(choice.rows_of(variable)) != list(choice.rows_of(choice.first)):
            raise ValueError(
                f"{choice.first.name!r} has dimensions {choice.first.dims} but {variable.name!r} has {variable.dims}. "
                "Store them in one order, or open the store with xarray."
            )
        axis = None if positions is None else variable.dims.index(choice.feature_dim)
        parts.append(StoredColumns(variable.array, axis, positions or [0], part.decoding))
    return some_columns(ZarrRows(parts) if choice.mask is None else _masked(parts, choice), choice.order)


def _masked(parts: list[StoredColumns], choice: Choice) -> RowSource:
    mask = _variable("", reopened(choice.mask)) if isinstance(choice.mask, zarr.Array) else choice.mask
    flags: Source = mask.array if isinstance(mask, Variable) else as_array(mask)
    is_boolean = isinstance(mask, Variable) and mask.holds_flags
    stand_in = np.broadcast_to(np.zeros((), bool if is_boolean else flags.dtype), flags.shape)
    masks: list[StoredColumns | None] = []
    for column, (part, (variable, *_)) in enumerate(zip(parts, choice.parts, strict=True)):
        if choice.among is not None:
            require_mask(stand_in, (*part.grid, choice.among[1]))
            masks.append(StoredColumns(flags, len(part.grid), [choice.among[0][column]]))
        elif part.axis is None and not choice.alone:  # a column beside the variables that the mask is for
            masks.append(None)
        else:
            if isinstance(mask, Variable) and mask.dims != variable.dims and set(mask.dims) == set(variable.dims):
                raise ValueError(
                    f"The mask has dimensions {mask.dims} but the data has {variable.dims}. Store them in one order."
                )
            require_mask(stand_in, variable.shape)
            masks.append(StoredColumns(flags, part.axis, part.positions))
    if isinstance(mask, Variable):
        return ZarrRows(parts, masks)
    rows = ZarrRows(parts)
    pieces = [np.zeros((rows.shape[0], 1), bool) if each is None else _as_rows(flags, each) for each in masks]
    return decode(Verbatim() if rows.dtype == object else Decoding(), in_blocks(rows), np.concatenate(pieces, axis=1))


def _as_rows(flags: Source, like: StoredColumns) -> Source:
    columns = flags[..., None] if like.axis is None else np.moveaxis(flags, like.axis, -1)[..., like.positions]
    return columns.reshape(-1, len(like.positions))


def _variable(name: str, array: ZarrArray) -> Variable:
    """A fill value other than 0 means missing, in both formats. 0 is Zarr's default and is a real value."""
    names: Source = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    dims = tuple(axis if each is None else each for axis, each in enumerate(names or [None] * array.ndim))
    fill = (array.fill_value.item(),) if array.dtype.kind in "iuf" and array.fill_value else ()
    declared = Decoding.of(
        (), {key: array.attrs.get(key) for key in ("_FillValue", "missing_value")} if array.dtype.kind == "f" else {}
    )
    return Variable(name, dims, array, dict(array.attrs), (*fill, *through_filters(array, [*fill, *declared.codes])))


def _look(top: zarr.Group, options: ReadOptions, path: str) -> Contents | None:
    group = _member(top, path) if path else top
    if not isinstance(group, zarr.Group):
        return None
    found = {name: _variable(name, each) for name, each in _members(group).items() if isinstance(each, zarr.Array)}
    if isinstance(group.store, FsspecStore):  # it may give no listing, and yet have what is asked for by name
        named = [options.variable, options.mask, *options.fitted.values(), *([] if found else options.columns or ())]
        wanted = [basename(name) for name in named if isinstance(name, str)]
        wanted += str(group.attrs.get("coordinates", "")).split()
        wanted += [name for each in found.values() for name in _describing(each)]
        for name in wanted:
            if name not in found and isinstance(array := _member(group, name), zarr.Array):
                found[name] = _variable(name, array)
                wanted += [each for each in _describing(found[name]) if each not in wanted]
    coordinates = {name for name, each in found.items() if each.dims == (name,)}
    coordinates.update(str(group.attrs.get("coordinates", "")).split())
    coordinates.update(name for each in found.values() for name in each.referred(["coordinates"]))
    attributes = dict(group.attrs)
    order = attributes.get(ORDER) if Contents({}, attrs=attributes).is_ours else None
    first = [name for name in order if isinstance(name, str) and name in found] if isinstance(order, list) else []
    return Contents(
        {name: found[name] for name in [*first, *sorted(found)] if name not in coordinates},
        {name: found[name] for name in sorted(found) if name in coordinates},
        attributes,
    )


def _describing(variable: Variable) -> list[str]:
    return [*(dim for dim in variable.dims if isinstance(dim, str)), *variable.referred()]


def _members(group: zarr.Group) -> dict[str, Node]:
    """As they are now. A web server may list nothing, and then consolidated metadata gives their names."""
    if not isinstance(group.store, FsspecStore):
        return dict(group.members())
    listing = attempt(lambda: dict(group.members()))
    if listing and not isinstance(listing, str):
        return listing
    version = group.metadata.zarr_format
    with suppress(ValueError):
        top = zarr.open_group(group.store, mode="r", zarr_format=version, use_consolidated=True)
        paths = [path for path, _ in top.members(max_depth=None) if dirname(path) == group.path]
        return {basename(path): found for path in paths if (found := _member(group, basename(path))) is not None}
    return {}


def _member(group: zarr.Group, path: str) -> Node | None:
    """The path may be a column's name, and need not be one that a store allows."""
    allowed = all(part.strip(".") and part.isprintable() and len(part) < 200 for part in re.split(r"[/\\]", path))
    return group.get(path) if allowed else None


def _groups_in(group: zarr.Group) -> Iterator[str]:
    for name, member in sorted(_members(group).items()):
        if isinstance(member, zarr.Group):
            yield name
            yield from (join(name, inner) for inner in _groups_in(member))


def _with_coordinates_above(contents: Contents, node: Node, options: ReadOptions) -> Contents:
    """A part of a store has left the names of its columns in the groups above it, and a model needs them."""
    if not options.for_model or all(str(column).isdigit() for column in options.columns or ()):
        return contents
    coordinates = dict(contents.coordinates)
    dims = {dim for each in contents.data.values() if len(each.dims) > 1 for dim in each.dims if isinstance(dim, str)}
    while (dims := dims - {*contents.data, *coordinates}) and (parent := _parent(node)) is not None:
        for dim in dims:
            if isinstance(array := _member(parent, dim), zarr.Array) and _variable(dim, array).dims == (dim,):
                coordinates[dim] = _variable(dim, array)
        node = parent
    return replace(contents, coordinates=coordinates)


def _parent(node: Node) -> zarr.Group | None:
    store = node.store
    if not node.path:
        if isinstance(store, LocalStore) and store.root.name:
            store = LocalStore(store.root.parent, read_only=True)
        elif isinstance(store, FsspecStore) and "/" in store.path.rpartition("://")[2].strip("/"):
            store = type(store)(store.fs, read_only=True, path=dirname(store.path.rstrip("/")))
        else:
            return None
    found = attempt(lambda: zarr.open_group(store, path=dirname(node.path), mode="r", use_consolidated=False))
    return None if isinstance(found, str) else found
