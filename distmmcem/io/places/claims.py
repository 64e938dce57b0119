"""Which paths a command may write to."""

import glob
import json
import os
from contextlib import suppress
from pathlib import Path, PurePosixPath

from distmmcem.io.marks import MANIFEST, MARK, UNFINISHED_FOLDER
from distmmcem.io.places.addresses import PathLike, is_web_address, local_path
from distmmcem.io.places.place import Place
from distmmcem.io.places.targets import writable


def claim_output(path: PathLike, overwrite: bool, *inputs: PathLike | None, folder: bool) -> None:
    """Make sure, before any long work, that writing `path` loses nothing that the user has not given up."""
    target = writable(path)
    name, files = target.name, target.files
    for source in (os.fspath(each) for each in inputs if each is not None):
        if _overlaps(target, source):
            shown = Place.of(source).name
            raise ValueError(
                f"Cannot write {name}: it is, holds or lies inside {shown}, which is in use. Choose another path."
            )
    with target.reaching():
        exists, is_folder = files.exists(target.path), files.isdir(target.path)
    if is_folder and not folder:
        raise IsADirectoryError(f"Cannot write {name}: it is a folder. Give the name of a file.")
    if is_folder and not _is_ours(target):
        raise ValueError(
            f"{name} is a folder that distmmcem did not write, and is never replaced. Choose another path."
        )
    if exists and not (is_folder or files.isfile(target.path)):
        raise ValueError(f"{name} is not a regular file, and is never replaced. Choose another path.")
    if exists and not overwrite:
        raise FileExistsError(f"{name} exists. Pass --overwrite to replace it, or choose another path.")


def _overlaps(target: Place, source: str) -> bool:
    if (location := local_path(source)) is None:
        if (
            target.is_local
            or is_web_address(source)
            or type((other := Place.of(source)).files) is not type(target.files)
        ):
            return False
        one, pattern = PurePosixPath(target.path), PurePosixPath(other.path)
        return one.is_relative_to(pattern) or pattern.is_relative_to(one) or one.match(other.path)
    matches = [] if os.path.exists(location) else glob.glob(location, recursive=True)
    return target.is_local and any(_overlap(Path(target.path), Path(each).resolve()) for each in [location, *matches])


def _overlap(one: Path, other: Path) -> bool:
    same = one.exists() and other.exists() and one.samefile(other)
    return same or one.is_relative_to(other) or other.is_relative_to(one)


def _is_ours(folder: Place) -> bool:
    with suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        attributes = json.loads(folder.files.cat_file(folder.inside("zarr.json").path))["attributes"]
        return bool(MARK.items() <= attributes.items())
    return any(folder.files.exists(folder.inside(name).path) for name in (MANIFEST, UNFINISHED_FOLDER))
