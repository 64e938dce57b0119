"""An output as a Zarr group that xarray opens with no options.

Chunks are written first, and the metadata last. Until then a new store cannot be opened, and one that grows has its old
shape, past which no reader looks.
"""

import json
import math
import re
import warnings
from typing import cast

import numpy as np
import zarr
from zarr.codecs import Crc32cCodec, ZstdCodec
from zarr.storage import MemoryStore, StorePath

from distmmcem.common.arrays import Json, Source
from distmmcem.common.interrupts import uninterrupted
from distmmcem.io.formats.zarr.rows import ZarrArray
from distmmcem.io.formats.zarr.stores import store_at
from distmmcem.io.marks import MARK, ORDER, PROVENANCE
from distmmcem.io.places.place import Place
from distmmcem.io.places.targets import writing
from distmmcem.io.write.results import Earlier, Output, Result, Span, other_types
from distmmcem.io.write.stores import Chunks, write_store


def write_folder(place: Place, output: Output, span: Span) -> None:
    record = output.provenance and output.provenance | {"n_rows": span.rows.stop}
    write_store(Group(place, {PROVENANCE: json.dumps(record)} if record else {}), output, span, place)


def earlier(place: Place, output: Output) -> Earlier:
    """The store of an earlier release has no record of itself, and was never appended to."""
    group = zarr.open_group(store_at(place), mode="r", use_consolidated=False)
    if (record := group.attrs.get(PROVENANCE)) is not None:
        return Earlier(int((provenance := json.loads(str(record)))["n_rows"]), provenance)
    sizes = {dim: size for _, array in group.arrays() for dim, size in zip(_dims(array), array.shape, strict=True)}
    return Earlier(math.prod(sizes.get(dim, 0) for dim in output.grid), None)


class Group:
    """Each chunk is stored, with a checksum. Zarr writes in a thread of its own, which Ctrl-C would not stop."""

    holes_in_integers = keeps_order = False

    def __init__(self, place: Place, attributes: Json) -> None:
        self._place, self._attributes, self._store = place, attributes, store_at(place, read_only=False)
        self._arrays: dict[str, ZarrArray] = {}
        self._described: dict[str, Json] = {}
        self._results: list[Result] = []
        self._old: dict[str, ZarrArray] = {}
        with writing(place):
            if place.files.exists(place.inside("zarr.json").path):
                self._old = dict(zarr.open_group(self._store, mode="r+", use_consolidated=False).arrays())

    def legal(self, name: str) -> str:
        return re.sub(r"[/\\\s]|^[._]+$|^__|^zarr\.json$|^$", "_", name)

    def chunks_of(self, name: str) -> dict[str, int]:
        return dict(zip(_dims(old), old.chunks, strict=True)) if (old := self._old.get(name)) is not None else {}

    @uninterrupted()
    def create(self, name: str, chunks: Chunks, dtype: np.dtype, result: Result | None) -> None:
        self._results += [result] if result else []
        shape = tuple(size for size, _ in chunks.values())
        like = zarr.create_array(
            MemoryStore(),
            shape=shape,
            chunks=tuple(length for _, length in chunks.values()),
            dtype=str if dtype.kind == "O" else dtype,
            fill_value=np.nan if dtype.kind == "f" else None,
            dimension_names=list(chunks),
            compressors=[ZstdCodec(), Crc32cCodec()],
        )
        old = self._old.get(name, like)
        if self._old and (old is like or _dims(old) != _dims(like) or (old.dtype.kind in "OT") != (dtype.kind == "O")):
            raise other_types(self._place, f"in {name!r}")
        metadata: Source = old.metadata.to_dict() | {"shape": shape}
        unsaved = zarr.AsyncArray(metadata, StorePath(self._store, name), {"write_empty_chunks": True})
        self._arrays[name] = zarr.Array(unsaved)

    @uninterrupted()
    def write(self, name: str, slab: dict[str, slice], values: np.ndarray) -> None:
        array = self._arrays[name]
        if values.dtype.kind in "biuf" and not np.can_cast(values.dtype, array.dtype):
            with np.errstate(all="ignore"):
                if not np.array_equal(values, values.astype(array.dtype), equal_nan=True):
                    raise other_types(self._place, f"{name!r} holds {array.dtype}")
        array[tuple(slab.values())] = values

    def describe(self, name: str, attributes: Json) -> None:
        plain = {key: value.tolist() if hasattr(value, "tolist") else value for key, value in attributes.items()}
        self._described[name] = self._described.get(name, {}) | plain

    @uninterrupted()
    def finish(self, results: list[str], coordinates: list[str]) -> None:
        if lacking := self._old.keys() - self._arrays.keys():
            raise other_types(self._place, f"it has {min(lacking)!r} too")
        for name, array in self._arrays.items():
            array.update_attributes(dict(array.attrs) | self._described.get(name, {}))
        attributes: Json = MARK | self._attributes | ({"coordinates": " ".join(coordinates)} if coordinates else {})
        one_each = self._results and all(result.dim is None and result.columns for result in self._results)
        attributes |= {ORDER: results} if one_each else {}
        zarr.open_group(self._store, mode="a", zarr_format=3, attributes=attributes, use_consolidated=False)
        with warnings.catch_warnings():  # xarray wants consolidated metadata, which format 3 does not yet specify
            warnings.filterwarnings("ignore", "Consolidated metadata|Object at _distmmcem")
            cast(Source, getattr(self._store, "fs", self._place.files)).invalidate_cache()
            group = zarr.consolidate_metadata(self._store)
        group.attrs.update(attributes)  # the last write of all says that the new rows are there


def _dims(array: ZarrArray) -> tuple[str, ...]:
    return tuple(getattr(array.metadata, "dimension_names", None) or ())
