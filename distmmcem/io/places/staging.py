"""Write beside the target and rename, so that an output is whole or absent and nothing else is harmed."""

import errno
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]


def writable_path(path: PathLike) -> Path:
    """The absolute path, once it is clear that something can be written there."""
    if "://" in os.fspath(path):
        raise ValueError(f"Cannot write to the URL {path}. Write to a local path and copy the result.")
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {target.parent} does not exist. Create it first.")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"Cannot write {path}: the folder {target.parent} is read-only. Choose another.")
    return target


@contextmanager
def staged(path: PathLike) -> Iterator[Path]:
    """Yield a path for a new file or folder that replaces `path` if the block ends without an error."""
    target = writable_path(path)
    draft = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        yield draft
        _swap(draft, target)
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise OSError(
                error.errno,
                f"The disk is full, so {path} could not be written; any earlier version is intact. "
                "Free some space or choose another place",
            ) from error
        raise
    finally:
        _remove(draft)


def write_text(path: PathLike, text: str) -> None:
    if os.path.isdir(path):
        raise IsADirectoryError(f"Cannot write {path}: it is a folder. Give the name of a file.")
    with staged(path) as draft, draft.open("w", encoding="utf-8") as file:
        file.write(text)
        file.flush()
        os.fsync(file.fileno())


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


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)
