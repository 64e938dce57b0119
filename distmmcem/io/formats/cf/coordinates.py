"""Where the columns of a Zarr store, a NetCDF file or an xarray object lie along their feature dimension, and the rows
along theirs.
"""

import numpy as np
import pandas as pd

from distmmcem.io.columns.decoding import counts_time
from distmmcem.io.formats.cf.choice import Choice
from distmmcem.io.formats.cf.times import as_dates
from distmmcem.io.formats.cf.variables import Variable
from distmmcem.io.table.table import Coordinate

_DURATIONS = {"days": "D", "hours": "h", "minutes": "m", "seconds": "s"}


def coordinates_of(choice: Choice) -> list[Coordinate]:
    """One for each variable along that dimension, if that has a name, and numbers, dates or nothing for labels."""
    if not isinstance(dim := choice.feature_dim, str):
        return []
    found = []
    for variable, positions, columns, *_ in choice.parts:
        if positions is None:
            continue
        stored = choice.contents.coordinate(variable, dim)
        values, unit = (np.arange(variable.sizes[dim]), "") if stored is None else _decoded(stored)
        if values.dtype.kind in "iufM" and not pd.isna(values[positions]).any():
            labels = [str(choice.names[j] if choice.names else j) for j in columns]
            found.append(Coordinate(labels, values[positions], dim, unit, variable.name, _unit(variable)))
    return found


def row_axes_of(choice: Choice) -> list[Coordinate]:
    """A dimension that has no numbers or dates is numbered."""
    found = []
    for dim, size in choice.rows_of(choice.first).items():
        stored = choice.contents.coordinate(choice.first, dim)
        values, unit = (np.arange(size), "") if stored is None else _decoded(stored)
        is_usable = values.dtype.kind in "iufM" and not pd.isna(values).any()
        name = dim if isinstance(dim, str) else f"dim_{dim}"
        found.append(Coordinate([], values, name, unit) if is_usable else Coordinate([], np.arange(size), name))
    return found


def _decoded(coordinate: Variable) -> tuple[np.ndarray, str]:
    """Its values and their unit."""
    values = coordinate.read({}) if coordinate.attrs.keys() & {"scale_factor", "add_offset"} else coordinate.array[:]
    values = np.asarray(values)
    if counts_time(coordinate.attrs) and values.dtype.kind in "iuf":
        values = np.ma.getdata(as_dates(np.ma.array(values), coordinate.attrs))
    if values.dtype.kind == "m":
        counts = {unit: values / np.timedelta64(1, code) for unit, code in _DURATIONS.items()}  # type: ignore[call-overload]
        unit = next((unit for unit, each in counts.items() if (each == each.round()).all()), "seconds")
        return counts[unit], unit
    if values.dtype == object and hasattr(values[0], "timetuple"):  # dates of another calendar
        values = pd.to_datetime(list(map(str, values)), errors="coerce", format="ISO8601", utc=True).values
    return values, "" if values.dtype.kind == "M" else _unit(coordinate)


def _unit(variable: Variable) -> str:
    """CF writes 1 for none."""
    unit = str(variable.attrs.get("units", "")).strip()
    return "" if unit == "1" else unit
