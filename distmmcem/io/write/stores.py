"""An output as variables along dimensions, which is what Zarr and NetCDF hold."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from posixpath import basename
from typing import Protocol

import numpy as np
import pandas as pd

from distmmcem.common.arrays import Json
from distmmcem.io.formats.cf.layout import GridLayout
from distmmcem.io.formats.cf.variables import REFERENCES, Variable, as_text
from distmmcem.io.marks import COLUMN
from distmmcem.io.table.grids import slab_shape, slabs_of_rows
from distmmcem.io.write.results import Output, Result, free_name, require_flat

_CHUNK_CELLS = 2**20
_LOWEST = np.int64(np.iinfo(np.int64).min)
_COPIED_REFERENCES = ("bounds", "climatology", "grid_mapping")


class Store(Protocol):
    """Text comes as Python's strings."""

    holes_in_integers: bool  # whether a result of whole numbers may have a code for "missing", or needs NaN

    def legal(self, name: str) -> str:
        """The nearest name that a variable can have."""

    def create(self, name: str, chunks: dict[str, tuple[int, int]], dtype: np.dtype, result: Result | None) -> None:
        """`chunks` has each dimension's size, and that of a chunk along it."""

    def write(self, name: str, slab: dict[str, slice], values: np.ndarray) -> None: ...

    def describe(self, name: str, attributes: Json) -> None: ...

    def finish(self, results: list[str], coordinates: list[str]) -> None: ...


def write_store(store: Store, output: Output) -> None:
    layout = output.table.layout
    grid = layout if isinstance(layout, GridLayout) else None
    rows = {grid.dim_name(dim): size for dim, size in grid.rows.items()} if grid else {"row": output.table.shape[0]}
    writer = _Writer(store, grid, [each for result in output.results for each in (result.name, result.dim) if each])
    titles = {result.name: writer.title_of(result, list(rows)) for result in output.results}
    for result in output.results:
        if result.dim and result.coordinate is not None and result.dim not in writer.created:
            writer.copy(result.dim, result.coordinate)
    along = [writer.name_for(free_name("imputation", list(rows)))] if output.copies else []
    for dim in along:
        writer.copy(dim, Variable(dim, (dim,), 1 + np.arange(len(output.copies))))
    names = {name: writer.name_for(name) for name in output.carried}

    # A grid's own variables keep their dimensions. A flat file's columns arrive with the batches.
    if grid is not None:
        for name in output.carried:
            writer.copy(names[name], grid.along_rows[name])
        output = replace(output, carried=[])
    mapping = writer.with_references(grid.choice.first, ["grid_mapping"]) if grid else {}
    integers = output.integers(store.holes_in_integers, [each for each in output.results if not each.is_flag])
    widest = max(len(result.columns) or 1 for result in output.results)
    chunks = dict(
        zip(rows, zip(rows.values(), slab_shape((*rows.values(), widest), _CHUNK_CELLS), strict=False), strict=True)
    )
    for number, batches in enumerate(output.copies or [output.batches]):
        start, copy = (
            0,
            (dict.fromkeys(along, (len(output.copies), 1)), dict.fromkeys(along, slice(number, number + 1))),
        )
        for carried, batch in (replace(output, carried=[]) if number else output).with_carried(batches):
            require_flat(carried)
            for key, column in carried.items():
                writer.write_column(names[str(key)], chunks, start, column)
            for result in output.results:
                values, attributes = batch[result.name], {**result.attributes, **mapping}
                if titles[result.name] != result.name and not result.is_flag:
                    attributes[COLUMN] = result.name
                if not isinstance(values, np.ndarray):
                    truths = result.complete and values.dtype.kind == "b"
                    values, more = _storable(pd.Series(values, dtype=bool if truths else None))
                    attributes |= more
                elif result.whole and store.holes_in_integers:
                    values, attributes = _as_integers(values, np.int32, attributes)
                elif result.columns and integers.keys() >= set(result.columns):
                    values, attributes = _as_integers(values, np.int64, attributes)
                writer.write_rows(titles[result.name], chunks, start, values, attributes, result, copy)
            start += len(carried)
    store.finish(list(titles.values()), [*names.values(), *writer.companions.values()])


@dataclass(eq=False)
class _Writer:
    store: Store
    grid: GridLayout | None
    taken: list[str]
    created: dict[str, set[str]] = field(default_factory=dict)  # variables, and the attributes that they have
    companions: dict[str, str] = field(default_factory=dict)  # bounds and grid mappings, and their names here
    with_lowest: set[str] = field(default_factory=set)  # carried columns in which that is a real value

    def name_for(self, name: str) -> str:
        self.taken.append(free_name(self.store.legal(name), self.taken))
        return self.taken[-1]

    def title_of(self, result: Result, dims: list[str]) -> str:
        """One that is named after a flat file's column keeps what it can of that name."""
        legal = " ".join(map(self.store.legal, result.name.split())) or "_"
        if result.input_dims or result.dim or (legal == result.name and legal not in dims):
            return result.name
        self.taken.append(free_name(legal, [*self.taken, *dims]))
        return self.taken[-1]

    def write_column(self, name: str, chunks: dict[str, tuple[int, int]], start: int, column: pd.Series) -> None:
        self.write_rows(name, chunks, start, *_storable(column))
        if column.dtype.kind == "i" and column.count() and int(column.min()) == _LOWEST:
            self.with_lowest.add(name)
        if name in self.with_lowest and "missing_value" in self.created[name]:
            raise ValueError(
                f"Column {name!r} has holes and the value {_LOWEST}, by which a store marks them. Write Parquet or CSV."
            )

    def write_rows(
        self,
        name: str,
        chunks: dict[str, tuple[int, int]],
        start: int,
        values: np.ndarray,
        attributes: Json,
        result: Result | None = None,
        copy: tuple[dict[str, tuple[int, int]], dict[str, slice]] = ({}, {}),
    ) -> None:
        """`copy` has the chunks of any leading dimension, and the place along it."""
        grid = tuple(size for size, _ in chunks.values())
        across = {result.dim: (values.shape[1],) * 2} if result and result.dim else {}
        self._prepare(name, copy[0] | chunks | across, values.dtype, attributes, result)
        for slab in slabs_of_rows(start, start + len(values), grid):
            shape = [len(range(size)[part]) for size, part in zip(grid, slab, strict=True)]
            block, values = np.split(values, [math.prod(shape)])
            parts = copy[1] | dict(zip(chunks, slab, strict=True)) | dict.fromkeys(across, slice(None))
            self.store.write(name, parts, block.reshape(*[1] * len(copy[1]), *shape, *block.shape[1:]))

    def copy(self, name: str, variable: Variable) -> None:
        """Unpacked. Times stay the counts that they were, so that any calendar comes through."""
        dims = [self.grid.dim_name(dim) if self.grid else str(dim) for dim in variable.dims]
        lengths = slab_shape((*variable.shape, 1), _CHUNK_CELLS)[:-1]
        chunks = dict(zip(dims, zip(variable.shape, lengths, strict=True), strict=True))
        attributes = {key: value for key, value in variable.description.items() if key not in REFERENCES}
        attributes |= self.with_references(variable, _COPIED_REFERENCES)
        for starts in itertools.product(*(range(0, size or 1, length) for size, length in chunks.values())):
            slab = [slice(start, start + length) for start, length in zip(starts, lengths, strict=True)]
            values = variable.read(dict(zip(variable.dims, slab, strict=True)))
            if np.ma.is_masked(values):  # what a missing cell holds is no real value anywhere
                attributes.setdefault("missing_value", values.data[values.mask][0])
            data = np.asarray(values.filled(attributes.get("missing_value")))
            if data.dtype.kind in "mM":
                counts, units = _storable(pd.Series(data.ravel()))
                data, attributes = counts.reshape(data.shape), attributes | units
            data = as_text(data) if data.dtype.kind in "SUTO" else data
            self._prepare(name, chunks, data.dtype, attributes, None)
            self.store.write(name, dict(zip(dims, slab, strict=True)), data)

    def with_references(self, variable: Variable, attributes: Sequence[str]) -> Json:
        """Those of the attributes whose variables the input has. These are copied."""
        others: Mapping[str, Variable] = self.grid.choice.contents.variables if self.grid else {}
        others = {basename(name): each for name, each in others.items()}
        found = {}
        for attribute in attributes:
            referred = list(variable.referred([attribute]))
            if referred and all(name in others and others[name] is not variable for name in referred):
                for name in referred:
                    if name not in self.taken:
                        self.companions[name] = self.name_for(name)
                        self.copy(self.companions[name], others[name])
                found[attribute] = re.sub(r"\S*/", "", variable.attrs[attribute])
        return found

    def _prepare(
        self, name: str, chunks: dict[str, tuple[int, int]], dtype: np.dtype, attributes: Json, result: Result | None
    ) -> None:
        if name not in self.created:
            self.store.create(name, chunks, dtype, result)
        if new := attributes.keys() - self.created.setdefault(name, set()):
            self.store.describe(name, {key: value for key, value in attributes.items() if key in new})
            self.created[name] |= new


def _as_integers(values: np.ndarray, dtype: type[np.signedinteger], attributes: Json) -> tuple[np.ndarray, Json]:
    """The code is declared only if it occurs, because xarray reads a variable that has one as floats."""
    holes, code = np.isnan(values), dtype(np.iinfo(dtype).min)
    integers = np.where(holes, code, np.where(holes, 0, values).astype(dtype))
    return integers, attributes | {"missing_value": code} if holes.any() else attributes


def _storable(column: pd.Series) -> tuple[np.ndarray, Json]:
    """The values in a type that does not depend on the batch, and the attributes that explain them."""
    coded: Json = {"missing_value": _LOWEST} if column.hasnans else {}
    if column.dtype.kind == "M":
        unit, word = ("ns", "nano") if "[ns" in str(column.dtype) else ("us", "micro")
        times = pd.to_datetime(column, utc=True).dt.tz_localize(None).to_numpy(f"datetime64[{unit}]")
        units = {"units": f"{word}seconds since 1970-01-01", "calendar": "proleptic_gregorian"}
        return times.view(np.int64), units | coded
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return column.to_numpy(), {}
    if column.dtype.kind == "f":
        return column.to_numpy(np.float64, na_value=np.nan), {}
    if column.dtype.kind == "i" or (column.dtype.kind == "u" and "64" not in str(column.dtype)):
        return column.astype("Int64").to_numpy(np.int64, na_value=_LOWEST), coded
    return column.astype("string").to_numpy(object, na_value=""), {}
