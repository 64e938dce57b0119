"""Temporary files, for sources that cannot be read in pieces. Lazy results may need them until the process ends."""

import atexit
import hashlib
import os
import shutil
import tempfile
import uuid
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Generic, TypeVar

import numpy as np

from distmmcem.common.arrays import Cells
from distmmcem.common.progress import current_progress
from distmmcem.io.read.binary import BinaryRows
from distmmcem.io.table import RowSource

MOST_BYTES_IN_MEMORY = 2**26

Facts = TypeVar("Facts")


class Parsed(Generic[Facts]):
    """The numbers of large files, so that none is parsed twice."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, list[tuple[list[int], RowSource, Facts]]] = {}

    def get(
        self, version: Hashable, columns: list[int], parse: Callable[[], tuple[RowSource, Facts]]
    ) -> tuple[list[int], RowSource, Facts]:
        """At least these `columns`, their numbers, and what else `parse` found."""
        for found in self._kept.get(version, []):
            if set(columns) <= set(found[0]):
                return found
        found = (columns, *parse())
        if isinstance(found[1], BinaryRows):
            self._kept.setdefault(version, []).append(found)
        return found


def collect(batches: Iterator[Cells], name: str, width: int) -> RowSource:
    """Batches of float64 rows as one table: in memory or, if they are many, in a temporary file."""
    held: list[Cells] = []
    n_rows = 0
    with new_file() as path:
        for batch in batches:
            held.append(batch)
            n_rows += len(batch)
            current_progress().stage(f"Reading {os.path.basename(name)}: {n_rows:,} rows")
            while held and n_rows * width * 8 > MOST_BYTES_IN_MEMORY:
                _append(path(), held.pop(0).tobytes(), name)
        if held or n_rows == 0:
            return np.concatenate(held or [np.empty((0, width))])
        return BinaryRows(path(), (n_rows, width), np.dtype(np.float64), temporary=True)


def local_copy(pieces: Iterable[bytes], name: str) -> str:
    """Its path, which depends only on the contents, so that the same file fetched again takes no more room."""
    digest, size = hashlib.sha256(), 0
    with new_file() as path:
        _append(path(), b"", name)
        for piece in pieces:
            _append(path(), piece, name)
            digest.update(piece)
            size += len(piece)
            current_progress().stage(f"Fetching {os.path.basename(name)}: {size / 1e6:,.0f} MB")
        if os.path.exists(copy := os.path.join(_folder(), digest.hexdigest())):
            os.remove(path())
        else:
            os.rename(path(), copy)
    return copy


@contextmanager
def new_file() -> Iterator[Callable[[], str]]:
    """Gives a path on demand. The file is removed if it could not be finished."""
    path = cache(lambda: os.path.join(_folder(), uuid.uuid4().hex))
    try:
        yield path
    except BaseException:
        if path.cache_info().currsize:
            with suppress(OSError):
                os.remove(path())
        raise


@contextmanager
def keeping(name: str, path: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise OSError(f"{name} could not be kept in {path} ({error}). Point TMPDIR at a larger disk.") from None


def _append(path: str, data: bytes, name: str) -> None:
    with keeping(name, path), open(path, "ab") as file:
        file.write(data)


@cache
def _folder() -> str:
    import dask

    folder = tempfile.mkdtemp(prefix="distmmcem-", dir=dask.config.get("temporary-directory", None))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return os.path.abspath(folder)
