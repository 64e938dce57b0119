"""A file as text, whatever its compression and encoding."""

import codecs
import io
import math
import re
import zipfile
from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import IO, Any, NamedTuple, cast

from charset_normalizer import from_bytes
from xopen import xopen

from distmmcem.common.arrays import Json
from distmmcem.errors import DataWarning, warn
from distmmcem.io.places.place import Place

MOST_LINE_CHARACTERS = 10_000_000
_HEAD_BYTES = 2**18
_WIDE = ["utf_16", "utf_16_le", "utf_16_be", "utf_32"]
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

    def __init__(self, place: Place, encoding: str | None) -> None:
        self.name, self._place = place.name, place
        try:
            self._encoding = codecs.lookup(encoding or self._found_encoding()).name
        except LookupError:
            raise ValueError(f"Unknown encoding={encoding!r}. Use a name such as 'utf-8' or 'cp1251'.") from None
        # The first letter that is not UTF-8 may stand anywhere.
        self._errors = _AS_WINDOWS if encoding is None and self._encoding == "utf-8" else "strict"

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

    def _found_encoding(self) -> str:
        with self._decompressed() as stream:
            head = stream.read(_HEAD_BYTES)
        while len(head) > _HEAD_BYTES / 2 and (head[-1] > 127 or len(head) % 4):  # so as not to end inside a letter
            head = head[:-1]
        is_wide = _has_zeros(head.decode("latin-1")) or head.startswith((codecs.BOM_LE, codecs.BOM_BE))
        options: Json = {"threshold": math.inf, "enable_fallback": False, "preemptive_behaviour": False}
        found = from_bytes(head, cp_isolation=_WIDE if is_wide else ["utf_8"], **options).best()
        text = str(found or "").rstrip("\0")
        if is_wide and (_has_zeros(text) or not (re.search(r"[0-9,;\t\r\n]", text) or (found and found.bom))):
            raise ValueError(
                f"{self.name} is not text, nor in another format that is read: Zarr, Parquet, NetCDF, .npy, .xlsx, "
                "Stata, SPSS, SAS. If it is one of those and is compressed, unpack it."
            )
        if found is None:
            warn(
                f"{self.name} is not UTF-8, and is read as Windows-1252. If names or text look wrong, set encoding=.",
                DataWarning,
            )
        return found.encoding if found else "utf-8"

    @contextmanager
    def _decompressed(self) -> Iterator[IO[bytes]]:
        try:
            with ExitStack() as stack:
                stream = stack.enter_context(self._place.open())
                if self._place.head(4) == b"PK\x03\x04":
                    archive = stack.enter_context(zipfile.ZipFile(stream))
                    names = [name for name in archive.namelist() if not name.endswith("/") and "__MACOSX" not in name]
                    if len(names) != 1:
                        raise ValueError(f"{self.name} is an archive of {len(names)} files. Unpack the one to read.")
                    stream = stack.enter_context(archive.open(names[0]))
                stream = stack.enter_context(_Nameless(cast(Any, stream)))
                yield stack.enter_context(xopen(stream, "rb", threads=0))
        except UnicodeError as error:
            raise ValueError(f"{self.name} is not in the expected encoding ({error}). Set encoding=.") from None
        except (ValueError, MemoryError):
            raise
        except Exception as error:  # each decompressor has errors of its own
            raise ValueError(f"{self.name} is cut short or damaged ({error}). Copy it again.") from None


def _has_zeros(text: str) -> bool:
    """As digits have in the wide encodings, and as binary files have in any."""
    return text.count("\0") > len(text) / 500 + 2


class _Nameless(io.BufferedReader):
    """xopen would trust a name's ending over the contents."""

    name = None
