"""How far a source reached when it was read, and enough of its rows to know it again once it has grown."""

import hashlib
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from distmmcem.common.arrays import Cells, Integers, Json
from distmmcem.engine.rows import Rows, stored_cells
from distmmcem.engine.sample import Sample
from distmmcem.io.table.table import Table
from distmmcem.model.marks import Marks

_LANDMARK_ROWS = 16
_MOST_CELLS = 2**22  # between the first and the last of those, which are read together


class Landmark(NamedTuple):
    """Some rows by their positions, and a hash of what a model sees in them."""

    positions: list[int]
    digest: str

    @classmethod
    def of(cls, positions: Integers, cells: Cells, marks: Marks) -> "Landmark":
        """In single precision, which round-off on a column's scale does not reach."""
        with np.errstate(over="ignore"):
            values = np.where(np.isnan(cells), np.inf, cells).astype("<f4") + 0
        codes = b"" if marks.codes is None else marks.codes.tobytes()
        return cls(positions.tolist(), hashlib.sha256(values.tobytes() + codes).hexdigest()[:16])

    @classmethod
    def read(cls, rows: Rows, positions: Integers) -> "Landmark":
        first, stop = (int(positions[0]), int(positions[-1]) + 1) if len(positions) else (0, 0)
        stored = np.asarray(stored_cells(rows.table)[first:stop, :])[positions - first]
        return cls.of(positions, *rows.encoding.read(stored, first))

    def is_in(self, rows: Rows) -> bool:
        inside = all(position < rows.table.shape[0] for position in self.positions)
        return inside and self == Landmark.read(rows, np.array(self.positions, np.int64))


@dataclass(frozen=True)
class Extent:
    n_rows: int
    n_columns: int  # that a store had to choose from; 0 for any other source
    head: Landmark
    tail: Landmark

    @classmethod
    def of_sample(cls, table: Table, sample: Sample) -> "Extent":
        """It reads nothing. The `sample` is in the user's coordinates."""

        def landmark(places: Integers) -> Landmark:
            gaps = np.abs(sample.positions[places] - sample.positions[places[0]])
            near = np.sort(places[gaps * table.shape[1] <= _MOST_CELLS])
            return Landmark.of(sample.positions[near], sample.cells[near], sample.marks[near])

        places = np.arange(len(sample.positions))
        ends = map(landmark, (places[:_LANDMARK_ROWS], places[::-1][:_LANDMARK_ROWS]))
        return cls(table.shape[0], table.layout.n_columns, *ends)

    @classmethod
    def read(cls, rows: Rows) -> "Extent":
        n_rows = rows.table.shape[0]
        ends = np.arange(min(n_rows, _LANDMARK_ROWS)), np.arange(max(n_rows - _LANDMARK_ROWS, 0), n_rows)
        return cls(n_rows, rows.table.layout.n_columns, *(Landmark.read(rows, each) for each in ends))

    def after(self, earlier: "Extent | None", first_row: int) -> "Extent":
        """Of the whole source, if this one is of its rows from `first_row` on."""
        head, tail = (end._replace(positions=[first_row + k for k in end.positions]) for end in (self.head, self.tail))
        head = earlier.head if earlier and earlier.n_rows == first_row else head
        return replace(self, n_rows=first_row + self.n_rows, head=head, tail=tail)

    def as_json(self) -> Json:
        return {"n_rows": self.n_rows, "n_columns": self.n_columns, "head": [*self.head], "tail": [*self.tail]}

    @classmethod
    def from_json(cls, saved: Json) -> "Extent":
        ends = (Landmark(list(map(int, saved[end][0])), str(saved[end][1])) for end in ("head", "tail"))
        return cls(int(saved["n_rows"]), int(saved["n_columns"]), *ends)
