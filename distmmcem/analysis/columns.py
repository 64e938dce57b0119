"""What the first pass says about single columns: those that are no measurements as they stand, and their shapes."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from distmmcem.common.arrays import Floats, Integers
from distmmcem.errors import listed

if TYPE_CHECKING:
    from distmmcem.analysis.overview import Overview
    from distmmcem.engine.first_pass import FirstPass

_ID_NAME = re.compile(r"(?i:^(id|index|key|row)$|[\W_]id$|^id[\W_])|[a-z]I[Dd]$")
_CODE = re.compile(r"-?9{2,}(\.9+)?|-9|-1|-?(7{3,}|8{3,}|9{2,}8)|-3276[78]|32767|65535|-?1e\+(20|30)|9\.96921e\+36")
_MANY_VALUES, _REPEATED = 10, 3
_MOST_OUTLIERS = 10  # at one end. More are a group
_FAR = 1.5  # times the range of the other values
_QUANTILES = np.append([0.05, 0.25], 1 - 0.5 * 0.1 ** (np.arange(13) / 7))  # the tail has 0.5 to 0.99


@dataclass(frozen=True, eq=False)
class Column:
    label: str | int
    values: Floats  # those that the sample observes, in the table's order
    rows: Integers
    extremes: tuple[float, float]  # in the whole table
    extreme_rows: tuple[int, int]
    n_observed: float

    def converted(self, convert: Callable[[Floats], Floats]) -> "Column":
        if (values := convert(given := np.append(self.values, self.extremes))) is given:
            return self
        return replace(self, values=values[:-2], extremes=(float(values[-2]), float(values[-1])))

    def suspicions(self) -> Iterator[str]:
        if self.is_identifier:
            yield f"Column {self.label!r} looks like a row id. If it is one, leave it out with exclude= or columns=."
        for code in self.codes:
            yield (
                f"Column {self.label!r} holds {code:.7g}, far from its other values. If that is a code for "
                f'"missing", declare it with missing_values={code:.7g}.'
            )

    @cached_property
    def is_identifier(self) -> bool:
        if (self.values != np.rint(self.values)).any():
            return False
        steps, span = np.diff(self.values), self.extremes[1] - self.extremes[0] + 1
        dense = span < 1.5 * self.n_observed and bool(np.diff(self._sorted).all())
        return bool((steps > 0).all() or (steps < 0).all() or _ID_NAME.search(str(self.label)) or dense)

    @cached_property
    def codes(self) -> list[float]:
        """Extremes far from all else, that are customary codes, or are repeated in a column of many values."""
        varied = np.count_nonzero(np.diff(self._sorted)) >= _MANY_VALUES
        return [
            code
            for code in self.extremes
            if (_CODE.fullmatch(f"{code:.7g}") or (varied and np.sum(self.values == code) >= _REPEATED))
            and _is_code(code, self.values)
        ]

    def outliers(self, remedy: str, recorded: "Column | None" = None) -> str | None:
        """A few values beyond a gap that is wider than all the others span. They are quoted as `recorded`."""
        values, rows = np.append(self.values, self.extremes), np.append(self.rows, self.extreme_rows)
        ordered = np.sort(values[np.unique(rows, return_index=True)[1]])
        most = min(_MOST_OUTLIERS, max(len(ordered) // 50, len(ordered) >= 20))
        low, high = ordered[: most + 1][::-1], ordered[-most - 1 :]
        if (span := high[0] - low[0]) <= 0:
            return None
        far = np.zeros(len(values), bool)
        for sign, tail in ((-1, low), (1, high)):
            beyond = np.abs(np.diff(tail)) > _FAR * (span + np.abs(tail[:-1] - tail[0]))
            if beyond.any():
                far |= sign * values > sign * tail[beyond.argmax()]
        recorded = recorded or self
        values = np.append(recorded.values, recorded.extremes)
        found = dict(sorted(zip(rows[far].tolist(), values[far].tolist(), strict=True)))
        if not (found := {row: value for row, value in found.items() if value not in recorded.codes}):
            return None
        others, shown = values[~far], ", ".join(f"{value:.6g}" for value in list(found.values())[:5])
        return (
            f"Column {self.label!r} has gross outliers in row {listed(found)} (counted from 0): {shown}, where the "
            f"others lie from {others.min():.6g} to {others.max():.6g}. {remedy}"
        )

    @property
    def is_skewed(self) -> bool:
        """One tail is over three times as long as the other, and thins out steadily. A second group would not."""
        if len(self.values) < 50 or np.count_nonzero(np.diff(self._sorted)) < 10:
            return False
        places = (_QUANTILES * (len(self.values) - 1)).round().astype(int)
        for lowest, quartile, *tail in (self._sorted[places], -self._sorted[::-1][places]):
            spacings = np.diff(tail)  # equal for an exponential tail; at a valley, one stands out
            steady = spacings[-4:].mean() >= 0.5 * spacings[:-4].max() and spacings[-4:].max() < 30 * spacings[-5]
            steep = tail[0] - quartile >= 1.1 * (quartile - lowest)  # a Gaussian's side is not
            if steady and steep and tail[7] - tail[0] > 3 * (tail[0] - lowest):
                return True
        return False

    @property
    def heap_at_an_end(self) -> float | None:
        """An extreme that many rows have, and far more than have any of the values next to it."""
        levels, counts = np.unique(self.values, return_counts=True)
        for end, near in ((0, counts[1:6]), (-1, counts[-6:-1])) if len(levels) >= 20 else ():
            if counts[end] >= max(0.05 * len(self.values), 10, 5 * near.max()) and levels[end] not in self.codes:
                return float(levels[end])
        return None

    @cached_property
    def _sorted(self) -> Floats:
        return np.sort(self.values)


def columns_of(first_pass: "FirstPass | Overview", labels: list[str | int]) -> Iterator[Column]:
    """Those that vary, and of which the sample has enough to judge."""
    sample = first_pass.sample
    for j, label in enumerate(labels):
        seen, extremes = ~np.isnan(sample.cells[:, j]), (float(first_pass.lowest[j]), float(first_pass.highest[j]))
        if seen.sum() >= 10 and -np.inf < extremes[0] < extremes[1] < np.inf:
            rows, count = tuple(first_pass.extreme_rows[:, j]), seen.mean() * first_pass.n_rows
            yield Column(label, sample.cells[seen, j], sample.positions[seen], extremes, rows, count)


def _is_code(code: float, values: Floats) -> bool:
    others = values[
        ~np.isin(np.abs(values - code), (0, 1, 2) if abs(code) > 90 else 0)
    ]  # 98 and 97 are codes beside 99
    if len(others) < 5 or others.min() == others.max():
        return False
    gap = np.abs(others - code).min()
    # A small negative code shows by its sign, and by being common.
    out_of_place = code < 0 < others.min() and len(values) - len(others) > 2 and gap > 0.2 * np.ptp(others)
    return bool(gap > _FAR * np.ptp(others) or out_of_place)
