"""The sample that anchored EM climbs on. It grows with the table, up to a limit, and is the same for any chunking."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from distmmcem.common.arrays import Flags, Floats
from distmmcem.components.base import Statistics, Step
from distmmcem.engine.batches import Block
from distmmcem.engine.cluster import count_threads
from distmmcem.engine.sample import Sample
from distmmcem.kernels.packing import pack
from distmmcem.kernels.tiles import Tiles
from distmmcem.model.marks import Marks

_MOST_CELLS = 8_000_000
_LEAST_CELLS_FOR_A_THREAD = 200_000


def anchor_share(n_rows: int, n_columns: int, capacity: int) -> float:
    """The share of the rows to take, given the `capacity` of the search's sample; 0 for a small table.

    What a pass leaves to gain falls with the square of the sample's size. At an eighth of the table, all the steps on
    it cost about four passes in memory.
    """
    if n_rows <= 2 * capacity:
        return 0.0
    wanted = min(np.clip(n_rows / 8, 2.5 * capacity, 8 * capacity), n_rows / 2, _MOST_CELLS / n_columns)
    return float(max(wanted, capacity) / n_rows)


@dataclass(frozen=True, eq=False)
class EvenRows:
    """The rows whose uniform number is below `share`, whatever their weights. Adding them up copies nothing."""

    share: float
    pieces: tuple[Block, ...]

    @classmethod
    def of(cls, block: Block, uniforms: Floats, used: Flags, share: float) -> "EvenRows":
        rows = np.flatnonzero((uniforms < share) & used)
        labels = None if block.labels is None else block.labels[rows]
        piece = Block(block.cells.take(rows, axis=0), block.weights[rows], 0, labels, block.marks[rows])
        return cls(share, (piece,) if len(rows) else ())

    def scaled(self, factor: float) -> "EvenRows":
        return replace(self, pieces=tuple(each._replace(weights=each.weights * factor) for each in self.pieces))

    def __add__(self, later: "EvenRows") -> "EvenRows":
        return EvenRows(self.share, self.pieces + later.pieces)


class AnchorSample:
    """Estimates the table's statistics, on the driver's threads."""

    def __init__(self, even: EvenRows, priority: Sample, origin: Floats, loose: bool = False) -> None:
        """The `priority` sample adds the heavy rows, and those of rare classes. Both use the same uniform numbers."""
        others = priority.only(np.flatnonzero(priority.ranks * priority.weights >= even.share))
        pieces = [*even.pieces, Block(others.cells, others.weights, 0, others.labels, others.marks)]
        labels = np.concatenate([np.full(len(p.cells), -1) if p.labels is None else p.labels for p in pieces])
        own = np.concatenate([piece.weights for piece in pieces])
        weights = np.minimum(own / even.share, priority.stand_for(own, labels))
        stored = np.result_type(*(piece.cells.dtype for piece in even.pieces or pieces))
        cells = np.concatenate([piece.cells for piece in pieces], dtype=stored)
        cells -= origin.astype(stored)

        self.cells, self.weights, self.labels, self.n_rows = cells, weights, labels, len(cells)
        self.share, self.marks = even.share, Marks.joined([piece.marks for piece in pieces])
        self.missing_share = float(np.isnan(cells).sum() / max(cells.size, 1))
        n_parts = max(1, min(count_threads(None), cells.size // _LEAST_CELLS_FOR_A_THREAD))
        self._pool = ThreadPoolExecutor(n_parts)

        def packed(part: slice) -> Tiles:
            known = labels[part] if labels.max() >= 0 else None
            return pack(cells[part], weights[part], 0, known, self.marks[part], loose=loose)

        ends = np.linspace(0, len(cells), n_parts + 1).astype(int)
        self._parts = list(self._pool.map(packed, map(slice, ends[:-1], ends[1:])))

    def __call__(self, steps: Sequence[Step]) -> list[Statistics]:
        return [reduce(add, self._pool.map(step, self._parts)) for step in steps]

    def close(self) -> None:
        self._pool.shutdown(wait=False, cancel_futures=True)
