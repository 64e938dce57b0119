"""Results with one entry for each row: at once for data in memory, else as lazy Dask arrays."""

import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import dask.array as da
import numpy as np
from numpy.typing import DTypeLike

from distmmcem.arrays import Cells
from distmmcem.engine.blocks import first_rows, in_blocks, shipped
from distmmcem.engine.cluster import count_threads, current_client
from distmmcem.engine.sizing import is_small, plan_blocks, regular
from distmmcem.errors import listed


@dataclass(frozen=True)
class RowJob:
    """`function(cells, first_row)` gives an array of shape (len(cells), *shape)."""

    function: Callable[[Cells, int], Any]
    shape: tuple[int, ...]
    dtype: DTypeLike
    extra_columns: int  # per row, at the function's peak
    n_bytes: int  # of the function itself


def map_rows(cells: Any, labels: Sequence[object], job: RowJob) -> Any:
    if is_small(cells) and cells.shape[0] * job.extra_columns < 2**22:
        return _run(job.function, labels, cells, np.zeros((1, 1), int))
    in_memory = isinstance(cells, np.ndarray)
    n_threads = count_threads(None if in_memory else current_client())
    lengths = plan_blocks(cells, max(n_threads, 1), job.extra_columns)
    result = da.blockwise(
        _run_contracted,
        "i" + "klm"[: len(job.shape)],
        *(shipped(job.function, job.n_bytes), None, tuple(labels), None),
        *(in_blocks(cells, lengths), "ij"),
        *(first_rows(lengths), "ij"),
        new_axes=dict(zip("klm", job.shape, strict=False)),
        adjust_chunks={"i": lengths},
        align_arrays=False,
        meta=np.empty((0,) * (1 + len(job.shape)), job.dtype),
        name=f"rows-{uuid.uuid4().hex}",
    )
    if in_memory:  # sending it to a cluster and back would take longer than the work
        return result.compute(scheduler="threads")
    # Zarr can only store chunks of one length.
    return result.rechunk({0: regular(len(result), max(*lengths, 1))}, method="tasks")


def require_finite(labels: Sequence[object], cells: Cells) -> None:
    infinite = np.isinf(cells)
    if infinite.any():
        raise infinity_error(list(compress(labels, infinite.sum(axis=0))))


def infinity_error(columns: Sequence[object]) -> ValueError:
    return ValueError(
        f"Column {listed(columns)} holds an infinite value. Replace it with a number, or with NaN if it means "
        '"missing"; missing_values=[inf, -inf] does that.'
    )


def _run(function: Callable[[Cells, int], Any], labels: Sequence[object], cells: Cells, first_row: Any) -> Any:
    require_finite(labels, cells)
    return function(cells, int(first_row.item()))


def _run_contracted(function: Any, labels: Sequence[object], cells: list[Cells], first_row: list[Any]) -> Any:
    """Dask hands over the blocks along a dimension that the result lacks as a list; there is one."""
    return _run(function, labels, cells[0], first_row[0])
