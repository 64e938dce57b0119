"""Where a file or a folder is: on this machine, or at a URL."""

import os
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import IO
from urllib.parse import urlsplit

import fsspec
from fsspec.implementations.local import LocalFileSystem

from distmmcem.io.options import ReadOptions
from distmmcem.io.places.scratch import local_copy


@dataclass(frozen=True, eq=False)
class Place:
    name: str  # for messages
    files: fsspec.AbstractFileSystem
    path: str  # in `files`

    @classmethod
    def of(cls, given: str, options: ReadOptions) -> "Place":
        location, storage = given.removeprefix("file://"), dict(options.storage_options or {})
        if "://" not in location:
            options.refuse("a local path", "storage_options")
            path = os.path.abspath(os.path.expanduser(location))  # workers have other working directories
            return cls(given, LocalFileSystem(), path.replace(os.sep, "/"))
        if is_web_address(location) and "%" in location and location.isascii() and " " not in location:
            storage.setdefault("encoded", True)  # a signature holds only for the address as it is spelled
        files, path = fsspec.core.url_to_fs(location, **storage)
        files.invalidate_cache()
        return cls(without_query(given), files, path)

    @property
    def is_local(self) -> bool:
        return isinstance(self.files, LocalFileSystem)

    @property
    def is_on_web(self) -> bool:
        return is_web_address(self.path)

    @property
    def version(self) -> Hashable:
        """It changes whenever the file does. Not for the web, where only a copy can tell."""
        return self.path, self.files.ukey(self.path)

    def inside(self, name: str) -> "Place":
        folder, mark, query = self.path.partition("?") if self.is_on_web else (self.path, "", "")
        return replace(self, name=f"{self.name.rstrip('/')}/{name}", path=f"{folder.rstrip('/')}/{name}{mark}{query}")

    def open(self) -> IO[bytes]:
        stream: IO[bytes] = self.files.open(self.path, "rb")
        return stream

    def head(self, size: int = 1024) -> bytes:
        head = b""
        with self._streamed(size) as stream:
            while len(head) < size and (more := stream.read(size - len(head))):
                head += more
        return head

    def on_disk(self) -> "Place":
        """For a library that reads only local files, or a server that cannot send part of one."""
        if self.is_local:
            return self
        with self._streamed(2**24) as stream:
            return Place(self.name, LocalFileSystem(), local_copy(iter(partial(stream.read, 2**22), b""), self.name))

    def seekable(self) -> "Place":
        """Itself, unless its server sends only whole files."""
        if not self.is_on_web:
            return self
        with self.reaching(), self.files.open(self.path, "rb", cache_type="none") as file:
            try:
                file.seek(4)
                if len(file.read(4)) == 4:
                    return self
            except ValueError:
                pass
        return self.on_disk()

    @contextmanager
    def reaching(self) -> Iterator[None]:
        """Each file system has errors of its own. An address's query may be a secret, and is not repeated."""
        try:
            yield
        except Exception as error:
            if not self.is_on_web and isinstance(error, ImportError | ValueError | OSError):
                raise
            cause = error.__cause__ or error
            status = getattr(cause, "status", None)
            if status == 404 or isinstance(cause, FileNotFoundError):
                raise FileNotFoundError(f"There is nothing at {self.name}. Check the path.") from None
            reason = f"HTTP {status}" if status else str(cause).partition("?")[0] or type(cause).__name__
            raise OSError(
                f"{self.name} cannot be reached ({reason}). Check the address and storage_options=."
            ) from None

    @contextmanager
    def _streamed(self, block_size: int) -> Iterator[IO[bytes]]:
        with self.reaching(), self.files.open(self.path, "rb", block_size=0 if self.is_on_web else block_size) as file:
            yield file


def is_web_address(location: str) -> bool:
    return location.startswith(("http://", "https://"))


def without_query(location: str) -> str:
    """Fit to be shown: a query or a password in a web address grants access."""
    if not is_web_address(location):
        return location
    parts = urlsplit(location)
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"
