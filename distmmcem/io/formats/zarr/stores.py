"""Opening Zarr stores, so that every worker finds the same one and nothing is written to it."""

import os
from typing import TypeVar

import zarr
from zarr.storage import LocalStore, ZipStore

from distmmcem.io.formats.zarr.rows import ZarrArray
from distmmcem.io.options import ReadOptions

Node = ZarrArray | zarr.Group
Opened = TypeVar("Opened", ZarrArray, zarr.Group)


class _Archive(ZipStore):
    """Opened at its first use. ZipStore opens its file as it is unpickled, and a failure there ends the worker."""

    def __reduce__(self) -> tuple[type["_Archive"], tuple[str]]:
        return _Archive, (str(self.path),)


def open_store(location: str, options: ReadOptions) -> Node:
    try:
        return zarr.open(location, mode="r", storage_options=dict(options.storage_options or {}) or None)
    except (FileNotFoundError, zarr.errors.NodeNotFoundError):
        raise FileNotFoundError(f"There is no Zarr store at {location}. Check the path.") from None
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"The metadata of {location} cannot be read ({error}). Restore the store.") from error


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
    version = node.metadata.zarr_format
    if isinstance(node, zarr.Group):
        return zarr.open_group(store, path=node.path, mode="r", zarr_format=version, use_consolidated=False)
    return zarr.open_array(store, path=node.path, mode="r", zarr_format=version)
