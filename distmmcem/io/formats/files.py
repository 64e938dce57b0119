"""A path, a pattern or a URL to its reader, by what is there and not by its name.

The readers whose libraries are slow to load are imported on use.
"""

import os
from dataclasses import replace
from urllib.parse import parse_qsl

from distmmcem.io.formats.excel import read_excel
from distmmcem.io.formats.readstat import PACKAGES, read_stat_file
from distmmcem.io.formats.signatures import UNREAD, format_of, format_of_archive, is_zarr, root_in_archive
from distmmcem.io.formats.text.reader import read_text
from distmmcem.io.formats.text.stream import TextFile
from distmmcem.io.options import ReadOptions
from distmmcem.io.places.listing import Listing, is_pattern, list_folder, list_matches, partition_values
from distmmcem.io.places.place import Place
from distmmcem.io.table.table import Table


def read_file(path: str, options: ReadOptions) -> Table:
    place = Place.of(path, options)
    with place.reaching():
        kind = _kind(place)
    if kind == "Zarr":
        return _read_zarr(place.path if place.is_local or place.is_on_web else path, place, options)
    if kind == "Delta":
        from distmmcem.io.formats.delta import read_delta

        return read_delta(place, options)
    if kind == "pattern":
        return _read_matches(place, list_matches(place), options)
    if kind != "folder":
        return _read_one(place, kind, options)
    if (listing := list_folder(place).of_parquet()).names:
        return _read_parquet(listing.files, listing.names, options)
    if place.is_on_web:
        raise ValueError(f"{place.name} {UNREAD['HTML']}.")
    raise ValueError(
        f"{place.name} is a folder, but neither a Zarr store nor one of Parquet files. Name a file in it, or "
        "several with a pattern such as *.csv."
    )


def _kind(place: Place) -> str:
    files, path = place.files, place.path
    if is_zarr(place):
        return "Zarr"
    if place.is_on_web:
        if (kind := format_of(place.head())) != "HTML" or "?" in path:
            return kind
        return "Delta" if _has_delta_log(place) else "folder"  # the page may be a listing
    if files.isdir(path):
        return "Delta" if files.isdir(place.inside("_delta_log").path) else "folder"
    if not files.exists(path):
        if is_pattern(place):
            return "pattern"
        raise FileNotFoundError(f"There is nothing at {place.name}. Check the path.")
    if files.info(path)["type"] != "file" and not os.path.isfile(path):
        raise ValueError(f"{place.name} is a pipe or a device, which cannot be read twice. Save the data to a file.")
    return format_of(place.head())


def _has_delta_log(page: Place) -> bool:
    return any(name.rstrip("/").endswith("/_delta_log") for name in page.files.ls(page.path, detail=False))


def _read_one(place: Place, kind: str, options: ReadOptions) -> Table:
    if kind == "Parquet":
        return _read_parquet([place], [""], options)
    if place.is_on_web and kind not in UNREAD:
        place = place.on_disk()
    if kind == "zip":
        kind = format_of_archive(place)
    if kind in UNREAD:
        raise ValueError(f"{place.name} {UNREAD[kind]}.")
    if kind == "text":
        return _read_texts(place.name, [place], options)
    place = place.on_disk()
    if kind == "Excel":
        with place.open() as file:
            return read_excel(place.name, file, place.version, options)
    if kind in PACKAGES:
        return read_stat_file(place, kind, options)
    if kind == "zipped Zarr":
        return _read_zipped_zarr(place.path, options)
    options.refuse_text_options(kind)
    if kind == ".npy":
        from distmmcem.io.formats.npy import read_npy

        return read_npy(place.path, options)
    from distmmcem.io.formats.netcdf import read_netcdf

    return read_netcdf(place.path, options)


def _read_matches(pattern: Place, listing: Listing, options: ReadOptions) -> Table:
    if (parquet := listing.of_parquet()).names:
        return _read_parquet(parquet.files, parquet.names, options)
    files = listing.files
    for file in files:
        kind = format_of(file.head())
        if len(files) == 1:
            return _read_one(file, kind, options)
        if (format_of_archive(file) if kind == "zip" else kind) != "text":
            raise ValueError(
                f"{pattern.name} matches {file.name}, but a pattern can join only Parquet files or only text files. "
                "Narrow it, or name one file."
            )
    return _read_texts(pattern.name, files, options)


def _read_texts(name: str, places: list[Place], options: ReadOptions) -> Table:
    files = [TextFile(place.name, place.open, options.text.encoding) for place in places]
    return read_text(name, files, tuple(place.version for place in places), options)


def _read_parquet(files: list[Place], names: list[str], options: ReadOptions) -> Table:
    """The `names` are below the folder that was given, so that those above it add no columns."""
    from distmmcem.io.formats.parquet.reader import read_parquet

    return read_parquet(list(zip(files, map(partition_values, names), strict=True)), options)


def _read_zarr(location: str, place: Place, options: ReadOptions) -> Table:
    from distmmcem.io.formats.zarr.reader import read_zarr
    from distmmcem.io.formats.zarr.stores import open_store

    options.refuse_text_options("Zarr")
    if place.is_on_web and "?" in location:  # the query belongs after the name of each of the store's files
        location, _, query = location.partition("?")
        storage = {**(options.storage_options or {}), "params": dict(parse_qsl(query, keep_blank_values=True))}
        options = replace(options, storage_options=storage)
    return read_zarr(open_store(location, options), options)


def _read_zipped_zarr(path: str, options: ReadOptions) -> Table:
    import zarr

    from distmmcem.io.formats.zarr.reader import read_zarr

    options.refuse_text_options("Zarr")
    return read_zarr(zarr.open(zarr.storage.ZipStore(path, mode="r"), path=root_in_archive(path), mode="r"), options)
