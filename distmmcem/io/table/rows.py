"""Rows of numbers, in memory or lazy: how they are cut into blocks, narrowed and joined."""

import uuid
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Protocol, TypeAlias, Union, cast

import numpy as np

from distmmcem.common.arrays import Source, is_a

if TYPE_CHECKING:
    import dask.array as da

Array: TypeAlias = Union[np.ndarray, "da.Array"]  # by name, since reading a file needs no Dask
"""Of any element type, in memory or lazy."""

_PIECE_CELLS = 2**21
_SWEEP: ContextVar[str | None] = ContextVar("sweep", default=None)


class RowSource(Protocol):
    """(n, d) floats with NaN for missing: a NumPy array, a Dask array, or a reader such as `ZarrRows`.

    A reader may say how it is best read, by the `lengths` of its pieces or by `aligned_rows(most)`; and that it is
    `temporary`, so that other machines cannot see it.
    """

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> np.dtype: ...
    def __getitem__(self, key: tuple[slice, slice], /) -> Array: ...


def is_dask(rows: object) -> bool:
    return is_a(rows, "dask.array", "Array")


def some_columns(cells: RowSource, positions: list[int]) -> RowSource:
    if positions == list(range(cells.shape[1])):
        return cells
    if isinstance(cells, np.ndarray):
        return cells.take(positions, axis=1)
    return cast("da.Array", cells)[:, positions] if is_dask(cells) else _Joined(cells, [], positions)


def some_rows(cells: RowSource, rows: range) -> RowSource:
    if len(rows) == cells.shape[0]:
        return cells
    return cells[rows.start : rows.stop, :] if isinstance(cells, np.ndarray) or is_dask(cells) else _Range(cells, rows)


def side_by_side(*parts: RowSource) -> RowSource:
    """The columns of tables of one length. It is lazy unless all are small and in memory."""
    lazy = [part for part in parts if not isinstance(part, np.ndarray)]
    if not lazy and sum(cast(np.ndarray, part).size for part in parts) <= _PIECE_CELLS:
        return np.hstack(cast(list[np.ndarray], parts))
    if len(lazy) == len(parts) and not any(map(is_dask, parts)):
        return _Joined(parts[0], list(parts[1:]), list(range(sum(part.shape[1] for part in parts))))
    lengths = row_lengths((lazy or parts)[0])
    return in_blocks(np.concatenate([in_blocks(part, lengths) for part in parts], axis=1), lengths)


def regular(n_rows: int, length: int) -> tuple[int, ...]:
    whole, rest = divmod(n_rows, length)
    return (length,) * whole + ((rest,) if rest or not whole else ())


def row_lengths(rows: Source, most: int | None = None) -> tuple[int, ...]:
    """Of pieces in which a source is well read: its own, or else of about the `most` rows."""
    if is_dask(rows):
        return tuple(rows.chunks[0])
    if hasattr(rows, "lengths"):
        return tuple(filter(None, rows.lengths)) or (0,)
    most = most or max(1, _PIECE_CELLS // rows.shape[1])
    unit = rows.aligned_rows(most) if hasattr(rows, "aligned_rows") else 1
    return regular(int(rows.shape[0]), unit * max(1, most // unit))


def in_blocks(rows: Source, lengths: tuple[int, ...] | None = None) -> "da.Array":
    """As a Dask array of whole rows. The name is new each time: a path may hold other data than it did before."""
    import dask.array as da

    chunks, meta = (lengths or row_lengths(rows), (rows.shape[1],)), np.empty((0, 0), rows.dtype)
    if isinstance(rows, da.Array):
        return cast("da.Array", rows.rechunk(chunks, method="tasks"))
    source, name = rows if isinstance(rows, np.ndarray) else Sweep(rows), f"read-{uuid.uuid4().hex}"
    return cast(
        "da.Array", da.from_array(source, chunks, name, asarray=False, fancy=False, meta=meta, inline_array=True)
    )


class Derived:
    """Of a reader, its `rows`, which stays lazy."""

    ndim = 2

    def __getattr__(self, name: str) -> Source:
        """What it does not have itself, of that reader's shape and type, and of its hints on how it is best read."""
        if name not in ("shape", "dtype", "aligned_rows", "lengths", "temporary"):
            raise AttributeError(name)
        return getattr(self.rows, name)


@dataclass(frozen=True, eq=False)
class Sweep(Derived):
    """A reader that will be read from end to end. For that long it may keep what it has unpacked."""

    rows: RowSource
    name: str = field(default_factory=lambda: uuid.uuid4().hex)

    @staticmethod
    def current() -> str | None:
        """The name of the one that this thread is reading for."""
        return _SWEEP.get()

    def __getitem__(self, key: tuple[slice, slice]) -> Array:
        token = _SWEEP.set(self.name)
        try:
            return self.rows[key]
        finally:
            _SWEEP.reset(token)


@dataclass(frozen=True, eq=False)
class _Range(Derived):
    rows: RowSource
    chosen: range

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.chosen), self.rows.shape[1]

    @property
    def lengths(self) -> tuple[int, ...]:
        ends = np.cumsum([0, *row_lengths(self.rows)]).clip(self.chosen.start, self.chosen.stop)
        return tuple(np.diff(np.unique(ends)).tolist())

    def __getitem__(self, key: tuple[slice, slice]) -> Array:
        own = self.chosen[key[0]]
        return self.rows[own.start : own.stop, key[1]]


@dataclass(frozen=True, eq=False)
class _Joined(Derived):
    """The columns at some `positions`, of readers that lie side by side."""

    rows: RowSource
    others: list[RowSource]
    positions: list[int]

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.shape[0], len(self.positions)

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*(part.dtype for part in (self.rows, *self.others)))

    def __getitem__(self, key: tuple[slice, slice]) -> Array:
        parts = [part[key[0], :] for part in (self.rows, *self.others)]
        return (np.hstack(parts) if self.others else parts[0])[:, self.positions[key[1]]]
