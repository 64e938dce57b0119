"""Results with one entry for each row: at once for data in memory, else as lazy Dask arrays."""

import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import compress

import dask.array as da
import numpy as np
from distributed import Client
from numpy.typing import DTypeLike

from distmmcem.common.arrays import Cells, Integers
from distmmcem.common.host import current_client
from distmmcem.engine.blocks import first_rows, in_blocks, shipped
from distmmcem.engine.cluster import compute, count_threads, require_ready
from distmmcem.engine.sizing import is_small, plan_blocks, regular
from distmmcem.errors import listed
from distmmcem.io.table import Array, RowSource

_MOST_IN_FLIGHT = 8

RowFunction = Callable[[Cells, int], np.ndarray]


@dataclass(frozen=True)
class RowJob:
    """`function(cells, first_row)` gives an array of shape (len(cells), *shape)."""

    function: RowFunction
    shape: tuple[int, ...]
    dtype: DTypeLike
    extra_columns: int  # per row, at the function's peak
    n_bytes: int  # of the function itself


def map_rows(cells: RowSource, labels: Sequence[object], job: RowJob, lazy: bool = False) -> Array:
    """`lazy` asks for a Dask array even if the cells are in memory."""
    if isinstance(cells, np.ndarray) and not lazy:
        if is_small(cells) and cells.shape[0] * job.extra_columns < 2**22:
            return _run(job.function, labels, cells, np.array(0))
        # Sending it to a cluster and back would take longer than the work.
        return np.asarray(_graph(cells, labels, job, None).compute(scheduler="threads"))
    result = _graph(cells, labels, job, current_client())
    # Zarr can only store chunks of one length.
    even: da.Array = result.rechunk({0: regular(len(result), max(*result.chunks[0], 1))}, method="tasks")
    return even


def stream_rows(cells: RowSource, labels: Sequence[object] | None, job: RowJob) -> Iterator[np.ndarray]:
    """The result on the driver, block by block in order, with only a few blocks in memory at a time."""
    client = current_client()
    if client is not None:
        require_ready(client)
    result, window = _graph(cells, labels, job, client), min(max(count_threads(client), 1), _MOST_IN_FLIGHT)
    for first in range(0, result.numblocks[0], window):
        yield compute(client, result.blocks[first : first + window])


def _graph(cells: RowSource, labels: Sequence[object] | None, job: RowJob, client: Client | None) -> da.Array:
    lengths = plan_blocks(cells, max(count_threads(client), 1), job.extra_columns)
    result: da.Array = da.blockwise(
        _run_contracted,
        "i" + "klm"[: len(job.shape)],
        *(shipped(job.function, job.n_bytes), None, labels and tuple(labels), None),
        *(in_blocks(cells, lengths), "ij"),
        *(first_rows(lengths), "ij"),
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


def _run(function: RowFunction, labels: Sequence[object] | None, cells: Cells, first_row: Integers) -> np.ndarray:
    """Without `labels`, infinities pass."""
    if labels is not None:
        require_finite(labels, cells)
    return function(cells, int(first_row.item()))


def _run_contracted(
    function: RowFunction, labels: Sequence[object] | None, cells: list[Cells], first_row: list[Integers]
) -> np.ndarray:
    """Dask hands over the blocks along a dimension that the result lacks as a list; there is one."""
    return _run(function, labels, cells[0], first_row[0])
