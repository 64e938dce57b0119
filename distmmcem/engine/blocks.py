"""A table as blocks of rows, and the three things to do with them: map, keep, merge."""

import operator
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Generic, TypeVar, cast

import dask
import dask.array as da
import numpy as np
from distributed import Client

import distmmcem
from distmmcem.common.arrays import Integers
from distmmcem.common.host import current_client, local_scheduler
from distmmcem.common.progress import RowCounter
from distmmcem.engine import cluster
from distmmcem.engine.batches import BatchReader, Block, single_block
from distmmcem.engine.sizing import is_small, packed_bytes, plan_batches, plan_blocks
from distmmcem.io.table.rows import Array, RowSource, Sweep, in_blocks

_FAN_IN = 8
_MOST_INLINE_BYTES = 2**18
_MERGE_BYTES = 2**27
_MOST_WATCHED = 128  # tasks of a pass, for its progress

Value = TypeVar("Value")
Other = TypeVar("Other")
Step = Callable[[object], object]


@dataclass(frozen=True, eq=False)
class _Tasks:
    """The batches ride in an array with one 1 x 1 chunk for each, so that Dask fuses reading one and the work on it."""

    batches: da.Array
    lengths: tuple[tuple[int, ...], ...]  # of the blocks in each


@dataclass(frozen=True, eq=False)
class Blocks(Generic[Value]):
    """One value for each block of rows. Small data in memory is a single plain value, with no graph."""

    values: Value | _Tasks
    shape: tuple[int, int]  # of the table, with a column for any labels
    client: Client | None = None
    singly: _Tasks | None = None  # the same with one block in each task, if `values` has more
    steps: tuple[Step, ...] = ()  # that the tasks have yet to apply
    n_bytes: int = 0  # of the steps
    packed_bytes: float = 0.0  # of all rows, if they are lazy

    @property
    def lazy(self) -> bool:
        return isinstance(self.values, _Tasks)

    @property
    def longest(self) -> int:
        """The rows in the largest block."""
        return max(map(max, self.values.lengths)) if isinstance(self.values, _Tasks) else self.shape[0]

    @property
    def n_tasks(self) -> int:
        return len(self.values.lengths) if isinstance(self.values, _Tasks) else 1

    def unbatched(self) -> "Blocks[Value]":
        return self if self.singly is None else replace(self, values=self.singly)

    def map(self, function: Callable[[Value], Other], n_bytes: int = 0) -> "Blocks[Other]":
        """`n_bytes` is the size of what `function` carries with it."""
        if not isinstance(self.values, _Tasks):
            return Blocks(function(self.values), self.shape)
        steps = (*self.steps, cast(Step, function))
        return cast("Blocks[Other]", replace(self, steps=steps, n_bytes=self.n_bytes + n_bytes))

    def merge(self, n_bytes: int = 0, quietly: bool = False) -> Value:
        """The sum of the values, each of about `n_bytes`, added up in a tree on the workers."""
        if not isinstance(self.values, _Tasks):
            return self.values
        fan_in = max(2, min(_FAN_IN, _MERGE_BYTES // max(n_bytes, 1)))
        counter = RowCounter(0 if quietly else self.shape[0])
        level = list(self._applied(self.values, _total, counter).to_delayed().ravel())
        sizes = list(map(sum, self.values.lengths))
        watched: list[cluster.Watched] = []
        while len(level) > 1:
            if not watched and len(level) <= _MOST_WATCHED:
                watched = [(task, partial(counter.add, size)) for task, size in zip(level, sizes, strict=True)]
            groups = [slice(first, first + fan_in) for first in range(0, len(level), fan_in)]
            level = [dask.delayed(_merge, pure=False)(*level[group]) for group in groups]
            sizes = [sum(sizes[group]) for group in groups]
        with counter:
            return cast(Value, cluster.compute(self.client, level[0], watched))

    def kept(self, quietly: bool = True) -> "Blocks[Value]":
        """The same values, held in memory until `release`. A block lost with its worker is computed again.

        A cluster goes to work in the background. Without one, the work is done now.
        """
        if not isinstance(self.values, _Tasks):
            return self
        with RowCounter(0 if quietly or self.client else self.shape[0]) as counter:
            batches = cluster.persist(self.client, self._applied(self.values, list, counter))
        return Blocks(_Tasks(batches, self.values.lengths), self.shape, self.client)

    def release(self) -> None:
        if isinstance(self.values, _Tasks):
            cluster.release(self.client, self.values.batches)

    def _applied(self, tasks: _Tasks, gather: Callable[[Iterable[object]], object], counter: RowCounter) -> da.Array:
        rows_per_block = self.shape[0] / sum(map(len, tasks.lengths))
        tick = partial(counter.add, rows_per_block) if self.client is None and local_scheduler() else None
        work = _Work(self.steps, gather, tick, distmmcem.__version__)
        return _map_opaque(_call, shipped(work, self.n_bytes), tasks.batches)


@contextmanager
def open_blocks(cells: RowSource, weights: Array | None = None, labels: Array | None = None) -> Iterator[Blocks[Block]]:
    """The `Block`s of (n, d) `cells`, with optional (n,) `weights` and `labels`. Nothing stays on the cluster."""
    shape = (cells.shape[0], cells.shape[1] + (labels is not None))
    if (
        isinstance(cells, np.ndarray)
        and is_small(cells)
        and not isinstance(weights, da.Array)
        and not isinstance(labels, da.Array)
    ):
        yield Blocks(Block.checked(0, cells, weights, labels), shape)
        return
    client = current_client()
    held: list[object] = [] if client is None else [cluster.require_ready(client)]

    def in_graph(array: RowSource, lengths: tuple[int, ...]) -> da.Array:
        if client is not None and isinstance(array, np.ndarray):  # else it is sent again with every pass
            held.append(sent := cluster.persist(client, in_blocks(array, lengths)))
            return sent
        return in_blocks(array, lengths)

    def read_by_tasks(batches: tuple[tuple[int, ...], ...]) -> _Tasks:
        sizes = tuple(map(sum, batches))
        arrays = (None if each is None else in_blocks(each, sizes) for each in beside)
        return _Tasks(_map_opaque(_call, _Opaque(BatchReader(swept, lengths)), row_ends(sizes), *arrays), batches)

    try:
        n_threads = max(cluster.count_threads(client), 1)
        lengths, swept = plan_blocks(cells, n_threads), Sweep(cells)
        singly = tuple((length,) for length in lengths)
        beside = [None if each is None else in_graph(each[:, None], lengths) for each in (weights, labels)]
        size = packed_bytes(*shape, 4 if cells.dtype == np.float32 else 8, weights is not None)
        in_this_process = client is None and local_scheduler() is not None
        if isinstance(cells, da.Array) or (isinstance(cells, np.ndarray) and not in_this_process):
            batches = _map_opaque(single_block, row_ends(lengths), in_graph(cells, lengths), *beside)
            yield Blocks(_Tasks(batches, singly), shape, client, packed_bytes=size)
        else:
            tasks = read_by_tasks(plan_batches(lengths, n_threads))
            unbatched = None if tasks.lengths == singly else read_by_tasks(singly)
            yield Blocks(tasks, shape, client, unbatched, packed_bytes=size)
    finally:
        cluster.release(client, held)


def row_ends(lengths: tuple[int, ...], first: int = 0) -> da.Array:
    """In place of each block, where it starts and stops in the table. Dask fuses this into the task that uses it."""
    return in_blocks(_Positions((sum(lengths), 1), first), lengths)


@dataclass(frozen=True)
class _Positions:
    shape: tuple[int, int]
    first: int
    dtype = np.dtype(np.int64)
    ndim = 2

    def __getitem__(self, key: tuple[slice, slice]) -> Integers:
        return np.array([[self.first + end for end in key[0].indices(self.shape[0])[:2]]])


def as_vector(cells: RowSource) -> Array:
    """The one column of a table, (n,). It is lazy unless it is in memory."""
    column: Array = (cells if isinstance(cells, np.ndarray) else in_blocks(cells))[:, 0]
    return column


def shipped(function: Callable[..., object], n_bytes: int) -> object:
    """An argument for every block's task: inside each task if it is small, else one node that all share."""
    if n_bytes <= _MOST_INLINE_BYTES:
        return _Opaque(function)
    return dask.delayed(_Opaque(function), name=_new_name("parameters"), traverse=False)


class _Opaque:
    """A function that Dask does not take apart in search of collections."""

    def __init__(self, function: Callable[..., object]) -> None:
        self.function = function

    def __call__(self, *arguments: object) -> object:
        return self.function(*arguments)


@dataclass(frozen=True)
class _Work:
    """Takes each block of a batch through the steps, on a worker that may have joined after the cluster was checked."""

    steps: tuple[Step, ...]
    gather: Callable[[Iterable[object]], object]
    tick: Callable[[], None] | None
    driver_version: str

    def __call__(self, batch: Iterable[object]) -> object:
        cluster.require_version("A worker", distmmcem.__version__, self.driver_version)
        return self.gather(map(self._through_steps, batch))

    def _through_steps(self, value: object) -> object:
        for step in self.steps:
            value = step(value)
        if self.tick is not None:
            self.tick()
        return value


def _call(function: Callable[..., object], *arguments: object) -> object:
    return function(*arguments)


def _map_opaque(function: Callable[..., object], *arguments: object) -> da.Array:
    meta = np.empty((0, 0), object)
    result: da.Array = da.map_blocks(function, *arguments, chunks=(1, 1), meta=meta, name=_new_name("block"))
    return result


def _total(values: Iterable[object]) -> object:
    return reduce(operator.add, values)


def _merge(*values: object) -> object:
    return _total(values)


def _new_name(prefix: str) -> str:
    return f"{prefix}-{uuid.uuid4().hex}"
