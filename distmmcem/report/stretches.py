"""What to call columns in words: those in an order by stretches, such as "from 200 to 600 m", and others by name."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from distmmcem.common.arrays import Flags, Floats
from distmmcem.io.table.table import Table
from distmmcem.model.encoding import Encoding
from distmmcem.report.order import Order, dates_of, find_orders

_MINOR = 0.1  # of the first stretch's excess. Those with less are mostly noise at its edges


class Stretch(NamedTuple):
    """Neighbours in an order, or one column that is in none."""

    columns: list[str]
    score: float  # their mean
    name: str
    preposition: str = "in"


@dataclass(frozen=True, eq=False)
class Naming:
    """Columns are known by their labels in the table, as text."""

    orders: list[Order] = field(default_factory=list)
    dates: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, table: Table, encoding: Encoding, sample: Callable[[], Floats] | None = None) -> "Naming":
        """Without a `sample` of the rows, every column stands alone."""
        return cls([] if sample is None else find_orders(table, encoding, cache(sample)), dates_of(table))

    def are_ordered(self, columns: "pd.Index | pd.Series | Sequence[str]") -> Flags:
        return np.array([str(column) in self._places for column in np.asarray(columns, object)], bool)

    @cached_property
    def _places(self) -> dict[str, str]:
        return {
            column: f"{self._variable(order)} {order.stretch(j, j)}".lstrip()
            for order in self.orders
            for j, column in enumerate(order.columns)
        }

    def name(self, column: object) -> str:
        """Of one column, such as "606 m" for the label 606.0606060606061."""
        return self._places.get(label := str(column)) or self.dates.get(label, label)

    def highest(self, scores: "pd.Series[float]", count: int, least: float = 0.0, base: float = 0.0) -> list[Stretch]:
        """At most `count`, the highest first, of those that reach `least`. `scores` may lack some columns.

        A stretch is where the scores are over half way from the `base` to their order's peak. It bridges a dip that
        costs less than it gains.
        """
        scores = scores.set_axis(scores.index.map(str)).dropna()
        scores = scores[~scores.index.duplicated()]
        alone = scores[~self.are_ordered(scores.index) & (scores >= least)].nlargest(count)
        names = ["column " * name.isdigit() + name for name in map(self.name, alone.index)]
        found = [Stretch([column], score, name) for column, score, name in zip(alone.index, alone, names, strict=True)]
        for order in self.orders:
            own = scores.reindex(order.columns)
            level = max((own.max() + min(base, own.max())) / 2, least) * (1 - 1e-9)
            for first, last in _runs(np.asarray(own.fillna(0) - level, np.float64), count) if level > 0 else ():
                within = own.iloc[first : last + 1].dropna()
                found.append(Stretch(within.index.tolist(), within.mean(), *self._words(order, first, last)))
        return sorted(found, key=lambda each: -each.score)[:count]

    def _words(self, order: Order, first: int, last: int) -> tuple[str, str]:
        preposition = "from" if first < last else "on" if order.coordinate.is_dated else "at"
        if variable := self._variable(order):
            return f"{variable} {preposition} {order.stretch(first, last)}", "in"
        return order.stretch(first, last), preposition

    def _variable(self, order: Order) -> str:
        """If it needs saying."""
        return order.coordinate.variable * (len(self.orders) > 1)


def phrases(stretches: Sequence[Stretch], figures: Sequence[str]) -> list[str]:
    """Each with its figure in brackets, and with its preposition unless that is the last one's "in" again."""
    before = ["", *(each.preposition for each in stretches)]
    return [
        f"{each.preposition} " * (not each.preposition == last == "in") + f"{each.name} ({figure})"
        for each, figure, last in zip(stretches, figures, before, strict=False)
    ]


def _runs(excess: Floats, count: int) -> Iterator[tuple[int, int]]:
    """The first and last places of the runs with the largest sums, which do not overlap."""
    excess, barrier, least = excess.copy(), -1 - np.abs(excess).sum(), 0.0
    for _ in range(count):
        sums = np.append(0, excess.cumsum())
        stop = int((sums - np.minimum.accumulate(sums)).argmax())
        start = int(sums[: stop + 1].argmin())
        if not (gain := sums[stop] - sums[start]) > least:
            return
        yield start, stop - 1
        excess[start:stop], least = barrier / (stop - start), least or _MINOR * gain
