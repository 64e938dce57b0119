"""Columns as their source holds them, in Arrow's types and in batches of rows: in memory, from a reader, or in Dask."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from itertools import pairwise
from typing import TYPE_CHECKING, Protocol, TypeVar, cast

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from distmmcem.common.arrays import Integers, Source
from distmmcem.io.table.rows import Array, Derived, RowSource, in_blocks, is_dask, row_lengths

if TYPE_CHECKING:
    import dask.array as da
    from dask.delayed import Delayed

Batch = list[pa.Array]
"""Some rows of each column."""
Convert = Callable[[Batch], np.ndarray]
Types = Sequence[pa.DataType | None]
Sum = TypeVar("Sum")

FIRST_ROWS = 10_000
_FAN_IN = 8


class Values(ABC):
    @abstractmethod
    def batches(self) -> Iterator[Batch]:
        """All rows in order, on this machine."""

    @abstractmethod
    def mapped(self, convert: Convert, width: int, dtype: type = np.float64) -> RowSource:
        """Lazy if these are."""

    @abstractmethod
    def masked(self, mask: Array) -> "Values":
        """Null where the (n, width) `mask` is True."""

    def summed(self, look: Callable[[Batch], Sum]) -> Sum:
        return reduce(operator.add, map(look, self.batches()))

    def first(self) -> Batch:
        return [column[:FIRST_ROWS] for column in next(self.batches())]

    def batches_from(self, first: int) -> Iterator[Batch]:
        for batch in self.batches():
            yield [column[max(first, 0) :] for column in batch]
            first -= len(batch[0])

    def taker(self, first: int = 0) -> Callable[[int], Batch]:
        """Gives the next so many rows each time."""
        batches, spare = self.batches_from(first), cast(list[Batch], [])

        def take(n_rows: int) -> Batch:
            while not spare or sum(len(batch[0]) for batch in spare) < n_rows:
                if (more := next(batches, None)) is None:
                    raise RuntimeError("The input changed while it was being read. Run the command again.")
                spare.append(list(map(plain, more)))
            joined = spare[0] if len(spare) == 1 else [pa.concat_arrays(each) for each in zip(*spare, strict=True)]
            spare[:] = [[column[n_rows:] for column in joined]]
            return [column[:n_rows] for column in joined]

        return take


@dataclass(frozen=True, eq=False)
class Held(Values):
    columns: Batch

    def batches(self) -> Iterator[Batch]:
        yield self.columns

    def mapped(self, convert: Convert, width: int, dtype: type = np.float64) -> RowSource:
        return convert(self.columns)

    def masked(self, mask: Array) -> Values:
        return Held(_masked(self.columns, mask if isinstance(mask, np.ndarray) else mask.compute()))


class Reader(Protocol):
    """It may have a `RowSource`'s hints on how it is best read."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    def batches(self, start: int, stop: int) -> Iterator[Batch]: ...


@dataclass(frozen=True, eq=False)
class Sliced(Values):
    reader: Reader

    def batches(self) -> Iterator[Batch]:
        return self.batches_from(0)

    def batches_from(self, first: int) -> Iterator[Batch]:
        for start, stop in self._ranges():
            if stop > first or not first:
                yield from _batches(self.reader, max(start, first), stop)

    def first(self) -> Batch:
        return next(_batches(self.reader, 0, min(FIRST_ROWS, self.reader.shape[0])))

    def mapped(self, convert: Convert, width: int, dtype: type = np.float64) -> RowSource:
        return _Converted(self.reader, convert, (self.reader.shape[0], width), np.dtype(dtype))

    def masked(self, mask: Array) -> Values:
        whole = _delayed(partial(_whole, self.reader))
        return Partitioned([whole(*each) for each in self._ranges()], row_lengths(self.reader)).masked(mask)

    def summed(self, look: Callable[[Batch], Sum]) -> Sum:
        if getattr(self.reader, "temporary", False):  # which workers may not see
            return super().summed(look)
        task = _delayed(partial(_sum_of_range, self.reader, look))
        return cast(Sum, _total([task(*each) for each in self._ranges()]))

    def _ranges(self) -> Iterator[tuple[int, int]]:
        return pairwise(np.cumsum([0, *row_lengths(self.reader)]).tolist())


@dataclass(frozen=True, eq=False)
class Partitioned(Values):
    parts: "list[Delayed]"  # each gives a batch
    lengths: tuple[int, ...]

    def batches(self) -> Iterator[Batch]:
        return (cast(Batch, _total([part])) for part in self.parts)

    def mapped(self, convert: Convert, width: int, dtype: type = np.float64) -> RowSource:
        import dask.array as da

        task, pairs = _delayed(partial(convert)), zip(self.parts, self.lengths, strict=True)
        blocks = [da.from_delayed(task(part), (n, width), meta=np.empty((0, 0), dtype)) for part, n in pairs]
        return cast("da.Array", da.concatenate(blocks))

    def masked(self, mask: Array) -> Values:
        pairs = zip(self.parts, in_blocks(mask, self.lengths).to_delayed().ravel(), strict=True)
        return Partitioned([_delayed(_masked)(*pair) for pair in pairs], self.lengths)

    def summed(self, look: Callable[[Batch], Sum]) -> Sum:
        return cast(Sum, _total(list(map(_delayed(partial(look)), self.parts))))


def values_of(cells: RowSource, types: Types = ()) -> Values:
    """Of (n, d) numbers or objects, with NaN for missing. `types` are those that the columns had, where known."""
    split = partial(_split, tuple(types) or (None,) * cells.shape[1])
    if isinstance(cells, np.ndarray):
        return Held(split(cells))
    if not is_dask(cells):
        return Sliced(_OfRows(cells, split))
    lengths = cast("da.Array", cells).chunks[0]
    return Partitioned(list(map(_delayed(split), in_blocks(cells, lengths).to_delayed().ravel())), lengths)


def as_arrow(values: "np.ndarray | pd.Series | pd.Index") -> pa.Array:
    """Values of several types, or of none that Arrow has, become text."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        codes = pd.Categorical(values).codes
        indices, levels = pa.array(codes, mask=codes < 0), as_arrow(values.dtype.categories)
        return pa.DictionaryArray.from_arrays(indices, levels, ordered=bool(values.dtype.ordered))
    try:
        column = pa.array(values, from_pandas=True)
        if not isinstance(column.type, pa.BaseExtensionType):
            return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column
    except (pa.ArrowException, OverflowError):
        pass
    objects = np.asarray(values, object)
    return pa.array(list(map(text_of, objects)), pa.string(), mask=pd.isna(objects))


def is_text(kind: pa.DataType) -> bool:
    return bool(pa.types.is_string(kind) or pa.types.is_large_string(kind))


def plain(column: pa.Array) -> pa.Array:
    """Without a dictionary, and with text for bytes."""
    if pa.types.is_dictionary(column.type):
        return plain(column.dictionary).take(column.indices)
    if "binary" in str(column.type) or pa.types.is_nested(column.type):
        return pa.array([None if each is None else text_of(each) for each in column.to_pylist()], pa.string())
    if pa.types.is_float16(column.type):
        return column.cast(pa.float32())
    return column.cast(pa.large_string()) if pa.types.is_string_view(column.type) else column


def distinct(column: pa.Array) -> tuple[Integers, pa.Array]:
    """Each row's place among the values that occur, or -1, and those: text, truths or numbers, as they first come."""
    if pa.types.is_dictionary(column.type):
        encoded = column.indices.dictionary_encode()
        found = plain(column.dictionary.take(encoded.dictionary))
    elif pa.types.is_null(column.type):
        return np.full(len(column), -1), pa.array([], pa.string())
    else:
        encoded = plain(column).dictionary_encode()
        found = encoded.dictionary
    if pa.types.is_temporal(found.type) or is_text(found.type):
        found = found.cast(pa.string())
    elif pa.types.is_decimal(found.type):
        found = found.cast(pa.string()).cast(pa.float64())
    return encoded.indices.fill_null(-1).to_numpy(), found


@dataclass(frozen=True, eq=False)
class _OfRows(Derived):
    rows: RowSource
    split: Callable[[np.ndarray], Batch]

    def batches(self, start: int, stop: int) -> Iterator[Batch]:
        yield self.split(np.asarray(self.rows[start:stop, :]))


@dataclass(frozen=True, eq=False)
class _Converted(Derived):
    rows: Reader
    convert: Convert
    shape: tuple[int, int]
    dtype: np.dtype

    def __getitem__(self, key: tuple[slice, slice]) -> np.ndarray:
        start, stop, _ = key[0].indices(self.shape[0])
        return np.concatenate(list(map(self.convert, _batches(self.rows, start, stop))))[:, key[1]]


def _batches(reader: Reader, start: int, stop: int) -> Iterator[Batch]:
    """At least one."""
    return reader.batches(start, stop) if start < stop else iter([[pa.nulls(0)] * reader.shape[1]])


def _whole(reader: Reader, start: int, stop: int) -> Batch:
    return [pa.concat_arrays(list(map(plain, each))) for each in zip(*_batches(reader, start, stop), strict=True)]


def _sum_of_range(reader: Reader, look: Callable[[Batch], Sum], start: int, stop: int) -> Sum:
    return reduce(operator.add, map(look, _batches(reader, start, stop)))


def _split(types: Types, block: np.ndarray) -> Batch:
    columns = zip(map(as_arrow, block.T), types, strict=True)
    return [column if kind is None else plain(column).cast(kind) for column, kind in columns]


def _masked(columns: Batch, mask: np.ndarray) -> Batch:
    pairs = zip(map(plain, columns), np.ma.filled(mask, True).T, strict=True)
    return [pc.if_else(np.ascontiguousarray(flags), pa.scalar(None, each.type), each) for each, flags in pairs]


def text_of(value: object) -> str:
    """Bytes are UTF-8, as NetCDF has them, or else Latin-1."""
    try:
        return value.decode() if isinstance(value, bytes) else str(value)
    except UnicodeDecodeError as error:
        return error.object.decode("latin-1")


def _delayed(function: Callable[..., object]) -> Source:
    import dask  # here, since reading a file needs none

    return dask.delayed(function, pure=False)


def _total(tasks: "list[Delayed]") -> object:
    """Added up in a tree, wherever Dask's work runs."""
    from distmmcem.common.host import current_client, local_scheduler

    while len(tasks) > 1:
        tasks = [_delayed(reduce)(operator.add, tasks[k : k + _FAN_IN]) for k in range(0, len(tasks), _FAN_IN)]
    return tasks[0].compute(scheduler=current_client() or local_scheduler())
