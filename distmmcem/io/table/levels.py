"""The levels of a categorical column: which they are, and from its values to their positions and back."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from distmmcem.common.arrays import UNSEEN, Cells, Floats, Levels
from distmmcem.io.codes import Code
from distmmcem.io.table.values import distinct, is_text, plain

MOST_LEVELS = 200
UNTICKED = ""  # the level of a blank in a tick box, which is exported as its label or nothing

Value = str | bool | int | float
_TRUTHS = {"true": True, "false": False}
_NO_NUMBER = re.compile(r"-?0\d|\+|.*[eE]|-?\d{19}")  # as the start of a level, though it would do for one: 007, 1E5


@dataclass(frozen=True)
class Spelling:
    """How a column writes its values."""

    codes: tuple[Code, ...] = ()
    decimal: str | None = None  # of a text file, whose cells have no type

    def clean(self, value: Value | None) -> Value | None:
        """Without spaces around it or a fraction of zero. None if it is missing."""
        if isinstance(value, str):
            value = unicodedata.normalize("NFC", value.strip())
        elif isinstance(value, float):
            value = _shortest(value)
        if value is None or value == "" or (isinstance(value, str) and value.lower() in self._words):
            return None
        return None if self.meaning(value) in self.codes else value

    def meaning(self, value: Value) -> Value:
        """What is the same in 1, 1.0 and "1", and in True and "TRUE"."""
        if not isinstance(value, str):
            return value
        if re.fullmatch(r"[-+]?[0-9]{1,19}", value):
            return int(value)
        if re.fullmatch(rf"[-+]?(?=.?[0-9])[0-9]*[{self.decimal or '.'}]?[0-9]*([eE][-+]?[0-9]{{1,2}})?", value):
            with suppress(ValueError):
                return _shortest(float(value.replace(",", "."))) or 0
        return _TRUTHS.get(value.lower(), value)

    def levels(self, values: Iterable[Value]) -> Levels:
        """Sorted, and of the one type that holds them all."""
        found = {value for each in values if (value := self.clean(each)) is not None}
        if self.decimal is not None and self._have_a_type(list(map(str, found))):
            found = set(map(self.meaning, found))
        types = set(map(type, found))
        if types == {int, float}:
            return tuple(sorted(map(float, found)))
        return tuple(sorted(found if len(types) == 1 else set(map(str, found))))

    def _have_a_type(self, texts: list[str]) -> bool:
        """Whether all are truths, or all are numbers that lose nothing as such. 1.1 and 1.10 would."""
        meanings = list(map(self.meaning, texts))
        if all(isinstance(each, bool) for each in meanings):
            return True
        if any(isinstance(each, str | bool) for each in meanings) or any(map(_NO_NUMBER.match, texts)):
            return False
        return len(set(meanings)) == len({re.sub(r"[.,]0*$", "", text) for text in texts})

    @cached_property
    def _words(self) -> set[str]:
        return {code.strip().lower() for code in self.codes if isinstance(code, str)}


@dataclass(frozen=True, eq=False)
class Coding:
    """One column's values as positions among the `levels`."""

    levels: Levels
    spelling: Spelling
    written: Sequence[Value] | None = None  # all that a text file has in the column, the most common first

    def __call__(self, column: pa.Array) -> Floats:
        return self.with_unseen(column)[0]

    def with_unseen(self, column: pa.Array) -> tuple[Floats, list[Value]]:
        """The positions, and the values that are no level."""
        indices, found = distinct(column)
        values = found.to_pylist()
        positions = np.array([*map(self.position, values), self.position(None)])
        return positions[indices], [values[k] for k in np.flatnonzero(positions == UNSEEN)]

    def position(self, value: Value | None) -> float:
        if (value := self.spelling.clean(value)) is None:
            return self._by_text.get(UNTICKED, np.nan)
        exact = self._by_text.get(str(value))
        return self._by_meaning.get(self.spelling.meaning(value), UNSEEN) if exact is None else exact

    def fills(self, kind: pa.DataType) -> pa.Array:
        """The levels as a column of this type holds them or, if it cannot, in the nearest type that can."""
        if pa.types.is_null(kind):
            return pa.array(self.levels)
        spelled = {self.position(each): str(each).strip() for each in reversed(self.written or ())}
        texts = pa.array([spelled.get(k, str(level)) for k, level in enumerate(self.levels)], pa.string())
        meanings = list(map(Spelling().meaning, self.levels))
        options = [(texts, kind)] if is_text(kind) or pa.types.is_temporal(kind) else []
        if not options and not any(isinstance(each, str) for each in meanings):
            numbers = pa.array([int(each) if isinstance(each, bool) else each for each in meanings])
            fits = not pa.types.is_boolean(kind) or set(meanings) <= {0, 1}
            options = [(numbers, kind)] * fits + [(numbers, pa.float64())]
        for values, wanted in options:
            with suppress(pa.ArrowException):
                return values.cast(wanted)
        return texts

    def filled(self, column: pa.Array, positions: Floats) -> pa.Array:
        """The column with the levels at these positions. Cells that stay what they were are not touched."""
        kept, column = self(column) == positions, self.typed(column)
        fills, holes = self.fills(column.type), ~(positions >= 0)
        new = fills.take(pa.array(np.where(holes, 0, positions).astype(np.int32), mask=holes))
        return pc.if_else(kept, column.cast(fills.type, safe=False), new)

    def typed(self, column: pa.Array) -> pa.Array:
        """A text file's column as numbers, if it is nothing else."""
        if (kind := self._type_of_numbers) is None:
            return plain(column)
        indices, found = distinct(column)
        cleaned = map(self.spelling.clean, found.to_pylist())
        numbers = pa.array([None if each is None else self.spelling.meaning(each) for each in cleaned], kind)
        return numbers.take(pa.array(indices, mask=indices < 0))

    @cached_property
    def _type_of_numbers(self) -> pa.DataType | None:
        """Of a text file's column, if it has only those, and so have the levels."""
        if self.written is None:
            return None
        types = set(map(type, (*self.levels, *self.spelling.levels(self.written))))
        return pa.int64() if types == {int} else pa.float64() if types <= {int, float} else None

    @cached_property
    def _by_text(self) -> dict[str, int]:
        return {str(level): k for k, level in enumerate(self.levels)}

    @cached_property
    def _by_meaning(self) -> dict[Value, int]:
        meanings = list(map(Spelling().meaning, self.levels))
        counts = Counter(meanings)
        return {meaning: k for k, meaning in enumerate(meanings) if counts[meaning] == 1}


def look_alikes(levels: Levels) -> list[str]:
    """Two that differ only as one word may be typed in two ways, if there are any. Aa and AA are no words."""
    seen: dict[str, str] = {}
    for level in (each for each in levels if isinstance(each, str) and len(each) > 2):
        key = " ".join(unicodedata.normalize("NFKC", level).casefold().rstrip(".").split())
        if seen.setdefault(key, level) != level:
            return [seen[key], level]
    return []


def as_frame(cells: Cells, labels: Sequence[str | int], levels: Mapping[int, Levels]) -> pd.DataFrame:
    """Coded rows, with the levels' values in the categorical columns. UNSEEN is missing."""
    frame = pd.DataFrame(cells, columns=list(labels))
    for j, own in levels.items():
        holes = ~(cells[:, j] >= 0)
        column = pd.Series(own).take(np.where(holes, 0, cells[:, j]).astype(np.intp)).reset_index(drop=True)
        frame.isetitem(j, (column.convert_dtypes().mask(holes) if holes.any() else column).array)
    return frame


def _shortest(value: float) -> int | float | None:
    """2.0 is 2, and a float32's 0.1 is 0.1."""
    if math.isnan(value):
        return None
    if value.is_integer():
        return int(value) if abs(value) < 2**63 else value
    short = float(f"{value:.6g}")
    return short if math.isfinite(value) and float(np.float32(short)) == value else value
