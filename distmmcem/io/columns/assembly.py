"""A source's columns as the cells of a table. Every reader ends here."""

import uuid
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, cast

import numpy as np
import pyarrow as pa

from distmmcem.common.arrays import Floats
from distmmcem.errors import DataWarning, listed, warn
from distmmcem.io.columns.kinds import describe_kinds
from distmmcem.io.columns.limits import numbers_in, sides_in
from distmmcem.io.columns.roles import Roles, Stored, find_roles
from distmmcem.io.options import ReadOptions, Renamed
from distmmcem.io.table.categories import Categories, Category
from distmmcem.io.table.rows import RowSource, side_by_side, some_columns
from distmmcem.io.table.table import Layout, Sides, Table
from distmmcem.io.table.values import Batch

_Convert = Callable[[pa.Array], Floats]
_REPORTED: set[str] = set()


@dataclass(frozen=True, eq=False)
class Columns:
    stored: Stored
    positions: list[int]  # in the source
    names: tuple[str, ...] | None
    roles: Roles

    def table(self, layout: Layout, left_out: Mapping[str, str] | None = None) -> Table:
        """`left_out` are others that the reader has passed over."""
        stored, roles, positions = self.stored, self.roles, self.positions
        categories = {
            k: roles.categories[j]._replace(label=str(self.names[k] if self.names else k))
            for k, j in enumerate(positions)
            if j in roles.categories
        }
        if categories:
            values = stored.values([positions[k] for k in categories])
            layout = replace(layout, categories=Categories(categories, values))
        limited = {j: partial(sides_in, roles.spellings[j]) for j in positions if roles.written.get(j)}
        return Table(
            self._cells(),
            self.names and tuple(map(str, self.names)),
            layout,
            left_out={**{str(stored.labels[j]): roles.left_out[j] for j in sorted(roles.left_out)}, **(left_out or {})},
            renamed=[name for name in self.names or () if isinstance(name, Renamed)],
            codes=[roles.spellings[j].codes for j in positions],
            levels={k: each.coding.levels for k, each in categories.items()},
            sides=Sides(tuple(map(positions.index, limited)), self._converted(limited)) if limited else None,
        )

    def _cells(self) -> RowSource:
        roles = self.roles
        others: dict[int, _Convert] = {j: _Positions(each) for j, each in roles.categories.items()}
        others |= {j: partial(numbers_in, roles.spellings[j]) for j in roles.written}
        if not others:
            return self.stored.numbers(self.positions)
        others = {j: others[j] for j in self.positions if j in others}
        if not (plain := [j for j in self.positions if j not in others]):
            return self._converted(others)
        order = list(map([*plain, *others].index, self.positions))
        parts = self.stored.numbers(plain), self._converted(others)
        in_memory = all(isinstance(part, np.ndarray) for part in parts)
        return some_columns(np.hstack(cast(Any, parts)) if in_memory else side_by_side(*parts), order)

    def _converted(self, columns: Mapping[int, _Convert]) -> RowSource:
        return self.stored.values(list(columns)).mapped(partial(_each, list(columns.values())), len(columns))


def choose_columns(stored: Stored, options: ReadOptions, positions: list[int] | None = None) -> Columns:
    """Those that the options ask for, or those of the `positions`, less any that are left out."""
    labels, lenient = stored.labels, options.lenient and options.columns is None
    if positions is None:
        positions = options.not_excluded(labels) if lenient else options.choose(labels)[0]
    wanted = [j for j in positions if not (lenient and str(labels[j]) in options.spared)]
    roles = find_roles(stored, options, wanted, lenient)
    if lenient and len(roles.left_out) == len(wanted):
        wanted, roles = positions, find_roles(stored, options, positions, False)
    positions, names = options.name(labels, [j for j in wanted if j not in roles.left_out])
    left_out = describe_kinds({str(labels[j]): roles.left_out[j] for j in wanted if j in roles.left_out})
    if wanted and not positions:
        raise ValueError(
            f"No column is left without {left_out}. Make them numbers, or name the categories in categorical=."
        )
    if left_out and names is None and not lenient:
        raise ValueError(
            f"categorical='auto' would leave out column {left_out}, but the columns have no names by which a model "
            "could find the others again. Remove it from the array, or pass a DataFrame."
        )
    return Columns(stored, positions, names, roles)


def _each(converts: Sequence[_Convert], batch: Batch) -> Floats:
    return np.ascontiguousarray(np.array([each(column) for each, column in zip(converts, batch, strict=True)]).T)


@dataclass(frozen=True, eq=False)
class _Positions:
    """Of a column's values among its levels. It warns of others as they are met, once in each process."""

    category: Category
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __call__(self, column: pa.Array) -> Floats:
        positions, unseen = self.category.coding.with_unseen(column)
        if unseen and self.token not in _REPORTED:
            _REPORTED.add(self.token)
            _warn_anywhere(
                f"Column {self.category.label!r} holds {listed(unseen, 5)}, which the model has no level for. Such "
                "values count as missing, and are not filled in."
            )
        return positions


def _warn_anywhere(message: str) -> None:
    """A worker sends it to its clients."""
    import distributed

    from distmmcem.common.host import current_worker

    (warn if current_worker() is None else distributed.warn)(message, DataWarning)
