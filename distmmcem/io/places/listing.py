"""The files that a folder or a pattern stands for."""

import glob
import posixpath
import re
from collections.abc import Callable
from dataclasses import dataclass
from urllib.parse import unquote

from distmmcem.io.marks import UNFINISHED_FOLDER
from distmmcem.io.places.place import Place

PARQUET_ENDINGS = (".parquet", ".parq", ".pq")
_NOTES = re.compile(r"(?i)(readme|licen[cs]e|changelog|citation)\b.*|.*\.(md|rst|pdf|html?|crc|ya?ml)")
_LOGS = {"_delta_log": "a Delta", ".hoodie": "a Hudi"}


@dataclass(frozen=True, eq=False)
class Listing:
    root: Place
    names: list[str]  # below the root, in natural order

    @property
    def files(self) -> list[Place]:
        return list(map(self.root.inside, self.names))


def is_pattern(place: Place) -> bool:
    return not place.is_on_web and glob.has_magic(place.path)


def list_folder(folder: Place) -> Listing:
    _require_no_log_above(folder)
    return _listing(folder, files_below(folder, folder.path))


def list_matches(pattern: Place, is_zarr: Callable[[Place], bool]) -> Listing:
    """A folder that matches stands for all that is in it."""
    steps, shown = pattern.path.split("/"), pattern.name.split("/")
    # A folder's own name may have brackets in it.
    fixed = next(k for k in reversed(range(len(steps))) if _is_start(pattern, steps[:k]))
    name = "/".join(shown[: max(len(shown) - (len(steps) - fixed), 0)]) or "."
    root = Place(name, pattern.files, "/".join(steps[:fixed]))
    if root.is_local:
        matches = [
            f"{root.path}/{each}"
            for each in glob.glob("/".join(steps[fixed:]), root_dir=f"{root.path}/", recursive=True)
        ]
        folders = set(filter(root.files.isdir, matches))
    else:
        found = root.files.glob(pattern.path, detail=True)
        matches, folders = list(found), {path for path, facts in found.items() if facts["type"] == "directory"}
    if any(is_zarr(Place(path, root.files, path)) for path in folders):
        raise ValueError(f"{pattern.name} matches a Zarr store, and a pattern can join only Parquet or text. Name one.")
    for path in {root.path, *folders, *map(posixpath.dirname, matches)}:
        _require_no_log_above(Place(pattern.name, root.files, path))
    listing = _listing(
        root, [each for path in matches for each in (files_below(root, path) if path in folders else [path])]
    )
    if not listing.names:
        raise FileNotFoundError(f"There is nothing at {pattern.name}: no file matches the pattern. Check the path.")
    return listing


def partition_values(name: str) -> dict[str, str | None]:
    """From folders called KEY=VALUE, as Hive writes them. They stay text, so that 007 stays 007."""
    pairs = [step.split("=", 1) for step in name.split("/")[:-1] if "=" in step]
    return {unquote(key): None if value == "__HIVE_DEFAULT_PARTITION__" else unquote(value) for key, value in pairs}


def natural(path: str) -> list[int | str]:
    """part.10 comes after part.9."""
    return [int(part) if place % 2 else part for place, part in enumerate(re.split(r"(\d+)", path))]


def _is_start(pattern: Place, steps: list[str]) -> bool:
    path = "/".join(steps)
    return not glob.has_magic(path) or (pattern.is_local and pattern.files.isdir(path))


def files_below(root: Place, path: str) -> list[str]:
    """Also through links to folders. A folder that cannot be listed is an error: fsspec's `find` would leave it out."""
    found: list[str] = []
    with root.reaching():
        entries = root.files.ls(path, detail=True)
    for entry in entries:
        if (name := entry["name"].rstrip("/")) != path.rstrip("/"):
            is_folder = entry["type"] == "directory" or (entry.get("islink") and root.files.isdir(name))
            is_hidden = _is_hidden(step := posixpath.basename(name)) and step not in (*_LOGS, "_sidecars")
            found += [name] if not is_folder else [] if is_hidden else files_below(root, f"{name}/")
    return found


def _listing(root: Place, paths: list[str]) -> Listing:
    names = {path.removeprefix(root.path.rstrip("/")).lstrip("/") for path in paths}
    for name in names:
        if posixpath.basename(name) == UNFINISHED_FOLDER:
            raise ValueError(f"{root.name} was not written to its end. Wait for that, or write it again.")
        for log in _LOGS.keys() & name.split("/"):
            raise _log_error(root.name, _LOGS[log])
        if re.search(r"(^|/)metadata/[^/]*\.metadata\.json$", name):
            raise _log_error(root.name, "an Iceberg")
    return Listing(root, sorted(filter(_is_data, names), key=natural))


def _is_data(name: str) -> bool:
    steps = name.split("/")
    return not any(map(_is_hidden, steps)) and (name.endswith(PARQUET_ENDINGS) or not _NOTES.fullmatch(steps[-1]))


def _is_hidden(step: str) -> bool:
    """Writers keep their own files, and unfinished ones, under names that begin with a dot or an underscore."""
    return step.startswith(".") or (step.startswith("_") and "=" not in step)


def _require_no_log_above(folder: Place) -> None:
    """At the folder or, if it is a partition, at the table that it belongs to."""
    path = folder.path.rstrip("/")
    while True:
        for log, kind in _LOGS.items():
            if folder.files.exists(f"{path}/{log}/"):
                raise _log_error(folder.name, kind)
        if "=" not in posixpath.basename(path):
            return
        path = posixpath.dirname(path)


def _log_error(name: str, kind: str) -> ValueError:
    remedy = "Name the table's own folder" if kind == "a Delta" else "Export it as plain Parquet"
    return ValueError(f"{name} has files of {kind} table, and only its log says which of them still count. {remedy}.")
