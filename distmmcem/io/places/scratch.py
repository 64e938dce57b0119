"""Temporary files, for sources that cannot be read in pieces. Lazy results may need them until the process ends."""

import atexit
import hashlib
import os
import shutil
import tempfile
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache

from distmmcem.common.progress import current_progress

MOST_BYTES_IN_MEMORY = 2**26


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
        if os.path.exists(copy := os.path.join(folder(), digest.hexdigest())):
            os.remove(path())
        else:
            os.rename(path(), copy)
    return copy


@contextmanager
def new_file() -> Iterator[Callable[[], str]]:
    """Gives a path on demand. The file is removed if it could not be finished."""
    path = cache(lambda: os.path.join(folder(), uuid.uuid4().hex))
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
def folder() -> str:
    import dask

    path = tempfile.mkdtemp(prefix="distmmcem-", dir=dask.config.get("temporary-directory", None))
    atexit.register(shutil.rmtree, path, ignore_errors=True)
    return os.path.abspath(path)


def out_of_reach(path: str) -> FileNotFoundError:
    from distmmcem.common.host import whereabouts  # which loads Dask's cluster code

    return FileNotFoundError(
        f"{path} cannot be opened on {whereabouts()}. For a cluster, put the data where every worker sees it; "
        "`distmmcem convert` writes a Zarr store for that."
    )
