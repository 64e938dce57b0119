"""Writing a file or a folder, here or at a URL, so that nobody takes a part of it for the whole.

On this machine a draft is renamed. An object store has no rename, but one object appears whole or not at all. So a file
is uploaded once it is finished, and a folder holds a marker until then, and gets its metadata last.
"""

import os
import posixpath
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from distmmcem.common.interrupts import uninterrupted
from distmmcem.io.marks import UNFINISHED_FOLDER
from distmmcem.io.places import scratch
from distmmcem.io.places.addresses import PathLike
from distmmcem.io.places.place import Place
from distmmcem.io.places.staging import staged, writable_path


def writable(path: PathLike) -> Place:
    """The place, once it is clear that something can be written there."""
    if (place := Place.of(os.fspath(path))).is_local:
        return replace(place, path=writable_path(path).as_posix())
    if place.is_on_web:
        raise ValueError(f"Cannot write to the web address {place.name}. Use a path, or a URL such as s3://.")
    with writing(place):
        place.files.pipe_file(probe := _beside(place).path, b"")
        place.files.rm_file(probe)
    return place


@contextmanager
def writing(place: Place) -> Iterator[None]:
    """Each file system has errors of its own."""
    try:
        with place.reaching():
            yield
    except FileNotFoundError:
        raise FileNotFoundError(f"Cannot write {place.name}: its bucket or folder does not exist. Create it.") from None


@contextmanager
def new_file(path: PathLike) -> Iterator[Path]:
    """Yield a local file, which replaces `path` if the block ends without an error."""
    if (place := Place.of(os.fspath(path))).is_local:
        with staged(path) as draft:
            yield draft
        return
    draft = Path(scratch.folder(), uuid.uuid4().hex)
    try:
        yield draft
        with writing(place):
            place.files.put_file(str(draft), place.path)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def new_folder(path: PathLike) -> Iterator[Place]:
    """The same for a folder, which at a URL is written there. An old one stays whole until the new one is."""
    if (place := Place.of(os.fspath(path))).is_local:
        with staged(path, folder=True) as folder:
            yield replace(place, path=folder.as_posix())
        return
    with writing(place):
        draft = _beside(place) if place.files.exists(place.path) else place
        place.files.makedirs(draft.path, exist_ok=True)
        place.files.pipe_file(draft.inside(UNFINISHED_FOLDER).path, b"")
    try:
        yield draft
    except BaseException:
        with suppress(Exception), uninterrupted():
            place.files.invalidate_cache()
            place.files.rm(draft.path, recursive=True)
        raise
    with uninterrupted(), writing(place):
        if draft is not place:
            _move(draft, place)
        place.files.rm_file(place.inside(UNFINISHED_FOLDER).path)


def write_text(path: PathLike, text: str) -> None:
    if os.path.isdir(path):
        raise IsADirectoryError(f"Cannot write {path}: it is a folder. Give the name of a file.")
    with new_file(path) as draft, draft.open("w", encoding="utf-8") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())


def _beside(place: Place) -> Place:
    folder, name = posixpath.split(place.path.rstrip("/"))
    return replace(place, path=posixpath.join(folder, f".{name}.{uuid.uuid4().hex[:8]}.partial"))


def _move(draft: Place, target: Place) -> None:
    """The store copies the objects itself. Zarr's metadata goes first and comes last."""
    files = target.files
    files.invalidate_cache()
    old, new = (_in_layers(each) for each in (target, draft))
    files.pipe_file(target.inside(UNFINISHED_FOLDER).path, b"")
    for names in filter(None, reversed(old)):
        files.rm([target.inside(name).path for name in names])
    for names in filter(None, new):
        files.copy(*([each.inside(name).path for name in names] for each in (draft, target)))
    files.rm(draft.path, recursive=True)


def _in_layers(folder: Place) -> list[list[str]]:
    """The names of its data, of its arrays' metadata, and of its own."""
    names = {path.removeprefix(folder.path.rstrip("/")).lstrip("/") for path in folder.files.find(folder.path)}
    names -= {UNFINISHED_FOLDER, ""}
    of_arrays, own = {name for name in names if name.endswith("/zarr.json")}, names & {"zarr.json"}
    return [sorted(names - of_arrays - own), sorted(of_arrays), sorted(own)]
