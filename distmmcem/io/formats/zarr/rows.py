"""Reading runs of rows from Zarr arrays, wherever the task lands."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import zarr

from distmmcem.common.arrays import Cells
from distmmcem.common.host import whereabouts
from distmmcem.io.columns.decoding import Decoding
from distmmcem.io.table.grids import slabs_of_rows

ZarrArray = zarr.Array[Any]
"""Of either format."""
Found = TypeVar("Found")

_BYTES_PER_READ = 32 * 2**20  # of decompressed chunks in flight, unless one chunk is larger


@dataclass(frozen=True, eq=False)
class StoredColumns:
    """Some columns of one Zarr array. Its other axes are rows, in C order."""

    array: ZarrArray
    axis: int | None  # of the columns; None if the array is one column
    positions: list[int]
    decoding: Decoding = field(default_factory=Decoding)

    @property
    def grid(self) -> tuple[int, ...]:
        return self._of_rows(self.array.shape)

    def aligned_rows(self, most: int) -> int:
        """The length of the runs of rows that are made of whole shards or, if those are long, whole chunks."""
        units = [self.array.shards or self.array.chunks, self.array.chunks]
        lengths = [self._of_rows(unit)[0] * math.prod(self.grid[1:]) for unit in units]
        return max(1, lengths[0] if lengths[0] <= most else lengths[1])

    def read(self, start: int, stop: int) -> np.ndarray:
        """(stop - start, len(positions)), as stored."""
        # A chunk that is not there reads as the fill value, so a store that is not there would be all fill.
        self._require_unchanged()
        pieces = attempt(lambda: [self._read_slab(slab) for slab in slabs_of_rows(start, stop, self.grid)])
        if isinstance(pieces, str):
            raise OSError(
                f"Rows {start:,} to {stop - 1:,} of {self.array.store_path} could not be read on {whereabouts()} "
                f"({pieces}). If a chunk is damaged, restore it or write the store again."
            )
        self._require_unchanged()
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)

    def _read_slab(self, slab: tuple[slice, ...]) -> np.ndarray:
        if self.axis is None:
            return np.reshape(self.array[slab], (-1, 1))
        # Zarr decodes many chunks at once, and a chunk may be far longer than the rows wanted from it.
        width = self.array.chunks[self.axis]
        chunk_bytes = math.prod(self.array.chunks) * self.array.dtype.itemsize
        span = width * max(1, _BYTES_PER_READ // chunk_bytes)
        pieces, places = [], []
        ranked = sorted(range(len(self.positions)), key=self.positions.__getitem__)
        for _, group in itertools.groupby(ranked, lambda place: self.positions[place] // span):
            members = list(group)
            wanted = [self.positions[place] for place in members]
            run = wanted[-1] - wanted[0] + 1 == len(wanted)
            columns = slice(wanted[0], wanted[-1] + 1) if run else np.array(wanted)
            piece = np.asarray(self.array.oindex[(*slab[: self.axis], columns, *slab[self.axis :])])
            pieces.append(np.moveaxis(piece, self.axis, -1).reshape(-1, len(wanted)))
            places += members
        block = pieces[0] if len(pieces) == 1 else np.hstack(pieces)
        return block if places == sorted(places) else block[:, np.argsort(places)]

    def _require_unchanged(self) -> None:
        was, where = self.array, self.array.store_path
        version = was.metadata.zarr_format
        found = attempt(lambda: zarr.open_array(where.store, path=where.path, mode="r", zarr_format=version))
        if isinstance(found, str):
            raise FileNotFoundError(
                f"The store {where} cannot be opened on {whereabouts()} ({found.partition(':')[0]}). Every worker "
                "must see it at that path for as long as the work lasts: use a shared file system or a URL."
            )
        shrunk = any(now < before for now, before in zip(found.shape, was.shape, strict=False))
        if shrunk or (found.dtype, found.chunks) != (was.dtype, was.chunks):
            raise OSError(
                f"On {whereabouts()}, {where} has shape {found.shape} and type {found.dtype}; it was opened with "
                f"shape {was.shape} and type {was.dtype}. Open it again once nothing is writing to it."
            )

    def _of_rows(self, extents: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(extent for axis, extent in enumerate(extents) if axis != self.axis)


@dataclass(frozen=True, eq=False)
class ZarrRows:
    """An (n, d) array of floats that is read when it is sliced, one task for any number of chunks."""

    parts: list[StoredColumns]
    masks: Sequence[StoredColumns | None] = ()  # one for each part
    ndim = 2

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.parts[0].grid), sum(len(part.positions) for part in self.parts)

    @property
    def dtype(self) -> np.dtype:
        return np.result_type(*(part.decoding.dtype(part.array.dtype) for part in self.parts))

    def aligned_rows(self, most: int) -> int:
        return max(part.aligned_rows(most) for part in self.parts)

    def __getitem__(self, key: tuple[slice, slice]) -> Cells:
        start, stop, _ = key[0].indices(self.shape[0])
        if stop <= start:
            return np.empty((0, self.shape[1]), self.dtype)[:, key[1]]
        pieces = [part.decoding(part.read(start, stop)) for part in self.parts]
        for place, mask in enumerate(self.masks):
            if mask is not None:
                pieces[place] = np.where(mask.read(start, stop), np.nan, pieces[place])
        cells = pieces[0] if len(pieces) == 1 else np.hstack(pieces)
        return cells[:, key[1]]


def attempt(action: Callable[[], Found]) -> Found | str:
    """The result, or the error as text: chained to ours, one that cannot be pickled would garble both."""
    try:
        return action()
    except MemoryError:
        raise
    except Exception as error:
        return f"{type(error).__name__}: {error}"
