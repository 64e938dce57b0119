"""How many rows make a task, whatever the source's own chunks are."""

import math
from itertools import pairwise

import numpy as np

from distmmcem.io.table.rows import RowSource, regular, row_lengths
from distmmcem.kernels.simd.lanes import WIDTH

BLOCK_BYTES = 40 * 2**20
"""Of one packed block. A block takes some tens of milliseconds, and at its peak about three times this memory."""
_LEAST_BYTES = 4 * 2**20
_NARROW = 16  # columns
_LEAST_TASKS, _ROUNDS = 64, 3  # in all, and for each thread: so that a slow worker can hand some on
_TASKS_FOR_A_BLOCK = 20  # that the scheduler handles in a quarter of the time that a block takes
_MOST_BLOCKS = 64  # in a task, which is what a lost worker costs


def packed_bytes(n_rows: float, n_columns: int, cell_bytes: int = 8, weighted: bool = True) -> float:
    """Each row has its cells, any weight, and at most 8 bytes for its position and its part of the tile's records."""
    return n_rows * (n_columns * cell_bytes + 8 * weighted + 8)


def is_small(cells: np.ndarray) -> bool:
    """Whether a graph would cost more than it gains."""
    return packed_bytes(*cells.shape) <= 2 * _least_bytes(cells.shape[1])


def _least_bytes(n_columns: int) -> float:
    """That are worth a task. The work on a byte grows with the columns, so on a wide table fewer are."""
    return _LEAST_BYTES * min(1, _NARROW / max(n_columns, 1))


def plan_blocks(cells: RowSource, n_threads: int, extra_columns: int = 0) -> tuple[int, ...]:
    """The lengths of the blocks. `extra_columns` leaves room for results that are wider than the table."""
    n_rows, n_columns = cells.shape
    row_bytes = packed_bytes(1, n_columns + extra_columns)
    most = max(WIDTH, int(BLOCK_BYTES / row_bytes))
    # A whole number of rounds for all threads, unless that makes tasks tiny.
    n_blocks = n_threads * math.ceil(n_rows / most / n_threads)
    target = min(most, max(math.ceil(n_rows / max(n_blocks, 1)), int(_least_bytes(n_columns) / row_bytes)))
    return _regroup(row_lengths(cells, target), target, most)


def plan_batches(lengths: tuple[int, ...], n_threads: int) -> tuple[tuple[int, ...], ...]:
    """The blocks of each task. Every task costs the scheduler the same, so a large table gets longer ones."""
    affordable = _TASKS_FOR_A_BLOCK * len(lengths) / n_threads
    wanted = max(_LEAST_TASKS, min(_ROUNDS * n_threads, affordable), len(lengths) / _MOST_BLOCKS)
    n_tasks = n_threads * math.ceil(wanted / n_threads)
    if len(lengths) < 2 * n_tasks:
        return tuple((length,) for length in lengths)
    return tuple(lengths[first:stop] for first, stop in pairwise(len(lengths) * np.arange(n_tasks + 1) // n_tasks))


def _regroup(chunks: tuple[int, ...], target: int, most: int) -> tuple[int, ...]:
    """Join neighbours up to `target` rows, and cut evenly those that are well over `most`."""
    lengths = [0]
    for chunk in chunks:
        if chunk > 1.5 * most:
            lengths += regular(chunk, math.ceil(chunk / math.ceil(chunk / most)))
        elif lengths[-1] + chunk <= target:
            lengths[-1] += chunk
        else:
            lengths.append(chunk)
    return tuple(length for length in lengths if length) or (0,)
