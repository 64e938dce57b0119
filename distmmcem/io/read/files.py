"""A path or URL to its reader, by what is in it and not by its name."""

import os
import zipfile
from contextlib import suppress
from functools import partial

import fsspec

from distmmcem.io.options import ReadOptions
from distmmcem.io.read.excel import read_excel
from distmmcem.io.read.netcdf import read_netcdf
from distmmcem.io.read.npy import read_npy
from distmmcem.io.read.parquet import read_parquet
from distmmcem.io.read.text.reader import read_text
from distmmcem.io.read.text.stream import TextFile
from distmmcem.io.read.zarr import open_store, read_zarr
from distmmcem.io.table import Table

_MAGIC = {
    b"PAR1": "Parquet",
    b"\x93NUMPY": ".npy",
    b"CDF\x01": "NetCDF",
    b"CDF\x02": "NetCDF",
    b"CDF\x05": "NetCDF",
    b"\x89HDF": "NetCDF",
    b"\xd0\xcf\x11\xe0": ".xls",
}


def read_file(path: str, options: ReadOptions) -> Table:
    location = path.removeprefix("file://")
    remote = "://" in location
    if not remote:
        options.refuse("a local path", "storage_options")
        location = os.path.abspath(os.path.expanduser(location))  # workers have other working directories
    try:
        files, inner = (
            fsspec.core.url_to_fs(location, **options.storage_options or {})
            if remote
            else (fsspec.filesystem("file"), location)
        )
        files.invalidate_cache()
        kind = _kind(files, inner, path)
    except (ImportError, ValueError, OSError):
        raise
    except Exception as error:  # each file system has its own
        raise OSError(f"{path} cannot be reached ({error}). Check the address and storage_options=.") from None

    if kind == "text":
        file = TextFile(path, partial(files.open, inner, "rb"), options.text.encoding)
        return read_text(file, (location, files.ukey(inner)), options)
    if kind == "Excel":
        return read_excel(path, files.cat_file(inner), options)
    if kind == ".xls":
        raise ValueError(f"{path} is in Excel's old format, or has a password. Save it as .xlsx or CSV.")
    options.refuse_text_options(kind)
    if kind == "Zarr":
        return read_zarr(open_store(location, options), options)
    if kind == "Parquet":
        return read_parquet(path, files if remote else None, inner, options)
    if remote:  # these libraries read only local files
        with fsspec.filesystem("simplecache", fs=files).open(inner) as copy:
            location = copy.name
    return read_npy(location, options) if kind == ".npy" else read_netcdf(location, options)


def _kind(files: fsspec.AbstractFileSystem, path: str, shown: str) -> str:
    if any(files.isfile(f"{path}/{name}") for name in ("zarr.json", ".zgroup", ".zarray")):
        return "Zarr"
    if files.isdir(path):
        if any(name.endswith((".parquet", ".parq", ".pq")) for _, _, names in files.walk(path, 6) for name in names):
            return "Parquet"
        raise ValueError(f"{shown} is a folder, but neither a Zarr store nor one of Parquet files. Name a file in it.")
    if not files.exists(path):
        raise FileNotFoundError(f"There is nothing at {shown}. Check the path.")
    if files.info(path)["type"] != "file" and not os.path.isfile(path):
        raise ValueError(f"{shown} is a pipe or a device, which cannot be read twice. Save the data to a file.")
    with files.open(path, "rb") as file:
        magic = file.read(8)
        if magic.startswith(b"PK"):
            with suppress(zipfile.BadZipFile), zipfile.ZipFile(file) as archive:
                if "xl/workbook.xml" in archive.namelist():
                    return "Excel"
        if magic.startswith(b"PAR1") and magic[4:].isascii() and magic[4:].decode().isprintable():
            return "text"  # a column called PAR1
    return next((kind for prefix, kind in _MAGIC.items() if magic.startswith(prefix)), "text")
