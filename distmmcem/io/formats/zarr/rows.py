"""Reading runs of rows from Zarr arrays, wherever the task lands."""

import itertools
import math
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import numpy as np
import zarr
from zarr.storage import FsspecStore

from distmmcem.common.arrays import Cells
from distmmcem.common.host import whereabouts
from distmmcem.io.columns.decoding import Decoding
from distmmcem.io.formats.zarr.bands import find_band
from distmmcem.io.places.addresses import without_secrets
from distmmcem.io.table.grids import slabs_of_rows
from distmmcem.io.table.rows import Sweep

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
    _name: str = field(default_factory=lambda: uuid.uuid4().hex)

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
        pieces = attempt(lambda: list(self._pieces(start, stop)))
        if isinstance(pieces, str):
            raise OSError(
                f"Rows {start:,} to {stop - 1:,} of {name_of_array(self.array)} could not be read on {whereabouts()} "
                f"({pieces}). If a chunk is damaged, restore it or write the store again."
            )
        self._require_unchanged()
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces)

    def _pieces(self, start: int, stop: int) -> Iterator[np.ndarray]:
        """Where the rows are a small part of their chunks, a sweep unpacks those once for all of its blocks."""
        depth, inner = self._of_rows(self.array.chunks)[0], math.prod(self.grid[1:])
        length, sweep = depth * inner, Sweep.current()
        if (
            sweep is None
            or self.array.dtype.kind not in "biuf"
            or min(length, math.prod(self.grid)) <= 2 * (stop - start)
        ):
            yield from map(self._read_slab, slabs_of_rows(start, stop, self.grid))
            return
        for k in range(start // length, (stop - 1) // length + 1):
            shape = len(self.positions), min(depth, self.grid[0] - k * depth), *self.grid[1:]
            first, end = max(start, k * length), min(stop, (k + 1) * length)
            fill = partial(self._boxes, slice(k * depth, (k + 1) * depth))
            if band := find_band(sweep, self._name, k, shape, self.array.dtype, fill):
                yield band.take(first - k * length, end - k * length)
            else:
                yield from map(self._read_slab, slabs_of_rows(first, end, self.grid))

    def _boxes(self, leading: slice) -> Iterator[tuple[tuple[object, ...], np.ndarray]]:
        """The chunks of a band, each with its place there."""
        units = zip(self.grid[1:], self._of_rows(self.array.chunks)[1:], strict=True)
        for box in itertools.product(*([slice(at, at + unit) for at in range(0, size, unit)] for size, unit in units)):
            for places, piece in self._by_columns((leading, *box)):
                yield (places, slice(None), *box), np.moveaxis(piece, -1, 0)

    def _read_slab(self, slab: tuple[slice, ...]) -> np.ndarray:
        groups = list(self._by_columns(slab))
        pieces, places = [piece.reshape(-1, len(own)) for own, piece in groups], [j for own, _ in groups for j in own]
        block = pieces[0] if len(pieces) == 1 else np.hstack(pieces)
        return block if places == sorted(places) else block[:, np.argsort(places)]

    def _by_columns(self, slab: tuple[slice, ...]) -> Iterator[tuple[list[int], np.ndarray]]:
        """Some places among the `positions` at a time, and their cells along the last axis."""
        if self.axis is None:
            yield [0], np.asarray(self.array[slab])[..., None]
            return
        # Zarr decodes many chunks at once, and a chunk may be far longer than the rows wanted from it.
        chunk_bytes = math.prod(self.array.chunks) * self.array.dtype.itemsize
        span = self.array.chunks[self.axis] * max(1, _BYTES_PER_READ // chunk_bytes)
        ranked = sorted(range(len(self.positions)), key=self.positions.__getitem__)
        for _, group in itertools.groupby(ranked, lambda place: self.positions[place] // span):
            members = list(group)
            wanted = [self.positions[place] for place in members]
            run = wanted[-1] - wanted[0] + 1 == len(wanted)
            columns = slice(wanted[0], wanted[-1] + 1) if run else np.array(wanted)
            piece = np.asarray(self.array.oindex[(*slab[: self.axis], columns, *slab[self.axis :])])
            yield members, np.moveaxis(piece, self.axis, -1)

    def _require_unchanged(self) -> None:
        was, where = self.array, name_of_array(self.array)
        version = was.metadata.zarr_format
        found = attempt(lambda: zarr.open_array(was.store, path=was.path, mode="r", zarr_format=version))
        if isinstance(found, str):
            raise FileNotFoundError(
                f"The store {where} cannot be opened on {whereabouts()} ({found}). Every worker "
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


def name_of_array(node: ZarrArray | zarr.Group) -> str:
    """For a message."""
    store = node.store
    own = (
        store.fs.unstrip_protocol(store.path) if isinstance(store, FsspecStore) else str(store).removeprefix("file://")
    )
    return without_secrets(f"{own}/{node.path}".rstrip("/"))


def attempt(action: Callable[[], Found]) -> Found | str:
    """The result, or the error as text: chained to ours, one that cannot be pickled would garble both."""
    try:
        return action()
    except MemoryError:
        raise
    except Exception as error:
        return without_secrets(f"{type(error).__name__}: {error}")
