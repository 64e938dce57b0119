"""From a table's columns, as they come, to what a mixture sees, and back.

Of the table's D columns, some may be constant. Of the others, c are categorical and d are numeric. The Gaussians see
the numeric ones, on their scales and with a censored cell at its limit. All else about a row goes into its `Marks`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from distmmcem.common.arrays import Cells, Flags, Floats, Integers, Levels
from distmmcem.errors import listed
from distmmcem.model.marks import NO_LEVEL, NO_MARKS, Codes, Marks, Signs
from distmmcem.model.scales import Scales


class Constant(NamedTuple):
    value: float  # NaN if the column is never observed, which only an imputer allows
    levels: Levels = ()  # if it is categorical. The value is then a place among these


@dataclass(frozen=True, eq=False)
class Encoding:
    labels: tuple[str | int, ...]  # of all D
    levels: Mapping[int, Levels] = field(default_factory=dict)  # by position among those, ascending
    limits: Floats | None = None  # (2, d): at or past these a value is censored. Infinite where there are none
    scales: Scales | None = None
    flagged: tuple[int, ...] = ()
    """The columns that say for each cell whether it is censored. Their sides are stored after the D columns."""
    refuses_limits: str = ""  # why the model cannot take a censored cell, if it cannot
    constants: Mapping[int, Constant] = field(default_factory=dict)  # by position, ascending

    @property
    def is_plain(self) -> bool:
        return not (self.levels or self.constants or self.censors) and self.scales is None

    @property
    def censors(self) -> bool:
        return self.limits is not None or bool(self.flagged)

    @cached_property
    def numeric(self) -> Integers:
        return np.array(
            [j for j in range(len(self.labels)) if j not in self.levels and j not in self.constants], np.int64
        )

    @property
    def all_levels(self) -> dict[int, Levels]:
        """With those of any constant columns: what a table is read with."""
        return dict(sorted({**self.levels, **{j: own for j, (_, own) in self.constants.items() if own}}.items()))

    def passing(self, values: Mapping[int, float]) -> "Encoding":
        """With the columns at these positions as constants too."""
        kept = [k for k, j in enumerate(self.numeric) if j not in values]
        levels = self.all_levels
        constants = {j: Constant(value, levels.get(j, ())) for j, value in values.items()}
        scales = self.scales and self.scales.only(kept)
        return replace(
            self,
            levels={j: own for j, own in self.levels.items() if j not in values},
            limits=None if self.limits is None else self.limits[:, kept],
            scales=scales if scales is not None and scales.bent.any() else None,
            constants=dict(sorted({**self.constants, **constants}.items())),
        )

    @property
    def limited(self) -> list[int]:
        """The positions of the columns that were given a limit."""
        return [] if self.limits is None else self.numeric[np.isfinite(self.limits).any(axis=0)].tolist()

    @property
    def numeric_labels(self) -> list[str | int]:
        return [self.labels[j] for j in self.numeric]

    @property
    def level_slices(self) -> dict[int, slice]:
        """Where each categorical column's levels stand among those of all."""
        ends = np.cumsum([0, *map(len, self.levels.values())]).tolist()
        return {j: slice(*pair) for j, pair in zip(self.levels, pairwise(ends), strict=True)}

    def read(self, stored: Cells, first_row: int = 0, used: Flags | None = None) -> tuple[Cells, Marks]:
        """Rows that are not `used` may hold anything."""
        if self.is_plain:
            return stored, NO_MARKS
        return self.encode(*self.split(stored), first_row, used)

    def split(self, stored: Cells) -> tuple[Cells, Signs | None]:
        """The (n, D) cells, with each censored one at its limit, and their sides."""
        n_columns = len(self.labels)
        if not self.censors:
            return stored, None
        cells, sides = np.array(stored[:, :n_columns], np.float64), np.zeros((len(stored), n_columns), np.int8)
        sides[:, self.flagged] = np.nan_to_num(stored[:, n_columns:]) * ~np.isnan(cells[:, self.flagged])
        for side, limits in zip((-1, 1), () if self.limits is None else self.limits, strict=False):
            for j, limit in zip(self.numeric[np.isfinite(limits)], limits[np.isfinite(limits)], strict=True):
                past = (side * cells[:, j] >= side * limit) | (cells[:, j] == _in_single_precision(limit, stored.dtype))
                past &= sides[:, j] == 0
                cells[past, j], sides[past, j] = limit, side
        return cells, sides

    def encode(
        self, cells: Cells, sides: Signs | None, first_row: int = 0, used: Flags | None = None
    ) -> tuple[Cells, Marks]:
        """From the result of `split`."""
        values, log_slopes = cells, None
        if self.levels or self.constants:
            values = cells.take(self.numeric, axis=1)
            sides = None if sides is None else sides.take(self.numeric, axis=1)
        if self.scales is not None:
            values = values if used is None or used.all() else np.where(used[:, None], values, np.nan)
            self.require_in_domain(values, self.scales, first_row)
            exact = values if sides is None else np.where(sides == 0, values, np.nan)
            values, log_slopes = self.scales.forward(values), self.scales.log_jacobian(exact)
        return values, Marks(self.codes(cells), sides, log_slopes)

    def codes(self, cells: Cells) -> Codes | None:
        if not self.levels:
            return None
        places = cells.take(list(self.levels), axis=1)
        return np.where(places >= 0, places, NO_LEVEL).astype(np.uint8)

    def decode(self, values: Cells, codes: Codes | None = None) -> Floats:
        """(..., D) from (..., d). Without `codes` the categorical cells are missing."""
        values = np.asarray(values, np.float64)
        return self.widened(values if self.scales is None else self.scales.backward(values), codes)

    def widened(self, numbers: Floats, codes: Codes | None = None, is_spread: bool = False) -> Floats:
        """The same for numbers that are in the user's units already. If it `is_spread`, a constant column has 0."""
        if not (self.levels or self.constants):
            return numbers
        cells = np.full((*numbers.shape[:-1], len(self.labels)), np.nan)
        cells[..., self.numeric] = numbers
        cells[..., list(self.constants)] = [each.value * (not is_spread) for each in self.constants.values()]
        if codes is not None:
            cells[..., list(self.levels)] = np.where(codes == NO_LEVEL, np.nan, codes)
        return cells

    def indicators(self, codes: Codes) -> Floats:
        """(n, all levels): 1 at a cell's level and 0 at the others, or NaN at all of them."""
        sizes = list(map(len, self.levels.values()))
        spread = codes.repeat(sizes, axis=1)
        return np.where(spread == NO_LEVEL, np.nan, spread == np.concatenate([np.arange(size) for size in sizes]))

    def require_in_domain(self, values: Cells, scales: Scales, first_row: int) -> None:
        """Of the d numeric columns."""
        if (outside := scales.is_outside(values)).any():
            row, j = np.argwhere(outside)[0].tolist()
            raise ValueError(
                f"Column {self.numeric_labels[j]!r} is {values[row, j]:g} in row {first_row + row:,}, and its "
                "scale, a logarithm or a power, takes only values above 0. Use the scale 'asinh', "
                "which takes any; or give a detection limit above 0 with censored=, or declare a code with "
                "missing_values=."
            )


def _in_single_precision(limit: float, stored: np.dtype) -> float:
    """What a float32 column has for it, also once that is float64: then only if no one would record such a value."""
    with np.errstate(over="ignore"):
        single = float(np.float32(limit))
    return single if stored == np.float32 or single * 256 % 1 else limit


def place_of(option: str, column: str, labels: Sequence[str | int], among: Integers) -> int:
    """Of a column that an option names, by label or by position in the table, `among` the numeric ones."""
    names = list(map(str, labels))
    position = names.index(column) if column in names else int(column) if column.isdigit() else -1
    if position not in among:
        cause = "is categorical or constant" if 0 <= position < len(names) else "the data does not have"
        raise ValueError(f"{option} names {column!r}, which {cause}. Choose from {listed(labels[j] for j in among)}.")
    return int(np.searchsorted(among, position))
