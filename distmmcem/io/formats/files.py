"""A path, a pattern or a URL to its format's module, by what is there and not by its name.

Such a module has `read(place, options)`, which gives a `Table`. One whose files can be joined also has
`read_several(name, listing, options)`. Each is imported on use, since their libraries are slow to load.
"""

import os
import re
from dataclasses import replace
from importlib import import_module
from types import ModuleType

from distmmcem.errors import DataWarning, listed, warn
from distmmcem.io.formats.signatures import UNREAD, format_of, format_of_archive, is_zarr
from distmmcem.io.options import ReadOptions
from distmmcem.io.places.listing import PARQUET_ENDINGS, Listing, is_pattern, list_folder, list_matches
from distmmcem.io.places.place import Place
from distmmcem.io.table.table import Table

_MODULES = {
    "text": "text.reader",
    "Excel": "excel",
    "Parquet": "parquet.reader",
    "Delta": "delta",
    "Zarr": "zarr.reader",
    "NetCDF": "netcdf",
    ".npy": "npy",
    **dict.fromkeys(("dta", "sav", "por", "sas7bdat", "xport"), "readstat"),
}
_IN_PLACE = "Parquet", "Delta", "Zarr", *UNREAD  # the others cannot be read in pieces from a web server
_OTHER_DATA = re.compile(r"(?i).*\.(csv|tsv|xlsx|orc|avro|feather|arrow|jsonl)(\.\w+)?")


def read_file(path: str, options: ReadOptions) -> Table:
    place = Place.of(path, options.storage_options)
    with place.reaching():
        kind = _kind(place)
    if kind not in ("folder", "pattern"):
        return _read_one(place, kind, options)
    listing = list_folder(place) if kind == "folder" else list_matches(place, is_zarr)
    if (parquet := _only_parquet(listing)).names:
        return _read_several("Parquet", place.name, parquet, options)
    if kind == "pattern":
        return _read_matches(place.name, listing, options)
    if place.is_on_web:
        raise ValueError(f"{place.name} {UNREAD['HTML']}.")
    raise ValueError(
        f"{place.name} is a folder, but neither a Zarr store nor one of Parquet files. Name a file in it, or "
        "several with a pattern such as *.csv."
    )


def _kind(place: Place) -> str:
    files, path = place.files, place.path
    if place.is_on_web:
        return _kind_on_web(place)
    if is_zarr(place):
        return "Zarr"
    if files.isdir(path):
        return "Delta" if files.isdir(place.inside("_delta_log").path) else "folder"
    if is_pattern(place) and not files.exists(path):
        return "pattern"
    if files.info(path)["type"] != "file" and not os.path.isfile(path):
        raise ValueError(f"{place.name} is a pipe or a device, which cannot be read twice. Save the data to a file.")
    return format_of(place.head())


def _kind_on_web(place: Place) -> str:
    """At a store's own address a server may have nothing, or a listing in some markup."""
    try:
        head = place.head()
    except OSError:
        if is_zarr(place):
            return "Zarr"
        raise
    if re.match(rb"\W*[<\[{]|\s*\Z", head) and is_zarr(place):
        return "Zarr"
    if (kind := format_of(head)) != "HTML":
        return kind
    return "Delta" if place.inside("_delta_log").path in place.files.ls(place.path, detail=False) else "folder"


def _read_one(place: Place, kind: str, options: ReadOptions) -> Table:
    if place.is_on_web and kind not in _IN_PLACE:
        place = place.on_disk()
    if (kind := format_of_archive(place) if kind == "zip" else kind) in UNREAD:
        raise ValueError(f"{place.name} {UNREAD[kind]}.")
    table: Table = _module(kind).read(place, options)
    return table


def _read_matches(name: str, listing: Listing, options: ReadOptions) -> Table:
    for file in listing.files:
        kind = format_of(file.head())
        if len(listing.names) == 1:
            return _read_one(file, kind, options)
        if (format_of_archive(file) if kind == "zip" else kind) != "text":
            raise ValueError(
                f"{name} matches {file.name}, but a pattern can join only Parquet files or only text files. "
                "Narrow it, or name one file."
            )
    return _read_several("text", name, listing, options)


def _read_several(kind: str, name: str, listing: Listing, options: ReadOptions) -> Table:
    table: Table = _module(kind).read_several(name, listing, options)
    return table


def _module(kind: str) -> ModuleType:
    return import_module(f"{__package__}.{_MODULES[kind]}")


def _only_parquet(listing: Listing) -> Listing:
    """A file that is named as Parquet stays, so that damage to it is an error."""
    found = [
        name
        for name, file in zip(listing.names, listing.files, strict=True)
        if name.endswith(PARQUET_ENDINGS) or format_of(file.head()) == "Parquet"
    ]
    if found and (others := [name for name in sorted({*listing.names} - {*found}) if _OTHER_DATA.fullmatch(name)]):
        warn(f"Only the Parquet files in {listing.root.name} are read, and not {listed(others, 3)}.", DataWarning)
    return replace(listing, names=found)
