"""Columns of a file that cannot be read in pieces, once they have been read: in memory, or in a temporary file."""

import os
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

import numpy as np
import pyarrow as pa

from distmmcem.common.arrays import Floats
from distmmcem.common.progress import current_progress
from distmmcem.io.places import scratch
from distmmcem.io.table.rows import RowSource
from distmmcem.io.table.values import Batch, Held, Sliced, Values

Read = Callable[[list[int]], Iterator[Batch]]
"""The columns at some positions, each with one type in all batches."""


@dataclass(frozen=True, eq=False)
class _Saved:
    path: str
    ends: list[int]  # of its batches
    places: list[int]
    temporary = True

    @property
    def shape(self) -> tuple[int, int]:
        return self.ends[-1], len(self.places)

    def batches(self, start: int, stop: int) -> Iterator[Batch]:
        if not os.path.exists(self.path):
            raise scratch.out_of_reach(self.path)
        file = pa.ipc.open_file(pa.memory_map(self.path))
        for k, (first, end) in enumerate(zip([0, *self.ends], self.ends, strict=False)):
            if first < stop and start < end:
                yield file.get_batch(k).select(self.places)[max(start - first, 0) : stop - first].columns


@dataclass(eq=False)
class Spool:
    """No column is read twice, nor are those of a large file for as long as its `version` lasts."""

    name: str
    version: Hashable
    facts: dict[int, Any] = field(default_factory=dict)  # what the reading has found out about a column
    _kept: list[tuple[list[int], _Saved | Batch]] = field(default_factory=list)

    @staticmethod
    def of(name: str, version: Hashable) -> "Spool":
        return _LARGE.get(version) or Spool(name, version)

    def values(self, read: Read, positions: list[int]) -> Values:
        if (found := next((each for each in self._kept if set(positions) <= set(each[0])), None)) is None:
            self._kept.append(found := (positions, self._collect(read(positions), len(positions))))
        at, kept = {j: place for place, j in enumerate(found[0])}, found[1]
        places = [at[j] for j in positions]
        return Sliced(replace(kept, places=places)) if isinstance(kept, _Saved) else Held([kept[k] for k in places])

    def numbers(self, read: Read, positions: list[int]) -> RowSource:
        """Of columns that are floats."""
        return self.values(read, positions).mapped(_as_rows, len(positions))

    def _collect(self, batches: Iterator[Batch], width: int) -> _Saved | Batch:
        batches, held, size = self._counted(batches), [], 0
        for batch in batches:
            held.append(batch)
            size += sum(max(8 * len(each), each.nbytes) for each in batch)
            if size > scratch.MOST_BYTES_IN_MEMORY:
                return self._save(chain(held, batches), [column.type for column in batch])
        return [pa.concat_arrays(each) for each in zip(*held, strict=True)] or [pa.nulls(0)] * width

    def _counted(self, batches: Iterator[Batch]) -> Iterator[Batch]:
        n_rows = 0
        for batch in batches:
            yield batch
            n_rows += len(batch[0])
            current_progress().stage(f"Reading {os.path.basename(self.name)}: {n_rows:,} rows")

    def _save(self, batches: Iterator[Batch], types: list[pa.DataType]) -> _Saved:
        schema, lengths = pa.schema((str(k), kind) for k, kind in enumerate(types)), []
        with scratch.new_file() as path, pa.ipc.new_file(path(), schema) as file:
            for batch in batches:
                with scratch.keeping(self.name, path()):
                    file.write_batch(pa.record_batch(batch, schema=schema))
                lengths.append(len(batch[0]))
        _LARGE[self.version] = self
        return _Saved(path(), np.cumsum(lengths).tolist(), list(range(len(types))))


_LARGE: dict[Hashable, Spool] = {}


def _as_rows(batch: Batch) -> Floats:
    return np.stack([np.asarray(column, np.float64) for column in batch], axis=1)
