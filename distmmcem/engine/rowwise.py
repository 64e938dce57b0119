"""Results with one entry for each row: at once for data in memory, else as lazy Dask arrays."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import dask.array as da
import numpy as np
from distributed import Client
from numpy.typing import DTypeLike

from distmmcem.common.arrays import Cells, Flags, Integers
from distmmcem.common.host import current_client, local_scheduler
from distmmcem.common.progress import RowCounter
from distmmcem.engine.blocks import row_ends, shipped
from distmmcem.engine.cluster import compute, count_threads, release, require_ready
from distmmcem.engine.row_checks import checked_labels
from distmmcem.engine.sizing import is_small, plan_blocks
from distmmcem.errors import listed
from distmmcem.io.table.rows import Array, RowSource, in_blocks, regular, some_rows
from distmmcem.model.marks import Signs

_MOST_IN_FLIGHT = 8


class RowBlock(NamedTuple):
    cells: Cells
    first_row: int
    labels: Integers | None  # -1 where the component is not known
    sides: Signs | None = None  # (n, d), if a cell can be censored

    @property
    def unknown(self) -> Flags:
        """The cells that are missing or censored."""
        holes: Flags = np.isnan(self.cells)
        return holes if self.sides is None else holes | (self.sides != 0)


RowFunction = Callable[[RowBlock], np.ndarray]


@dataclass(frozen=True)
class RowJob:
    """`function` gives an array of shape (rows, *shape)."""

    function: RowFunction
    shape: tuple[int, ...]
    dtype: DTypeLike
    extra_columns: int  # per row, at the function's peak
    n_bytes: int  # of the function itself
    names: Sequence[object] | None = None  # of the columns, to refuse infinities by. Without them those pass
    labels: Array | None = None  # (n,)


def map_rows(cells: RowSource, job: RowJob, lazy: bool = False) -> Array:
    """`lazy` asks for a Dask array even if the cells are in memory."""
    if isinstance(cells, np.ndarray) and not lazy:
        if is_small(cells) and cells.shape[0] * job.extra_columns < 2**22 and not isinstance(job.labels, da.Array):
            return _run(job.function, job.names, cells, np.array(0), job.labels)
        # Sending it to a cluster and back would take longer than the work.
        return np.asarray(_graph(cells, job, None).compute(scheduler=local_scheduler() or "threads"))
    result = _graph(cells, job, current_client())
    # Zarr can only store chunks of one length.
    even: da.Array = result.rechunk({0: regular(len(result), max(*result.chunks[0], 1))}, method="tasks")
    return even


def stream_rows(cells: RowSource, job: RowJob, rows: range) -> Iterator[np.ndarray]:
    """The result for these rows, here, block by block in order, with only a few blocks in memory at a time."""
    client = current_client()
    held = None if client is None else require_ready(client)
    try:
        own = replace(job, labels=None if job.labels is None else job.labels[rows.start : rows.stop])
        result = _graph(some_rows(cells, rows), own, client, rows.start)
        window = min(max(count_threads(client), 1), _MOST_IN_FLIGHT)
        with RowCounter(len(result)) as counter:
            for first in range(0, result.numblocks[0], window):
                yield (found := compute(client, result.blocks[first : first + window]))
                counter.add(len(found))
    finally:
        release(client, held)


def _graph(cells: RowSource, job: RowJob, client: Client | None, first_row: int = 0) -> da.Array:
    lengths = plan_blocks(cells, max(count_threads(client), 1), job.extra_columns)
    result: da.Array = da.blockwise(
        _run_contracted,
        "i" + "klm"[: len(job.shape)],
        *(shipped(job.function, job.n_bytes), None, job.names and tuple(job.names), None),
        *(in_blocks(cells, lengths), "ij"),
        *(row_ends(lengths, first_row), "ij"),
        *(() if job.labels is None else (in_blocks(job.labels[:, None], lengths), "ij")),
        new_axes=dict(zip("klm", job.shape, strict=False)),
        adjust_chunks={"i": lengths},
        align_arrays=False,
        meta=np.empty((0,) * (1 + len(job.shape)), job.dtype),
        name=f"rows-{uuid.uuid4().hex}",
    )
    return result


def require_finite(labels: Sequence[object], cells: Cells) -> None:
    infinite = np.isinf(cells)
    if infinite.any():
        raise infinity_error(list(compress(labels, infinite.sum(axis=0))))


def infinity_error(columns: Sequence[object]) -> ValueError:
    return ValueError(
        f"Column {listed(columns)} holds an infinite value. Replace it, or declare it with missing_values= if it "
        'stands for "missing".'
    )


def _run(
    function: RowFunction,
    names: Sequence[object] | None,
    cells: Cells,
    position: Integers,
    labels: np.ndarray | None = None,
) -> np.ndarray:
    if names is not None:
        require_finite(names, cells)
    first_row = int(position.flat[0])
    return function(RowBlock(cells, first_row, None if labels is None else checked_labels(labels, first_row)))


def _run_contracted(function: RowFunction, names: Sequence[object] | None, *blocks: list[np.ndarray]) -> np.ndarray:
    """Dask hands over the blocks along a dimension that the result lacks as a list; there is one."""
    return _run(function, names, *(each[0] for each in blocks))
