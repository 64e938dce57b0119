"""Which paths a command may write to."""

import glob
import json
import os
from pathlib import Path

from distmmcem.io.marks import MARK
from distmmcem.io.places.addresses import PathLike, local_path
from distmmcem.io.places.staging import writable_path


def claim_output(path: PathLike, overwrite: bool, *inputs: PathLike | None, folder: bool) -> Path:
    """Make sure, before any long work, that writing `path` loses nothing that the user has not given up."""
    target = writable_path(path)
    for source in inputs:
        if source is None or (location := local_path(source)) is None:
            continue
        matches = [] if os.path.exists(location) else glob.glob(location, recursive=True)
        if any(_overlap(target, Path(each).resolve()) for each in [location, *matches]):
            raise ValueError(
                f"Cannot write {path}: it is, holds or lies inside {source}, which is in use. Choose another path."
            )
    if target.is_dir() and not folder:
        raise IsADirectoryError(f"Cannot write {path}: it is a folder. Give the name of a file.")
    if target.is_dir() and not _is_ours(target):
        raise ValueError(
            f"{path} is a folder that distmmcem did not write, and is never replaced. Choose another path."
        )
    if target.exists() and not (target.is_dir() or target.is_file()):
        raise ValueError(f"{path} is not a regular file, and is never replaced. Choose another path.")
    if target.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Pass --overwrite to replace it, or choose another path.")
    return target


def _overlap(one: Path, other: Path) -> bool:
    same = one.exists() and other.exists() and one.samefile(other)
    return same or one.is_relative_to(other) or other.is_relative_to(one)


def _is_ours(folder: Path) -> bool:
    try:
        attributes = json.loads((folder / "zarr.json").read_bytes())["attributes"]
        return bool(MARK.items() <= attributes.items())
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        return False
