"""A file's format, from its contents."""

import re
import zipfile
from contextlib import suppress

from distmmcem.io.places.place import Place

_ZARR_DOCUMENTS = ("zarr.json", ".zgroup", ".zarray")
_SIGNATURES = {
    rb"PAR1(?s:.){0,3}[\0-\x08\x0e-\x1f]": "Parquet",  # and not a column called PAR1
    rb"PARE(?s:.){0,3}[\0-\x08\x0e-\x1f]": "encrypted Parquet",
    rb"\x93NUMPY": ".npy",
    rb"CDF[\x01\x02\x05]|\x89HDF": "NetCDF",
    rb"PK\x03\x04": "zip",
    rb"\xd0\xcf\x11\xe0": ".xls",
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01": "dta",
    rb"\$FL[23]@\(#\)|\x5b\xc6\xd3\xf2": "sav",
    rb"\0{12}\xc2\xea\x81\x60\xb3\x14\x11\xcf": "sas7bdat",
    rb"\0{12}\xc2\xea\x81\x63\xb3\x14\x11\xcf": "SAS catalogue",
    rb"HEADER RECORD\*{7}LIB": "xport",
    rb"\*\*COMPRESSED\*\*": "CPORT",
    rb"(?i:(\xef\xbb\xbf)?\s*<(!doctype html|html))": "HTML",
}
UNREAD = {
    ".xls": "is in Excel's old format, or has a password. Save it as .xlsx or CSV",
    ".xlsb": "is in Excel's binary format. Save it as .xlsx or CSV",
    ".ods": "is an OpenDocument file. Save it as .xlsx or CSV",
    "encrypted Parquet": "is encrypted. Write a copy that is not",
    "SAS catalogue": "is a SAS catalogue, which holds no rows. Name the .sas7bdat file",
    "CPORT": "was written by PROC CPORT, which only SAS reads. Save it as .sas7bdat, or with the XPORT engine",
    "HTML": "is a web page, not a table. Use the address of the file itself, often called raw or download",
}


def format_of(head: bytes) -> str:
    """From the first 1,024 bytes."""
    if head.replace(b"\r", b"").replace(b"\n", b"")[456:464] == b"SPSSPORT":
        return "por"
    return next((kind for signature, kind in _SIGNATURES.items() if re.match(signature, head)), "text")


def format_of_archive(place: Place) -> str:
    with place.open() as file, suppress(zipfile.BadZipFile), zipfile.ZipFile(file) as archive:
        names = archive.namelist()
        for member, kind in {"xl/workbook.xml": "Excel", "xl/workbook.bin": ".xlsb", "mimetype": ".ods"}.items():
            if member in names:
                return kind
        if any(name.rpartition("/")[2] in _ZARR_DOCUMENTS for name in names):
            return "Zarr"
    return "text"


def root_in_archive(path: str) -> str:
    """Of a zipped Zarr store: "", or the folder that was zipped."""
    with zipfile.ZipFile(path) as archive:
        found = [name.rpartition("/") for name in archive.namelist()]
    return min((folder for folder, _, name in found if name in _ZARR_DOCUMENTS), key=len)


def is_zarr(place: Place) -> bool:
    if not place.is_on_web:
        return any(place.files.isfile(place.inside(name).path) for name in _ZARR_DOCUMENTS)
    for name in _ZARR_DOCUMENTS:  # some servers send the same file, or a page, for any address
        with suppress(OSError):
            document = place.inside(name)
            if document.head().lstrip().startswith(b"{") and b'"zarr_format"' in document.head(2**26):
                return True
    return False
