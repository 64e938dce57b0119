"""Write beside the target and rename, so that an output is whole or absent and nothing else is harmed."""

import errno
import os
import shutil
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from distmmcem.common.interrupts import uninterrupted
from distmmcem.io.places.addresses import PathLike, local_path


def writable_path(path: PathLike) -> Path:
    """The absolute path, once it is clear that something can be written there."""
    target = Path(local_path(path) or path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist. Create it first.")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"Cannot write {path}: the folder {target.parent} is read-only. Choose another.")
    return target


@contextmanager
def staged(path: PathLike, folder: bool = False) -> Iterator[Path]:
    """Yield an empty file or `folder` that replaces `path` if the block ends without an error.

    Nobody can read it who could not read what it replaces.
    """
    target = writable_path(path)
    draft, old = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial"), None
    try:
        old = target.stat() if target.exists() else None
        mode = (0o777 if folder else 0o666) & (0o700 if old else 0o777)
        draft.mkdir(mode) if folder else draft.touch(mode)
        yield draft
        if old and stat.S_ISDIR(old.st_mode) == folder:
            with suppress(OSError, AttributeError):  # if that is allowed here
                os.chown(draft, -1, old.st_gid)
            draft.chmod(stat.S_IMODE(old.st_mode))
        _swap(draft, target)
    except OSError as error:
        if error.errno is None:  # it is one of ours, about the input
            raise
        cause = "The disk is full" if error.errno in (errno.ENOSPC, errno.EDQUOT) else f"There was a fault ({error})"
        raise OSError(
            error.errno,
            f"{cause}, so {path} could not be written; any earlier version is intact. "
            "Free some space or choose another place",
        ) from error
    finally:
        _remove(draft)


@uninterrupted()
def _swap(draft: Path, target: Path) -> None:
    if not (target.exists() and (draft.is_dir() or target.is_dir())):
        os.replace(draft, target)
        return
    old = draft.with_suffix(".old")
    target.rename(old)
    try:
        draft.rename(target)
    except BaseException:
        old.rename(target)
        raise
    _remove(old)


@uninterrupted()
def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)
