"""A file as text, whatever its compression and encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import IO, NamedTuple, cast

from distmmcem.errors import DataWarning, warn

MOST_LINE_CHARACTERS = 10_000_000
_HEAD_BYTES = 2**18
_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], object]] = {
    b"\x1f\x8b": gzip.open,
    **{b"BZh%d" % level: bz2.open for level in range(1, 10)},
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


class Lines(NamedTuple):
    """Some whole lines of a file."""

    first: int  # from 1
    length: int
    text: str

    def split(self) -> list[str]:
        return io.StringIO(self.text, newline="").readlines()

    def starting_at(self, line: int) -> "Lines":
        if line <= self.first:
            return self
        ends = islice(re.finditer(r"\r\n?|\n", self.text), line - self.first - 1, None)
        rest = self.text[end.end() :] if (end := next(ends, None)) else ""
        return Lines(line, count_lines(rest), rest)


def count_lines(text: str) -> int:
    ends = text.count("\n") + (text.count("\r") - text.count("\r\n") if "\r" in text else 0)
    return ends + (text[-1:] not in "\r\n")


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
                f"{name} is not text, nor in another format that is read: Zarr, Parquet, NetCDF, .npy, .xlsx, Stata, "
                "SPSS, SAS. If it is one of those and is compressed, unpack it."
            )
        if self._errors == _AS_WINDOWS and not _is_utf8(head):
            warn(
                f"{name} is not UTF-8, and is read as Windows-1252. If names or text look wrong, set encoding=.",
                DataWarning,
            )

    def blocks(self, n_characters: int) -> Generator[Lines, None, None]:
        """Of about so many characters, which must be fewer than a line may have."""
        with self._decompressed() as stream:
            reader, line = io.TextIOWrapper(stream, self._encoding, self._errors, newline=""), 1
            while text := reader.read(n_characters):
                last_line = max(text.rfind("\n"), text.rfind("\r")) + 1
                text += reader.readline(MOST_LINE_CHARACTERS + 2)
                if len(text[last_line:].rstrip("\r\n")) > MOST_LINE_CHARACTERS:
                    raise ValueError(
                        f"{self.name}, line {line + count_lines(text[:last_line]):,} is too long: the limit on a line "
                        f"is {MOST_LINE_CHARACTERS:,} characters. Check that this is a table with a row on each line."
                    )
                # Joined files have a byte-order mark in the middle; old programs leave Ctrl-Z or NUL.
                if "\ufeff" in text or "\x1a" in text:
                    text = re.sub(r"(?<![^\r\n])[\ufeff\x1a]+|[\ufeff\x1a]+\Z", "", text)
                text = text.replace("\0", "")
                yield (block := Lines(line, count_lines(text), text))
                line += block.length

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
