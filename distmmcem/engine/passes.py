"""A pass: E-steps in, their statistics out. One map over the blocks and one tree merge."""

import logging
import time
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from operator import attrgetter
from typing import Self

import numpy as np

from distmmcem.common.arrays import Floats
from distmmcem.components.base import Statistics, Step
from distmmcem.engine.batches import Block
from distmmcem.engine.blocks import Blocks
from distmmcem.engine.cluster import count_threads
from distmmcem.engine.first_pass import FirstPass
from distmmcem.engine.memory import room_per_thread
from distmmcem.engine.packed import OnDisk, Packed
from distmmcem.engine.rows import with_weights_times
from distmmcem.engine.sizing import packed_bytes
from distmmcem.engine.spool import SpoolError, disk_room
from distmmcem.errors import ROUTINE

logger = logging.getLogger("distmmcem")

SLOW_SECONDS = 10.0
"""A source is slow if it takes longer than this to read, and a thread gets fewer packed bytes a second than:"""
SLOW_RATE = 50e6
_HOW = {
    "resident": "Keeping them in memory",
    "disk": "Keeping them on local disk",
    "stream": "Streaming them on every pass",
}

Keep = Callable[[Block], Packed | OnDisk]


@dataclass(frozen=True, eq=False)
class _Found:
    statistics: list[Statistics]
    totals: Floats

    def __add__(self, other: "_Found") -> "_Found":
        pairs = zip(self.statistics, other.statistics, strict=True)
        return _Found([first + second for first, second in pairs], self.totals + other.totals)


@dataclass(frozen=True, eq=False)
class _Seen:
    """A block after the first pass. A sum has no `kept`."""

    found: FirstPass
    seconds: float  # of work, without the reading
    kept: Packed | OnDisk | None = None

    def __add__(self, other: "_Seen") -> "_Seen":
        return _Seen(self.found + other.found, self.seconds + other.seconds)

    def __sizeof__(self) -> int:
        return self.kept.__sizeof__()


class Passes:
    """Runs E-steps over a table. Any number of them share one pass.

    Packed blocks are kept in memory ("resident") or on local disks ("disk"), or are read and packed again each time
    ("stream"). That never changes a result, so where keeping them fails, they are streamed.
    """

    def __init__(self, blocks: Blocks[Block], memory: str = "stream", loose: bool = False) -> None:
        """`loose` is how the first pass packs what it keeps. Later the steps say."""
        self._loose = loose
        self.blocks, self.count = blocks, 0
        self._is_auto, self._name = memory == "auto", uuid.uuid4().hex
        self._origin: Floats | None = None
        self._totals: Floats | None = None
        self._kept: Blocks[Packed | OnDisk] | None = None
        self._runners: dict[type[Step], Callable[[Step], Statistics]] = {}
        self._n_bytes, self._threads_needed = blocks.packed_bytes, 0.0
        self.memory = self._chosen(memory) if blocks.lazy else "resident"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._release()

    def look(self, job: Callable[[Block], FirstPass], n_bytes: int) -> FirstPass:
        """The first pass, which keeps what is to be kept. It shows how slow the source is, too."""
        self.count += 1
        if self.blocks.lazy and self.memory != "stream" and self._kept is None:
            try:
                return self._look_and_keep(job, n_bytes)
            except SpoolError as error:
                self._stream_after(error)
        began = time.perf_counter()
        seen = self.blocks.map(partial(_look, job, None)).merge(n_bytes)
        if self._is_auto and self.memory == "stream":
            n_threads = max(1, min(count_threads(self.blocks.client), self.blocks.n_tasks))
            reading = time.perf_counter() - began - seen.seconds / n_threads
            is_slow = reading > max(SLOW_SECONDS, self._n_bytes / n_threads / SLOW_RATE)
            self.memory = "disk" if is_slow and self._n_bytes < disk_room(self.blocks.client) else "stream"
        return seen.found

    def settle(self, found: FirstPass, origin: Floats, factor: float = 1.0) -> FirstPass:
        """From now on passes see the rows from `origin`, with weights times `factor`, and check their totals."""
        if factor != 1:
            self.blocks, found = self.blocks.map(partial(with_weights_times, factor)), found.scaled(factor)
        if factor != 1 or origin.any():
            self._release()
        self._origin, self._totals = origin, found.totals
        if self.blocks.lazy:
            logger.info("The packed rows take %.3g GB. %s.", self._n_bytes / 1e9, _HOW[self.memory], extra=ROUTINE)
        return found

    def __call__(self, steps: Sequence[Step]) -> list[Statistics]:
        self.count, self._loose = self.count + 1, steps[0].loose
        if not self.blocks.lazy:
            if (kind := type(steps[0])) not in self._runners:
                self._runners[kind] = steps[0].runner(self._packing(self.blocks.merge()).tiles)
            return list(map(self._runners[kind], steps))
        if self.memory == "resident" and self._is_auto and 0 < count_threads(self.blocks.client) < self._threads_needed:
            self._stream_after("The remaining workers cannot hold the data")
        try:
            found = self._run(steps)
        except SpoolError as error:
            self._stream_after(error)
            found = self._run(steps)
        if self._totals is not None and not np.allclose(found.totals, self._totals, 1e-8, 0):
            raise RuntimeError(
                "The data changed between two passes. Make sure that nothing writes to it during the fit, that "
                "every worker sees the same files, and that a lazy array gives the same values each time."
            )
        return found.statistics

    def _chosen(self, memory: str) -> str:
        if memory in ("stream", "disk"):
            return memory
        room = room_per_thread(self.blocks.client, packed_bytes(self.blocks.longest, self.blocks.shape[1]))
        self._threads_needed = self._n_bytes / room if room > 0 else np.inf
        if self._threads_needed <= count_threads(self.blocks.client):
            return "resident"
        if memory == "resident":
            logger.warning("The data may not fit in memory, and then every pass spills. Try memory='stream'.")
        return "stream" if memory == "auto" else memory

    def _run(self, steps: Sequence[Step]) -> _Found:
        if self._kept is None and self.memory != "stream":
            blocks, keep = self._keeping()
            self._kept = blocks.map(keep).kept(quietly=False)
        packed = self._kept or self.blocks.map(self._packing)
        n_bytes = sum(step.n_bytes for step in steps)
        return packed.map(partial(_run_steps, list(steps)), 2 * n_bytes).merge(n_bytes)

    @property
    def _packing(self) -> Callable[[Block], Packed]:
        return partial(Packed.of, self._origin, loose=self._loose)

    def _keeping(self) -> tuple[Blocks[Block], Keep]:
        """Dask moves a task's blocks together, and those from a disk arrive in memory. So there a task has one."""
        if self.memory == "resident":
            return self.blocks, self._packing
        return self.blocks.unbatched(), partial(_to_disk, self._name, self._packing)

    def _look_and_keep(self, job: Callable[[Block], FirstPass], n_bytes: int) -> FirstPass:
        blocks, keep = self._keeping()
        seen = blocks.map(partial(_look, job, keep)).kept(quietly=False)
        try:
            found: FirstPass = seen.map(attrgetter("found")).merge(n_bytes, quietly=blocks.client is None)
            self._kept = seen.map(attrgetter("kept")).kept()
        finally:
            seen.release()
        return found

    def _stream_after(self, trouble: SpoolError | str) -> None:
        cause = trouble if isinstance(trouble, str) else f"The data cannot be kept on disk ({trouble})"
        logger.warning("%s; streaming it from now on.", cause)
        self._release()
        self.memory, self._is_auto = "stream", False

    def _release(self) -> None:
        if self._kept is not None:
            self._kept.release()
            self._kept = None


def _look(job: Callable[[Block], FirstPass], keep: Keep | None, block: Block) -> _Seen:
    began = time.perf_counter()
    found = job(block)
    return _Seen(found, time.perf_counter() - began, None if keep is None else keep(block))


def _to_disk(owner: str, packing: Callable[[Block], Packed], block: Block) -> OnDisk:
    return OnDisk(owner, packing(block))


def _run_steps(steps: list[Step], kept: Packed | OnDisk) -> _Found:
    packed = kept.loaded()
    return _Found([step(packed.tiles) for step in steps], packed.totals)
