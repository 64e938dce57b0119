"""Opening Zarr stores, so that every worker finds the same one and nothing is written to it."""

import math
import os
import re
from collections.abc import AsyncIterator
from contextlib import suppress
from typing import TypeVar, cast

import numcodecs
import numpy as np
import zarr
from zarr.abc.store import Store
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore, ZipStore

from distmmcem.common.arrays import Source
from distmmcem.io.formats.signatures import is_zarr, root_in_archive
from distmmcem.io.formats.zarr.rows import ZarrArray, attempt
from distmmcem.io.places.addresses import is_web_address
from distmmcem.io.places.place import Place

Node = ZarrArray | zarr.Group
Opened = TypeVar("Opened", ZarrArray, zarr.Group)


class _Archive(ZipStore):
    """Opened at its first use. ZipStore opens its file as it is unpickled, and a failure there ends the worker."""

    def __reduce__(self) -> tuple[type["_Archive"], tuple[str]]:
        return _Archive, (str(self.path),)


class _NamedStore(FsspecStore):
    """Its file system lists names. Zarr would take those of a web server for URLs, and drop any with ? or # in them."""

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        with suppress(FileNotFoundError):
            for path in await self.fs._ls(f"{self.path.rstrip('/')}/{prefix}".rstrip("/"), detail=False):  # noqa: SLF001
                yield path.rstrip("/").rpartition("/")[2]


def store_at(place: Place, read_only: bool = True) -> Store:
    if place.is_local:
        return LocalStore(place.path, read_only=read_only)
    if (files := place.files).async_impl:  # Zarr has an event loop of its own
        own = type(files)(*files.storage_args, **files.storage_options | {"asynchronous": True})
        own.invalidate_cache()
        return _NamedStore(own, read_only, place.path)
    return FsspecStore.from_mapper(files.get_mapper(place.path), read_only=read_only)


def open_store(place: Place) -> Node:
    """A folder, a URL or a zip file."""
    if is_zarr(place):
        store, path = store_at(place), None
    else:
        store, path = ZipStore(archive := place.on_disk().path, mode="r"), root_in_archive(archive)
    try:
        return zarr.open(store, path=path, mode="r")
    except (FileNotFoundError, zarr.errors.NodeNotFoundError):
        raise FileNotFoundError(f"There is no Zarr store at {place.name}. Check the path.") from None
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"The metadata of {place.name} cannot be read ({error}). Restore the store.") from error


def reopened(node: Opened) -> Opened:
    """With an absolute path, since workers have other directories, and fresh metadata.

    Consolidated metadata hides rows that were appended later.
    """
    store = node.store
    if isinstance(store, LocalStore):
        store = LocalStore(os.path.abspath(store.root), read_only=True)
    elif isinstance(store, ZipStore) and store.read_only:
        store = _Archive(os.path.abspath(store.path))
    elif isinstance(store, ZipStore):  # a copy of it on a worker would open the file for writing too
        raise ValueError(f"The ZipStore {store.path} is open for writing. Close it, and pass its path.")
    elif isinstance(store, FsspecStore):  # its file system keeps listings
        store.fs.invalidate_cache()
    version = node.metadata.zarr_format
    if isinstance(node, zarr.Group):
        return zarr.open_group(store, path=node.path, mode="r", zarr_format=version, use_consolidated=False)
    return zarr.open_array(store, path=node.path, mode="r", zarr_format=version)


def count_absent_chunks(array: ZarrArray) -> tuple[int, int]:
    """And how many it should have. None are absent if the store cannot be listed."""

    async def count() -> int:
        keys = [key.rpartition("/")[2] async for key in array.store.list_prefix(array.path and f"{array.path}/")]
        return sum(bool(re.fullmatch(r"(c\.)?[\d.]+", key)) for key in keys) if keys else n_chunks

    n_chunks = math.prod(-(-size // unit) for size, unit in zip(array.shape, array.shards or array.chunks, strict=True))
    found = "" if is_web_address(str(getattr(array.store, "path", ""))) else attempt(lambda: sync(count()))
    return 0 if isinstance(found, str) else max(n_chunks - found, 0), n_chunks


def through_filters(array: ZarrArray, codes: list[float]) -> list[float]:
    """What these codes for "missing" are read as, if a filter packs or rounds the values.

    A code that packing cannot store is meant for the packed integers.
    """
    found, metadata = [], array.metadata.to_dict()
    for each in cast(Source, metadata.get("filters") or metadata.get("codecs") or ()):
        config = each.get("configuration", each) | {"id": each.get("id") or each["name"].removeprefix("numcodecs.")}
        if config["id"] in ("fixedscaleoffset", "quantize", "bitround") and array.dtype.kind == "f" and codes:
            codec = numcodecs.get_codec({"dtype": array.dtype.str} | config if config["id"] != "bitround" else config)
            with np.errstate(all="ignore"):
                given = np.array(codes, array.dtype)
                read = codec.decode(packed := codec.encode(given.copy()))
                if config["id"] == "fixedscaleoffset":
                    unpacked = np.where(
                        given.astype(packed.dtype) == given, codec.decode(given.astype(packed.dtype)), np.nan
                    )
                    read = np.where(np.abs(read - given) <= 1 / config["scale"], read, unpacked)
            found += read.tolist()
    return found
