"""The values that each column was seen to take: a range, and perhaps only every so many within it."""

from dataclasses import dataclass, replace

import numpy as np

from distmmcem.common.arrays import Flags, Floats, Integers, Json
from distmmcem.model.encoding import Encoding
from distmmcem.model.marks import Marks
from distmmcem.model.validation import checked_array, with_nulls

_MOST_ROWS = 5_000
_MOST_STEPS = 1e5  # in a range. Finer ones cannot be told from float32's, unless they are whole numbers


@dataclass(frozen=True, eq=False)
class Domain:
    """All are (d,). A column that was never observed has NaN for its range."""

    lowest: Floats
    highest: Floats
    steps: Floats  # every value is the lowest plus a multiple of this; 0 if there is no such step
    open_ends: Flags | None = None  # (2, d): whether the column is censored at its lowest value, and at its highest

    @classmethod
    def of(cls, sample: Floats, lowest: Floats, highest: Floats) -> "Domain":
        seen = lowest <= highest
        lowest, highest = np.where(seen, lowest, np.nan), np.where(seen, highest, np.nan)
        rows = np.vstack([sample[:: 1 + len(sample) // _MOST_ROWS], lowest, highest])
        return cls(lowest, highest, np.array([_step(column[~np.isnan(column)]) for column in rows.T]))

    @classmethod
    def decoded(cls, encoding: Encoding, sample: Floats, marks: Marks, extremes: Floats) -> "Domain":
        """From what a mixture sees. A categorical column has the places of its levels."""
        cells, ends = encoding.decode(np.where(marks.censored, np.nan, sample), marks.codes), encoding.decode(extremes)
        if encoding.scales is not None:  # there and back has left round-off
            cells, ends = as_recorded(cells, 0.0), as_recorded(ends, np.array([[1.0], [-1.0]]))
        for j, levels in encoding.levels.items():
            ends[:, j] = 0, len(levels) - 1
        ends[:, list(encoding.constants)] = [each.value for each in encoding.constants.values()]
        domain = cls.of(cells, *ends)
        if marks.sides is None:
            return domain
        censored = np.stack([(marks.sides == side).any(axis=0) for side in (-1, 1)])
        if encoding.limits is not None:
            censored |= np.isfinite(encoding.limits)
        return replace(domain, open_ends=encoding.widened(censored.astype(np.float64), is_spread=True) == 1)

    @classmethod
    def unknown(cls, n_columns: int) -> "Domain":
        return cls(np.full(n_columns, np.nan), np.full(n_columns, np.nan), np.zeros(n_columns))

    @property
    def censored(self) -> Flags:
        """The `open_ends`, also if there are none."""
        return np.zeros((2, len(self.steps)), bool) if self.open_ends is None else self.open_ends

    @property
    def bounds(self) -> Floats:
        """(2, d), infinite where nothing is known."""
        return np.where(np.isnan(self.lowest) | self.censored, [[-np.inf], [np.inf]], [self.lowest, self.highest])

    def only(self, columns: Integers) -> "Domain":
        open_ends = None if self.open_ends is None else self.open_ends[:, columns]
        return Domain(self.lowest[columns], self.highest[columns], self.steps[columns], open_ends)

    def joined(self, other: "Domain", values: Floats) -> "Domain":
        """With further rows, of which these are some `values`. A column keeps its step if they fall on it."""
        counts = (np.vstack([values, other.lowest]) - self.lowest) / np.where(self.steps > 0, self.steps, np.inf)
        steps = np.where((np.abs(counts - np.rint(counts)) > 0.02).any(axis=0), 0.0, self.steps)
        open_ends = None if self.open_ends is other.open_ends is None else self.censored | other.censored
        return Domain(np.fmin(self.lowest, other.lowest), np.fmax(self.highest, other.highest), steps, open_ends)

    def cell_limits(self, bounds: Floats) -> Floats:
        """(2, d): the values that `rounded` takes to a step within the `bounds`."""
        inner, steps = self._inside(bounds)
        return np.where(self._is_past_limit(bounds), bounds, inner + np.outer([-0.5, 0.5], steps))

    def rounded(self, values: Floats, bounds: Floats) -> Floats:
        """To the nearest step within the `bounds`. A value past a limit is finer than what could be recorded."""
        inner, steps = self._inside(bounds)
        rounded = values.copy()
        for j in np.flatnonzero(steps).tolist():
            rounded[:, j] = self._value(j, np.rint((values[:, j] - self.lowest[j]) / steps[j]))
        return np.where(self._is_past_limit(values), values, np.clip(rounded, *inner))

    def stays_whole(self, bounds: Floats) -> Flags:
        """Whether `rounded` gives whole numbers."""
        inner, steps = self._inside(bounds)
        parts = np.stack([steps, self.lowest, *np.where(np.isinf(inner), 0, inner)])
        return np.asarray((steps > 0) & (parts == np.rint(parts)).all(axis=0))

    def as_json(self) -> Json:
        parts = {name: values for name, values in vars(self).items() if values is not None}
        return {name: with_nulls(values) for name, values in parts.items()}

    @classmethod
    def from_json(cls, document: Json, n_columns: int) -> "Domain":
        lowest, highest = np.array([document["lowest"], document["highest"]], float).reshape(2, n_columns)
        open_ends = np.array(document["open_ends"], bool).reshape(2, n_columns) if "open_ends" in document else None
        return cls(lowest, highest, checked_array("steps", document["steps"], (n_columns,)), open_ends)

    def _is_past_limit(self, values: Floats) -> Flags | bool:
        if self.open_ends is None:
            return False
        below, above = self.open_ends
        return np.asarray((below & (values < self.lowest)) | (above & (values > self.highest)))

    def _inside(self, bounds: Floats) -> tuple[Floats, Floats]:
        """The outermost steps within the bounds. A column that has none there is left unrounded."""
        inner, steps = bounds.copy(), self.steps.copy()
        for j in np.flatnonzero(steps).tolist():
            low, high = (bounds[:, j] - self.lowest[j]) / steps[j]
            if (first := np.ceil(low - 0.02)) <= (last := np.floor(high + 0.02)):
                inner[:, j] = np.clip(self._value(j, np.array([first, last])), *bounds[:, j])
            else:
                steps[j] = 0
        return inner, steps

    def _value(self, j: int, counts: Floats) -> Floats:
        """0.3, and not 0.30000000000000004."""
        size, single = max(abs(self.lowest[j]), abs(self.highest[j])), np.float32(self.lowest[j])
        origin = float(str(single)) if single == self.lowest[j] and single % 1 else self.lowest[j]
        values: Floats = np.round(origin + counts * self.steps[j], max(0, 13 - int(np.log10(size))))
        return values


def as_recorded(values: Floats, inward: Floats | float) -> Floats:
    """To 11 digits of each column's largest, if that is what they had; otherwise a little way `inward`."""
    size = np.fmax.reduce(np.abs(values), initial=1e-290)
    units = 10.0 ** (10 - np.floor(np.log10(size)))
    rounded = np.rint(values * units) / units
    return np.where(np.abs(rounded - values) <= 1e-14 * size, rounded, values + 1e-14 * inward * np.abs(values))


def _step(values: Floats) -> float:
    """A decimal step, or else the smallest gap of a column that is mostly ties."""
    if len(levels := np.unique(values)) < 2 or not np.abs(levels).max() < 2**52:
        return 0.0
    # Two values need not be all that the table has, if one of them is an extreme that the sample lacks.
    tied = 2 * len(levels) < len(values) and (len(levels) > 2 or 1 < np.sum(values == levels[0]) < len(values) - 1)
    offsets, span = levels - levels[0], levels[-1] - levels[0]
    noise = np.abs(levels).max() * (3e-7 if (levels.astype(np.float32) == levels).all() else 1e-13)
    for digits in range(10):
        counts = np.rint(offsets * 10**digits)
        if digits and (counts[-1] > _MOST_STEPS or noise * 10**digits > 0.02):
            break
        if counts[-1] and np.abs(offsets - counts / 10**digits).max() <= min(noise, 0.02):
            common = int(np.gcd.reduce(counts.astype(np.int64))) if tied else 1
            return float(common / 10**digits)
    if tied and (n_steps := np.rint(span / np.diff(levels).min())) <= _MOST_STEPS:
        counts = offsets * n_steps / span
        return float(span / n_steps) if np.abs(counts - np.rint(counts)).max() < 0.01 else 0.0
    return 0.0
