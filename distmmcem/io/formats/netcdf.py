"""NetCDF files, through xarray but with the decoding of all other sources."""

import math
import os
from collections.abc import Iterator
from functools import cache, partial
from posixpath import join

import xarray as xr
from xarray.backends import CachingFileManager, NetCDF4DataStore
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from distmmcem.common.arrays import Source
from distmmcem.errors import needs_extra
from distmmcem.io.formats.cf.choice import choose
from distmmcem.io.formats.cf.groups import gather
from distmmcem.io.formats.cf.layout import GridLayout
from distmmcem.io.formats.cf.reader import table_of_choice
from distmmcem.io.formats.cf.variables import Contents
from distmmcem.io.formats.xarray import chosen_cells
from distmmcem.io.options import ReadOptions
from distmmcem.io.places.place import Place
from distmmcem.io.table.table import Table


def read(place: Place, options: ReadOptions) -> Table:
    options.refuse_text_options("NetCDF")
    with needs_extra("netcdf", "Reading NetCDF"):
        import netCDF4
    opener: Source = netCDF4.Dataset
    name, path = place.name, place.on_disk().path
    # All tables of one file share a handle. With two, closing one after it has read text can crash the library.
    status = os.stat(path)
    version = status.st_ino, status.st_size, status.st_mtime_ns
    file = CachingFileManager(opener, path, mode="r", lock=NETCDF4_PYTHON_LOCK, manager_id=version)
    try:
        groups = list(_groups_in(file.acquire(), ""))
    except OSError as error:
        raise ValueError(f"{name} cannot be read as NetCDF ({error.strerror}). Copy or write it again.") from None
    if status.st_size < (least := _least_size(file.acquire())):
        raise ValueError(f"{name} is cut short: it has {status.st_size:,} of its {least:,} bytes. Copy it again.")
    contents, options = gather(cache(partial(_look, file, groups)), lambda: groups[1:], options)
    return table_of_choice(choose(contents, options), options, partial(chosen_cells, file=name), GridLayout)


def _groups_in(group: Source, path: str) -> Iterator[str]:
    yield path
    for name, inner in group.groups.items():
        yield from _groups_in(inner, join(path, name))


def _least_size(file: Source) -> int:
    """Of the header and the values in a classic format, where the library reads zeros past the file's end."""
    if not file.data_model.startswith("NETCDF3"):
        return 0
    count = 8 if file.data_model.endswith("DATA") else 4
    offset = 4 if file.data_model.endswith("CLASSIC") else 8

    def counted(value: Source) -> int:
        return count + 4 * math.ceil((len(value) if isinstance(value, str | bytes) else value.nbytes) / 4)

    def attributes(owner: Source) -> int:
        return 4 + count + sum(counted(name) + 4 + counted(owner.getncattr(name)) for name in owner.ncattrs())

    size = 12 + 3 * count + attributes(file) + sum(counted(name) + count for name in file.dimensions)
    for name, each in file.variables.items():
        size += counted(name) + (2 + each.ndim) * count + attributes(each) + 4 + offset
        size += math.prod(each.shape) * each.dtype.itemsize
    return size


def _look(file: CachingFileManager[Source], groups: list[str], path: str) -> Contents | None:
    if path not in groups:
        return None
    dataset = xr.open_dataset(
        NetCDF4DataStore(file, path or None, mode="r"),
        mask_and_scale=False,
        decode_times=False,
        decode_timedelta=False,
        create_default_indexes=False,
        cache=False,
    )
    return Contents.of_xarray(dataset)
