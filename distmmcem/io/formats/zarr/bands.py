"""Chunks that span many blocks of rows, as those of a cube with one for each date do, unpacked once.

A band is the rows that one chunk spans along the first of their dimensions, in all the columns. It goes into a
temporary file, column by column, which the system keeps in memory where there is room.
"""

import math
import os
import shutil
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np

from distmmcem.io.places import scratch

Boxes = Callable[[], Iterator[tuple[Any, np.ndarray]]]
"""Parts of a band, each with its index there."""

_MOST_BANDS = 4  # of one array. A worker reads only some blocks of a band, and cannot tell which is its last
_LOCK = threading.Lock()


class Band:
    """Its file is mapped anew for each use, so that it does not count as this process's memory."""

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype, boxes: Boxes, done: Callable[[], object]) -> None:
        self._shape, self._dtype, self._done = shape, dtype, done
        self._boxes: Boxes | None = boxes
        self._n_left, self._lock = math.prod(shape[1:]), threading.Lock()
        with scratch.new_file() as path:
            self._path = path()
        weakref.finalize(self, _remove, self._path)

    def take(self, start: int, stop: int) -> np.ndarray:
        with self._lock:
            if self._boxes is not None:
                np.memmap(self._path, self._dtype, "w+", shape=self._shape)
                for index, values in self._boxes():
                    np.memmap(self._path, self._dtype, "r+", shape=self._shape)[index] = values
            self._boxes, self._n_left = None, self._n_left - (stop - start)
            if self._n_left <= 0:
                self._done()
        columns = np.memmap(self._path, self._dtype, "r").reshape(self._shape[0], -1)
        return np.array(columns[:, start:stop].T, order="C")


def find_band(
    sweep: str, array: str, number: int, shape: tuple[int, ...], dtype: np.dtype, boxes: Boxes
) -> Band | None:
    """None if the disk has no room for it. It is dropped once all its rows have been taken."""
    with _LOCK:
        bands = _bands_of(sweep).setdefault(array, {})
        if (band := bands.get(number)) is None:
            if _MOST_BANDS * math.prod(shape) * dtype.itemsize > shutil.disk_usage(scratch.folder()).free:
                return None
            band = bands[number] = Band(shape, dtype, boxes, lambda: bands.pop(number, None))
            for old in list(bands)[:-_MOST_BANDS]:
                bands.pop(old, None)
        return band


@lru_cache(maxsize=2)
def _bands_of(sweep: str) -> dict[str, dict[int, Band]]:
    return {}


def _remove(path: str) -> None:
    with suppress(OSError):
        os.remove(path)
