"""The values of some columns of a file that cannot be read in pieces: in memory, or in a temporary file."""

import os
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field, replace
from itertools import chain

import pyarrow as pa

from distmmcem.common.progress import current_progress
from distmmcem.io.read import scratch
from distmmcem.io.read.binary import out_of_reach
from distmmcem.io.values import Batch, Held, Sliced, Values


@dataclass(frozen=True, eq=False)
class _Saved:
    path: str
    n_rows: int
    places: list[int]
    temporary = True

    @property
    def shape(self) -> tuple[int, int]:
        return self.n_rows, len(self.places)

    def batches(self, start: int, stop: int) -> Iterator[Batch]:
        if not os.path.exists(self.path):
            raise out_of_reach(self.path)
        table = pa.ipc.open_file(pa.memory_map(self.path)).read_all()
        return (batch.columns for batch in table.select(self.places).slice(start, stop - start).to_batches())


_SAVED: dict[Hashable, list[tuple[list[int], _Saved | Batch]]] = {}


@dataclass(frozen=True, eq=False)
class Spool:
    """No column is read twice, nor are those of a large file for as long as its `version` lasts."""

    name: str
    version: Hashable
    read: Callable[[list[int]], Iterator[Batch]]  # of one type for each column
    _held: list[tuple[list[int], _Saved | Batch]] = field(default_factory=list)

    def __call__(self, positions: list[int]) -> Values:
        known = (each for each in [*self._held, *_SAVED.get(self.version, [])] if set(positions) <= set(each[0]))
        if (found := next(known, None)) is None:
            found = positions, self._collect(positions)
            (_SAVED.setdefault(self.version, []) if isinstance(found[1], _Saved) else self._held).append(found)
        places, kept = list(map(found[0].index, positions)), found[1]
        return Sliced(replace(kept, places=places)) if isinstance(kept, _Saved) else Held([kept[k] for k in places])

    def _collect(self, positions: list[int]) -> _Saved | Batch:
        batches, held, size = self.read(positions), [], 0
        for batch in batches:
            held.append(batch)
            if (size := size + sum(8 * len(each) + each.nbytes for each in batch)) > scratch.MOST_BYTES_IN_MEMORY:
                return self._save(chain(held, batches), [column.type for column in batch])
        return [pa.concat_arrays(each) for each in zip(*held, strict=True)] or [pa.nulls(0)] * len(positions)

    def _save(self, batches: Iterator[Batch], types: list[pa.DataType]) -> _Saved:
        schema, n_rows = pa.schema((str(k), kind) for k, kind in enumerate(types)), 0
        with scratch.new_file() as path, pa.ipc.new_file(path(), schema) as file:
            for batch in batches:
                with scratch.keeping(self.name, path()):
                    file.write_batch(pa.record_batch(batch, schema=schema))
                n_rows += len(batch[0])
                current_progress().stage(f"Reading {os.path.basename(self.name)}: {n_rows:,} rows")
        return _Saved(path(), n_rows, list(range(len(types))))
