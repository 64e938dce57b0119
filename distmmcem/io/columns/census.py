"""What some columns turn out to hold, in bounded memory."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from distmmcem.io.columns.limits import read_written
from distmmcem.io.table.levels import MOST_LEVELS, Spelling, Value
from distmmcem.io.table.values import Batch, distinct

_MOST_SPELLINGS = 5 * MOST_LEVELS  # several may be one level, or stand for "missing"


@dataclass(frozen=True)
class Census:
    counts: Counter[Value] | None  # None if there are too many values
    n_numbers: int
    n_limits: int
    n_words: int
    first_word: str
    n_rows: int
    n_blanks: int  # that hold nothing, not even a code

    @classmethod
    def of(cls, column: pa.Array, spelling: Spelling) -> "Census":
        indices, found = distinct(column)
        counts = np.bincount(indices + 1, minlength=len(found) + 1)[1:]
        cells, seen, n_written = read_written(found, spelling), Counter[Value](), 0
        for value, count in zip(found[: _MOST_SPELLINGS + 1].to_pylist(), counts.tolist(), strict=False):
            n_written += count * bool(str(value).strip())
            if spelling.clean(value) is not None:
                seen[value] += count
        words = cells.words | pa.types.is_boolean(found.type)
        return cls(
            seen if len(found) <= _MOST_SPELLINGS else None,
            int(counts[~np.isnan(cells.values) & (cells.sides == 0) & ~words].sum()),
            int(counts[cells.sides != 0].sum()),
            int(counts[words].sum()),
            str(found[words.argmax()].as_py()).strip() if words.any() else "",
            len(column),
            len(column) - n_written,
        )

    def __add__(self, later: "Census") -> "Census":
        counts = None if self.counts is None or later.counts is None else self.counts + later.counts
        return Census(
            counts if counts is None or len(counts) <= _MOST_SPELLINGS else None,
            self.n_numbers + later.n_numbers,
            self.n_limits + later.n_limits,
            self.n_words + later.n_words,
            self.first_word or later.first_word,
            self.n_rows + later.n_rows,
            self.n_blanks + later.n_blanks,
        )


@dataclass(frozen=True)
class Censuses:
    columns: list[Census]

    @classmethod
    def of(cls, spellings: Sequence[Spelling], batch: Batch) -> "Censuses":
        return cls(list(map(Census.of, batch, spellings)))

    def __add__(self, later: "Censuses") -> "Censuses":
        return Censuses([own + more for own, more in zip(self.columns, later.columns, strict=True)])
