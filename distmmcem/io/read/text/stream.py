"""A file as text, whatever its compression and encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, cast

from distmmcem.errors import DataWarning, warn

_HEAD_BYTES = 2**18
_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], object]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh9": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_AS_WINDOWS = "distmmcem.cp1252"


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    byte = error.object[error.start : error.start + 1]
    return byte.decode("cp1252", "ignore") or byte.decode("latin-1"), error.start + 1


codecs.register_error(_AS_WINDOWS, _as_windows)


class TextFile:
    """Can be read any number of times."""

    def __init__(self, name: str, open_bytes: Callable[[], IO[bytes]], encoding: str | None) -> None:
        self.name, self._open_bytes = name, open_bytes
        with self._decompressed() as stream:
            head = stream.read(_HEAD_BYTES)
        try:
            self._encoding = codecs.lookup(encoding or _guess_encoding(head)).name
        except LookupError:
            raise ValueError(f"Unknown encoding={encoding!r}. Use a name such as 'utf-8' or 'cp1251'.") from None
        self._errors = _AS_WINDOWS if encoding is None and self._encoding == "utf-8" else "strict"
        if self._errors == _AS_WINDOWS and head.count(0) > len(head) / 500 + 2:
            raise ValueError(
                f"{name} is not text, nor in another format that is read: Zarr, Parquet, NetCDF, .npy, .xlsx."
            )
        if self._errors == _AS_WINDOWS and not _is_utf8(head):
            warn(
                f"{name} is not UTF-8, and is read as Windows-1252. If names or text look wrong, set encoding=.",
                DataWarning,
            )

    @contextmanager
    def lines(self) -> Iterator[Iterator[str]]:
        with self._decompressed() as stream:
            text = io.TextIOWrapper(stream, self._encoding, self._errors, newline="")
            # Joined files have a byte-order mark in the middle; old programs leave Ctrl-Z or NUL.
            yield (line.strip("\ufeff\x1a").replace("\0", "") for line in text)

    @contextmanager
    def _decompressed(self) -> Iterator[IO[bytes]]:
        try:
            with ExitStack() as stack:
                stream = stack.enter_context(self._open_bytes())
                magic = stream.read(6)
                stream.seek(0)
                if magic.startswith(b"PK\x03\x04"):
                    archive = stack.enter_context(zipfile.ZipFile(stream))
                    names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
                    if len(names) != 1:
                        raise ValueError(f"{self.name} is an archive of {len(names)} files. Unpack the one to read.")
                    stream = stack.enter_context(archive.open(names[0]))
                for prefix, decompress in _DECOMPRESSORS.items():
                    if magic.startswith(prefix):
                        stream = stack.enter_context(cast(IO[bytes], decompress(stream)))
                yield stream
        except UnicodeError as error:
            raise ValueError(f"{self.name} is not in the expected encoding ({error}). Set encoding=.") from None
        except (EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, gzip.BadGzipFile) as error:
            raise ValueError(f"{self.name} is cut short or damaged ({error}). Copy it again.") from None


def _guess_encoding(head: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    # Digits in UTF-16 have a zero in every other byte.
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 20 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _is_utf8(head: bytes) -> bool:
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return False
    return True
