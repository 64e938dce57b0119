"""An output as variables along dimensions, which is what Zarr and NetCDF hold."""

import itertools
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from posixpath import basename
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd
import pyarrow as pa

from distmmcem.common.arrays import Json, Source
from distmmcem.io.formats.cf.layout import GridLayout
from distmmcem.io.formats.cf.variables import REFERENCES, Variable, as_text
from distmmcem.io.marks import COLUMN
from distmmcem.io.places.place import Place
from distmmcem.io.table.grids import slab_shape, slabs_of_rows
from distmmcem.io.write.results import Output, Result, Span, Tally, as_strings, free_name, require_flat

_CHUNK_CELLS = 2**20
_GROWING_ROWS = 2**16
_LOWEST = np.int64(np.iinfo(np.int64).min)
_COPIED_REFERENCES = ("bounds", "climatology", "grid_mapping")


Chunks = dict[str, tuple[int, int]]
"""Each dimension's size, and that of a chunk along it."""


class Store(Protocol):
    """Text comes as Python's strings."""

    holes_in_integers: bool  # whether a result of whole numbers may have a code for "missing", or needs NaN
    keeps_order: bool  # whether a variable of the input always gets its dimensions in their order there

    def legal(self, name: str) -> str:
        """The nearest name that a variable can have."""

    def chunks_of(self, name: str) -> dict[str, int]:
        """Of a variable that is there already."""

    def create(self, name: str, chunks: Chunks, dtype: np.dtype, result: Result | None) -> None: ...

    def write(self, name: str, slab: dict[str, slice], values: np.ndarray) -> None: ...

    def describe(self, name: str, attributes: Json) -> None: ...

    def finish(self, results: list[str], coordinates: list[str]) -> None: ...


def write_store(store: Store, output: Output, span: Span, place: Place | None = None) -> None:
    """What has a value for each row is written run by run, by any workers that see the `place`."""
    layout, sizes = output.table.layout, output.grid
    grid = layout if isinstance(layout, GridLayout) else None
    writer = _Writer(store, grid, [each for result in output.results for each in (result.name, result.dim) if each])
    titles = {result.name: writer.title_of(result, list(sizes)) for result in output.results}
    for result in output.results:
        if result.dim and result.coordinate is not None and result.dim not in writer.created:
            writer.copy(result.dim, result.coordinate)
    along = [writer.name_for(free_name("imputation", list(sizes)))] if output.copies else []
    for dim in along:
        writer.copy(dim, Variable(dim, (dim,), 1 + np.arange(len(output.copies))))
    names = {name: writer.name_for(name) for name in output.carried}

    # A grid's own variables keep their dimensions. A flat file's columns arrive with the batches.
    long: dict[str, tuple[Variable, Json]] = {}
    if grid is not None:
        for name, variable in ((name, grid.along_rows[name]) for name in output.carried):
            if len(variable.dims) < len(sizes):
                writer.copy(names[name], variable)
            else:
                long[names[name]] = variable, writer.attributes_of(variable)
        output = replace(output, carried=[])
    mapping = writer.with_references(grid.choice.first, ["grid_mapping"]) if grid else {}
    integers = output.integers(store.holes_in_integers, [each for each in output.results if not each.is_flag])
    chunks, inner = (
        _row_chunks(output, store.chunks_of(titles[output.results[0].name])),
        math.prod([*sizes.values()][1:]),
    )

    def write(rows: range) -> tuple[_Writer, Tally]:
        own, run = replace(writer, created={}, with_lowest=set()), Span(rows)
        for name, (variable, attributes) in long.items():
            own.copy_rows(name, variable, attributes, chunks, rows)
        for number, batches in enumerate(output.copies or [output.batches]):
            start = rows.start
            copy = dict.fromkeys(along, (len(output.copies), 1)), dict.fromkeys(along, slice(number, number + 1))
            for carried, batch in (replace(output, carried=[]) if number else output).with_carried(batches, run):
                require_flat(carried)
                for key, column in carried.items():
                    own.write_column(names[str(key)], chunks, start, column)
                for result in output.results:
                    values, attributes = _as_stored(result, batch[result.name], store, integers)
                    if titles[result.name] != result.name and not result.is_flag:
                        attributes[COLUMN] = result.name
                    own.write_rows(titles[result.name], chunks, start, values, attributes | mapping, result, copy)
                start += len(carried)
        return replace(own, grid=None), run.tally

    for other in output.spread(place, span, write, next(iter(chunks.values()))[1] * max(inner, 1)):
        writer.take_over(other)
    store.finish(list(titles.values()), [*names.values(), *writer.companions.values()])


def _row_chunks(output: Output, earlier: Mapping[str, int]) -> Chunks:
    """A store that is to grow gets chunks that are longer than it is."""
    sizes, widest = output.grid, max(len(result.columns) or 1 for result in output.results)
    first, *others = sizes.values()
    first = max(first, output.grows * _GROWING_ROWS // max(math.prod(others), 1))
    lengths = slab_shape((first, *others, widest), _CHUNK_CELLS)
    return {dim: (size, earlier.get(dim, length)) for (dim, size), length in zip(sizes.items(), lengths, strict=False)}


def _as_stored(result: Result, values: Source, store: Store, integers: Mapping[str, object]) -> tuple[np.ndarray, Json]:
    """With its attributes."""
    if not isinstance(values, np.ndarray):
        truths = result.complete and values.dtype.kind == "b"
        values, more = _storable(pd.Series(values, dtype=bool if truths else None))
        return values, result.attributes | more
    if result.whole and store.holes_in_integers:
        return _as_integers(values, np.int32, dict(result.attributes))
    if result.columns and integers.keys() >= set(result.columns):
        return _as_integers(values, np.int64, dict(result.attributes))
    as_input = result.input_type is not None and values.dtype.kind == "f"
    return values.astype(result.input_type) if as_input else values, dict(result.attributes)


class _Created(NamedTuple):
    chunks: Chunks
    dtype: np.dtype
    attributes: Json
    result: Result | None


@dataclass(eq=False)
class _Writer:
    store: Store
    grid: GridLayout | None
    taken: list[str]
    created: dict[str, _Created] = field(default_factory=dict)
    companions: dict[str, str] = field(default_factory=dict)  # bounds and grid mappings, and their names here
    with_lowest: set[str] = field(default_factory=set)  # carried columns in which that is a real value

    def take_over(self, other: "_Writer") -> None:
        """What another has created, in this process or in a worker's."""
        for name, each in other.created.items():
            if other.store is self.store:
                self.created[name] = each
            else:
                self._prepare(name, *each)
        self.with_lowest |= other.with_lowest
        for name in self.with_lowest:
            if "missing_value" in self.created[name].attributes:
                raise ValueError(
                    f"Column {name!r} has holes and the value {_LOWEST}, by which a store marks them. Write Parquet or "
                    "CSV."
                )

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

    def write_column(self, name: str, chunks: Chunks, start: int, column: pd.Series) -> None:
        self.write_rows(name, chunks, start, *_storable(column))
        if column.dtype.kind == "i" and column.count() and int(column.min()) == _LOWEST:
            self.with_lowest.add(name)

    def write_rows(
        self,
        name: str,
        chunks: Chunks,
        start: int,
        values: np.ndarray,
        attributes: Json,
        result: Result | None = None,
        copy: tuple[Chunks, dict[str, slice]] = ({}, {}),
    ) -> None:
        """`copy` has the chunks of any leading dimension, and the place along it."""
        grid = tuple(size for size, _ in chunks.values())
        across: Chunks = {result.dim: (values.shape[1], values.shape[1])} if result and result.dim else {}
        dims = copy[0] | chunks | across
        own = result.input_dims if result and (self.store.keeps_order or result.input_type is not None) else ()
        order = [*(dim for dim in dims if dim not in own), *own]
        self._prepare(name, {dim: dims[dim] for dim in order}, values.dtype, attributes, result)
        for slab in slabs_of_rows(start, start + len(values), grid):
            shape = [len(range(size)[part]) for size, part in zip(grid, slab, strict=True)]
            block, values = np.split(values, [math.prod(shape)])
            parts = copy[1] | dict(zip(chunks, slab, strict=True)) | dict.fromkeys(across, slice(None))
            block = block.reshape(*[1] * len(copy[1]), *shape, *block.shape[1:])
            self.store.write(
                name, {dim: parts[dim] for dim in order}, block.transpose(list(map(list(dims).index, order)))
            )

    def attributes_of(self, variable: Variable) -> Json:
        attributes = {key: value for key, value in variable.description.items() if key not in REFERENCES}
        return attributes | self.with_references(variable, _COPIED_REFERENCES)

    def copy(self, name: str, variable: Variable) -> None:
        lengths = slab_shape((*variable.shape, 1), _CHUNK_CELLS)[:-1]
        chunks = dict(zip(self._dims(variable), zip(variable.shape, lengths, strict=True), strict=True))
        self._copy(name, variable, self.attributes_of(variable), chunks, {})

    def copy_rows(self, name: str, variable: Variable, attributes: Json, chunks: Chunks, rows: range) -> None:
        """Of one that has all the rows' dimensions. The `rows` are whole steps along the first."""
        first, *others = chunks
        inner = max(math.prod(chunks[dim][0] for dim in others), 1)
        own = {dim: chunks[dim] for dim in self._dims(variable)}
        self._copy(name, variable, dict(attributes), own, {first: range(rows.start // inner, rows.stop // inner)})

    def _dims(self, variable: Variable) -> list[str]:
        return [self.grid.dim_name(dim) if self.grid else str(dim) for dim in variable.dims]

    def _copy(self, name: str, variable: Variable, attributes: Json, chunks: Chunks, only: Mapping[str, range]) -> None:
        """Unpacked. Times stay the counts that they were, so that any calendar comes through."""
        pieces = []
        for dim, (size, length) in chunks.items():
            own = only.get(dim, range(size))
            starts = range(own.start - own.start % length, own.stop or 1, length)
            pieces.append([slice(max(start, own.start), min(start + length, own.stop)) for start in starts])
        for slab in itertools.product(*pieces):
            values = variable.read(dict(zip(variable.dims, slab, strict=True)))
            if np.ma.is_masked(values):  # what a missing cell holds is no real value anywhere
                attributes.setdefault("missing_value", values.data[values.mask][0])
            data = np.asarray(values.filled(attributes.get("missing_value")))
            if data.dtype.kind in "mM":
                counts, units = _storable(pd.Series(data.ravel()))
                data, attributes = counts.reshape(data.shape), attributes | units
            data = as_text(data) if data.dtype.kind in "SUTO" else data
            self._prepare(name, chunks, data.dtype, attributes, None)
            self.store.write(name, dict(zip(chunks, slab, strict=True)), data)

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

    def _prepare(self, name: str, chunks: Chunks, dtype: np.dtype, attributes: Json, result: Result | None) -> None:
        if name not in self.created:
            self.store.create(name, chunks, dtype, result)
        known = self.created.setdefault(name, _Created(chunks, dtype, {}, result)).attributes
        if new := {key: value for key, value in attributes.items() if key not in known}:
            self.store.describe(name, new)
            known |= new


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
        times = pa.table({"times": column})["times"].cast(pa.timestamp(unit)).to_numpy()  # in UTC
        units = {"units": f"{word}seconds since 1970-01-01", "calendar": "proleptic_gregorian"}
        return times.view(np.int64), units | coded
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
        return column.to_numpy(), {}
    if column.dtype.kind == "f":
        return column.to_numpy(np.float64, na_value=np.nan), {}
    if column.dtype.kind == "i" or (column.dtype.kind == "u" and "64" not in str(column.dtype)):
        return column.astype("Int64").to_numpy(np.int64, na_value=_LOWEST), coded
    return as_strings(column).to_numpy(object, na_value=""), {}
