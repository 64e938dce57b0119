"""Results to Zarr, NetCDF, Parquet or CSV, batch by batch in row order, so that memory stays bounded."""

import os
from collections.abc import Callable
from importlib import import_module
from pathlib import Path, PurePosixPath
from typing import Protocol, cast

from distmmcem.errors import DataWarning, warn
from distmmcem.io.places.addresses import PathLike, without_secrets
from distmmcem.io.places.place import Place
from distmmcem.io.places.targets import new_file, new_folder
from distmmcem.io.write import netcdf, parquet
from distmmcem.io.write.results import Earlier, Output, Span, Tally
from distmmcem.io.write.text import write_csv

_FILES: dict[str, Callable[[Path, Output, Span], None]] = {
    ".nc": netcdf.write_netcdf,
    ".parquet": parquet.write_file,
    ".csv": write_csv,
}


class FolderFormat(Protocol):
    """The module of a format whose outputs are folders. They can grow, and workers can write them."""

    def earlier(self, place: Place, output: Output) -> Earlier: ...
    def write_folder(self, place: Place, output: Output, span: Span) -> None:
        """The `span` begins where what is there ends."""


def is_folder(path: PathLike, append: bool = False) -> bool:
    """Whether an output of this name is one. Any fault of the name shows here, before the long work."""
    ending = _ending(path)
    if ending not in (".zarr", *_FILES):
        raise ValueError(
            f"The format of {without_secrets(str(path))} is not clear. End its name in .zarr, .nc, .parquet or .csv."
        )
    if append and ending not in (".zarr", ".parquet"):
        raise ValueError("--append is for Zarr and for folders of Parquet. End the output's name in .zarr or .parquet.")
    if ending == ".nc":
        netcdf.library()
    return ending == ".zarr" or (ending == ".parquet" and (append or os.fspath(path).endswith("/")))


def write_output(path: PathLike, output: Output, first_row: int | None = None) -> Tally:
    """With a `first_row`, the rows from there on are added to the folder that has the earlier ones."""
    span = Span(range(first_row or 0, output.table.shape[0]))
    if first_row is not None:
        _folder_format(path).write_folder(Place.of(os.fspath(path)), output, span)
    elif is_folder(path, output.grows):
        with new_folder(path) as draft:
            _folder_format(path).write_folder(draft, output, span)
    else:
        with new_file(path) as file:
            _FILES[_ending(path)](file, output, span)
    for doubt in sorted(span.tally.doubts):
        warn(doubt, DataWarning)
    return span.tally


def earlier_output(path: PathLike, output: Output) -> Earlier | None:
    """What lies at the `path`, if anything does that was finished."""
    place = Place.of(os.fspath(path))
    with place.reaching():
        if not place.files.exists(place.path) or place.is_unfinished:
            return None
        if not place.files.isdir(place.path):
            raise ValueError(
                f"{place.name} is one file, which cannot grow. Write it again with --append --overwrite, as a folder."
            )
        return _folder_format(path).earlier(place, output)


def _ending(path: PathLike) -> str:
    return PurePosixPath(os.fspath(path)).suffix.lower()


def _folder_format(path: PathLike) -> FolderFormat:
    """On use, since Zarr is slow to load."""
    return cast(FolderFormat, import_module(f"{__package__}{_ending(path)}"))
