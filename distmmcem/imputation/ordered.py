"""The argument `ordered`, and the order that a column's own type gives its levels."""

import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from distmmcem.common.arrays import Integers
from distmmcem.common.names import name_or_position
from distmmcem.common.validation import refuse_mask
from distmmcem.errors import listed
from distmmcem.imputation.tuning_sample import Ranks
from distmmcem.io.options import ReadOptions
from distmmcem.io.table.categories import Category
from distmmcem.io.table.levels import Value
from distmmcem.io.table.table import Table
from distmmcem.io.table.values import distinct

Ordered: TypeAlias = str | Sequence[str | int] | Mapping[str, Sequence[Value]] | Mapping[int, Sequence[Value]] | None


def orders_in(given: object) -> dict[str, list[Value]]:
    """Each column that is named, and its levels in order if those are given."""
    if not isinstance(given, Mapping):
        names = [] if given is None else [given] if isinstance(given, str | numbers.Integral) else given
        if not isinstance(names, Iterable):
            raise ValueError(f"ordered must be a list of columns, or {{column: its levels in order}}, not {given!r}.")
        refuse_mask("ordered", names := list(names))
        return {str(name): [] for name in names}
    if odd := [name for name, levels in given.items() if isinstance(levels, str) or not isinstance(levels, Iterable)]:
        raise ValueError(f"ordered must give {listed(odd)} a list of its levels, from the lowest to the highest.")
    return {
        str(name): [each.item() if isinstance(each, np.generic) else each for each in levels]
        for name, levels in given.items()
    }


def ordered_columns(given: object) -> tuple[str | int, ...]:
    return tuple(map(name_or_position, orders_in(given)))


def ranks_of(table: Table, given: object) -> Ranks:
    """Levels that have no other order are numbers, or else in that of the alphabet."""
    orders = orders_in(given)
    places = ReadOptions(list(ordered_columns(given))).choose(table.labels)[0] if orders else []
    named, ranks = dict(zip(places, orders.values(), strict=True)), {}
    if (categories := table.layout.categories) is None:
        return {}
    pairs = zip(categories.columns.values(), categories.values.first(), strict=True)
    stored = {category.label: (category, column) for category, column in pairs}
    for j, levels in table.levels.items():
        category, column = stored[str(table.labels[j])]
        if named.get(j):
            ranks[j] = _ranks(category, named[j])
        elif pa.types.is_dictionary(column.type) and column.type.ordered:
            ranks[j] = _ranks(category, distinct(column.dictionary)[1].to_pylist())
        elif j in named:
            ranks[j] = np.arange(len(levels))
    return ranks


def _ranks(category: Category, order: Sequence[Value]) -> Integers:
    positions, levels = list(map(category.coding.position, order)), category.coding.levels
    if odd := [level for k, level in enumerate(levels) if positions.count(k) != 1]:
        raise ValueError(
            f"The order of column {category.label!r} lacks {listed(odd)}, or has it twice. Give each of its levels "
            "once, in ordered=."
        )
    return np.array([positions.index(k) for k in range(len(levels))])
