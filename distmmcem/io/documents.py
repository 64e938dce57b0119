"""Versioned JSON files with a checksum: the envelope of model files and checkpoints."""

import hashlib
import json
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from distmmcem import __version__
from distmmcem.common.arrays import Json
from distmmcem.io.places.addresses import PathLike, Storage
from distmmcem.io.places.place import Place, using_storage
from distmmcem.io.places.targets import write_text

_ORDER = "Check the path. A command takes its MODEL before its DATA."


@dataclass(frozen=True)
class Format:
    noun: str  # "model", "classifier" or "checkpoint"
    version: int  # the latest
    remedy: str  # for a damaged file
    needed: Callable[[Json], int]  # the lowest version that holds these contents, which is the one written

    def stamped(self, body: Json) -> Json:
        return {"format": f"distmmcem-{self.noun}", "version": self.needed(body), "written_by": __version__, **body}

    def require_readable(self, document: Json, name: object) -> None:
        if document.get("version") not in range(1, self.version + 1):
            raise ValueError(
                f"{name} has {self.noun} format version {document.get('version')!r}, and distmmcem {__version__} "
                f"reads versions up to {self.version}. Upgrade distmmcem."
            )

    def write(self, path: PathLike, body: Json, storage_options: Storage = None) -> None:
        """Python prints the shortest digits that read back as the same float, so nothing is rounded."""
        document = self.stamped(body)
        lines = [f" {json.dumps(key)}: {json.dumps(value, allow_nan=False)}" for key, value in document.items()]
        lines.append(f' "sha256": "{_checksum(document)}"')
        with using_storage(storage_options):
            write_text(path, "{\n" + ",\n".join(lines) + "\n}\n")

    @contextmanager
    def read(self, path: PathLike) -> Iterator[Json]:
        """Yield the contents. An error in taking them apart is reported as damage."""
        place = Place.of(os.fspath(path))
        with place.reaching():
            content = place.files.cat_file(place.path) if place.files.isfile(place.path) else None
        path = place.name
        if content is None:
            raise FileNotFoundError(f"There is no {self.noun} file at {path}. {_ORDER}")
        try:
            document = json.loads(content)
        except (ValueError, RecursionError) as error:
            damaged = self._damaged(path, f"it is not valid JSON: {error}")
            raise ValueError(f"{damaged} {_ORDER}") from None
        if not isinstance(document, dict) or document.get("format") != f"distmmcem-{self.noun}":
            raise ValueError(f"{path} is not a distmmcem {self.noun} file. {_ORDER}")
        self.require_readable(document, path)
        if document.pop("sha256", None) != _checksum(document):
            raise self._damaged(path, "its contents do not match its checksum")
        try:
            yield document
        except (KeyError, TypeError, ValueError) as error:
            raise self._damaged(path, f"{type(error).__name__}: {error}") from error

    def matches(self, path: PathLike) -> bool:
        """Whether the file says that it has this format."""
        try:
            place = Place.of(os.fspath(path))
            with place.reaching():
                return bool(json.loads(place.files.cat_file(place.path))["format"] == f"distmmcem-{self.noun}")
        except (OSError, ValueError, RecursionError, KeyError, TypeError):
            return False

    def _damaged(self, path: PathLike, cause: str) -> ValueError:
        return ValueError(f"{path} is damaged or is not a distmmcem {self.noun} file ({cause}). {self.remedy}")


def _checksum(document: Json) -> str:
    """Of the values, not the bytes: indentation, key order, encoding and 1 for 1.0 make no difference."""
    values = json.loads(json.dumps(document), parse_int=float)
    return hashlib.sha256(json.dumps(values, sort_keys=True, separators=(",", ":")).encode()).hexdigest()
