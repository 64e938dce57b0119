"""A pass: E-steps in, their statistics out. One map over the blocks and one tree merge."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np

from distmmcem.common.arrays import Floats
from distmmcem.engine.blocks import Block, Blocks
from distmmcem.engine.cluster import count_threads
from distmmcem.engine.first_pass import FirstPass
from distmmcem.engine.memory import room_per_thread
from distmmcem.engine.sizing import packed_bytes
from distmmcem.errors import ROUTINE
from distmmcem.kernels.estep import EStep, EStepRunner
from distmmcem.kernels.packing import Tiles, pack
from distmmcem.kernels.scan import column_totals
from distmmcem.model.statistics import Statistics

logger = logging.getLogger("distmmcem")


@dataclass(frozen=True, eq=False)
class _Packed:
    tiles: Tiles
    totals: Floats

    def __sizeof__(self) -> int:
        """What Dask counts against a worker's memory."""
        return sum(array.nbytes for array in self.tiles)


@dataclass(frozen=True, eq=False)
class _Found:
    statistics: list[Statistics]
    totals: Floats

    def __add__(self, other: "_Found") -> "_Found":
        pairs = zip(self.statistics, other.statistics, strict=True)
        return _Found([first + second for first, second in pairs], self.totals + other.totals)


class Passes:
    """Runs E-steps over a table. Any number of them share one pass.

    Packed blocks are either kept in memory ("resident") or read and packed again each time ("stream").
    Given the `first_pass`, every later pass must find its totals again, and sees the rows from its origin.
    """

    def __init__(self, blocks: Blocks[Block], memory: str = "stream", first_pass: FirstPass | None = None) -> None:
        self._streamed = blocks.map(partial(_pack_block, None if first_pass is None else first_pass.origin))
        self._totals = None if first_pass is None else first_pass.totals
        self._resident: Blocks[_Packed] | None = None
        self._threads_needed = 0.0
        if not blocks.lazy:
            self._resident, self._runner = self._streamed, EStepRunner(self._streamed.merge().tiles)
        elif memory != "stream":
            room = room_per_thread(blocks.client, packed_bytes(blocks.longest, blocks.shape[1]))
            threads_needed = packed_bytes(*blocks.shape) / room if room > 0 else np.inf
            fits = threads_needed <= count_threads(blocks.client)
            if memory == "auto":
                self._threads_needed = threads_needed
            elif not fits:
                logger.warning("The data may not fit in memory, and then every pass spills. Try memory='stream'.")
            if fits or memory == "resident":
                self._resident = self._streamed.kept()

    @property
    def memory(self) -> str:
        return "stream" if self._resident is None else "resident"

    def __call__(self, steps: Sequence[EStep]) -> list[Statistics]:
        if self._threads_needed and self._resident and 0 < count_threads(self._resident.client) < self._threads_needed:
            logger.warning("The remaining workers cannot hold the data; streaming it from now on.")
            self.release()
        if not self._streamed.lazy:
            return list(map(self._runner.run, steps))
        n_bytes = sum(step.mixture.covariances.nbytes for step in steps)
        blocks = self._resident or self._streamed
        found = blocks.map(partial(_run_steps, list(steps)), 2 * n_bytes).merge(n_bytes)
        if self._totals is not None and not np.allclose(found.totals, self._totals, 1e-8, 0):
            raise RuntimeError(
                "The data changed between two passes. Make sure that nothing writes to it during the fit, that "
                "every worker sees the same files, and that a lazy array gives the same values each time."
            )
        return found.statistics

    def release(self) -> None:
        if self._resident is not None:
            self._resident.release()
            self._resident = None


@contextmanager
def open_passes(blocks: Blocks[Block], memory: str, first_pass: FirstPass) -> Iterator[Passes]:
    passes = Passes(blocks, memory, first_pass)
    try:
        if blocks.lazy:
            how = "Keeping them in memory" if passes.memory == "resident" else "Streaming them on every pass"
            logger.info("The packed rows take %.3g GB. %s.", packed_bytes(*blocks.shape) / 1e9, how, extra=ROUTINE)
        yield passes
    finally:
        passes.release()


def _pack_block(origin: Floats | None, block: Block) -> _Packed:
    tiles = pack(*block)
    totals = column_totals(tiles)
    if origin is not None and origin.any():
        np.subtract(tiles.values, origin[:, None], out=tiles.values)
    return _Packed(tiles, totals)


def _run_steps(steps: list[EStep], packed: _Packed) -> _Found:
    return _Found([step(packed.tiles) for step in steps], packed.totals)
