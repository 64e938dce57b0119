"""Where a file or a folder is: on this machine, or at a URL."""

import os
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import partial
from types import MappingProxyType
from typing import IO, TypeVar

import fsspec
from fsspec.implementations.local import LocalFileSystem

from distmmcem.io.marks import UNFINISHED_FOLDER
from distmmcem.io.places.addresses import is_web_address, local_path, without_secrets
from distmmcem.io.places.scratch import local_copy

Found = TypeVar("Found")
_STORAGE: ContextVar[tuple[str, Mapping[str, object]]] = ContextVar("storage", default=("", MappingProxyType({})))


@contextmanager
def using_storage(options: Mapping[str, object] | None, protocol: str = "") -> Iterator[None]:
    """URLs that come without options get these, if they begin with the `protocol`."""
    token = _STORAGE.set(_STORAGE.get() if options is None else (protocol, options))
    try:
        yield
    finally:
        _STORAGE.reset(token)


@dataclass(frozen=True, eq=False)
class Place:
    name: str  # for messages
    files: fsspec.AbstractFileSystem
    path: str  # in `files`

    @classmethod
    def of(cls, given: str, storage: Mapping[str, object] | None = None) -> "Place":
        if (path := local_path(given)) is not None:
            if storage is not None:
                raise ValueError("storage_options= does not apply to a local path. Leave it out.")
            # Workers have other working directories.
            return cls(given, LocalFileSystem(), os.path.abspath(path).replace(os.sep, "/"))
        protocol, usual = _STORAGE.get()
        storage = usual if storage is None and given.startswith(protocol) else storage
        if is_web_address(given):
            from distmmcem.io.places.web import Web  # aiohttp is slow to load

            web = Web(given, **storage or {})
            return cls(without_secrets(given.partition("?")[0]), web, web.root)
        files, path = fsspec.core.url_to_fs(given, **storage or {})
        files.invalidate_cache()
        return cls(without_secrets(given), files, path)

    @property
    def is_local(self) -> bool:
        return isinstance(self.files, LocalFileSystem)

    @property
    def is_on_web(self) -> bool:
        return is_web_address(self.path)

    @property
    def is_unfinished(self) -> bool:
        """Whether it is a folder that this package began to write, and has not finished."""
        return bool(self.files.exists(self.inside(UNFINISHED_FOLDER).path))

    @property
    def version(self) -> Hashable:
        """It changes whenever the file does. Not for the web, where only a copy can tell."""
        return self.path, self.files.ukey(self.path)

    def is_there(self) -> bool:
        """For another process to ask."""
        self.files.invalidate_cache()
        return bool(self.files.exists(self.path))

    def inside(self, name: str) -> "Place":
        return replace(self, name=f"{self.name.rstrip('/')}/{name}", path=f"{self.path.rstrip('/')}/{name}")

    def open(self) -> IO[bytes]:
        stream: IO[bytes] = self.files.open(self.path, "rb")
        return stream

    def head(self, size: int = 1024) -> bytes:
        def first(stream: IO[bytes]) -> bytes:
            head = b""
            while len(head) < size and (more := stream.read(size - len(head))):
                head += more
            return head

        return self._streamed(size, first)

    def on_disk(self) -> "Place":
        """For a library that reads only local files, or a server that cannot send part of one."""
        if self.is_local:
            return self
        path = self._streamed(2**24, lambda stream: local_copy(iter(partial(stream.read, 2**22), b""), self.name))
        return Place(self.name, LocalFileSystem(), path)

    def seekable(self) -> "Place":
        """Itself, unless its server sends only whole files."""
        if not self.is_on_web:
            return self
        with self.reaching(), self.files.open(self.path, "rb", cache_type="none") as file, suppress(ValueError):
            file.seek(4)
            if len(file.read(4)) == 4:
                return self
        return self.on_disk()

    @contextmanager
    def reaching(self) -> Iterator[None]:
        """Each file system has errors of its own, which may name no file, or show a secret."""
        try:
            yield
        except (ImportError, ValueError):
            raise
        except Exception as error:
            cause = error.__cause__ or error
            if isinstance(cause, FileNotFoundError):
                raise FileNotFoundError(f"There is nothing at {self.name}. Check the path.") from None
            kind, reason = type(cause) if isinstance(cause, PermissionError) else OSError, without_secrets(str(cause))
            if reason.endswith("."):  # one of ours, with a remedy
                raise kind(reason if self.name in reason else f"{self.name}: {reason}") from None
            remedy = "its permissions" if self.is_local else "the address and storage_options="
            raise kind(f"{self.name} cannot be reached ({reason or type(cause).__name__}). Check {remedy}.") from None

    def _streamed(self, block_size: int, consume: Callable[[IO[bytes]], Found]) -> Found:
        def read() -> Found:
            with self.files.open(self.path, "rb", block_size=0 if self.is_on_web else block_size) as file:
                return consume(file)

        with self.reaching():
            found: Found = getattr(self.files, "patiently", lambda read: read)(read)()
            return found
