"""Exact linear relations among columns, such as a total and its parts, which filled rows must keep."""

from typing import NamedTuple

import numpy as np

from distmmcem.columns.relations import Relation
from distmmcem.common.arrays import Flags, Floats, Integers, Json
from distmmcem.model.domain import Domain
from distmmcem.model.validation import checked_array

_MOST_ENTRIES = 2**20  # of the systems of some rows
_MOST_RELATIONS = 30  # more come from smoothing, and not from sums
_RIDGE = 1e-12


class Relations(NamedTuple):
    """In every row, slopes @ its cells in the `columns` equals the `constants`."""

    columns: Integers  # (m,): positions in the table
    slopes: Floats  # (r, m)
    constants: Floats  # (r,)

    @classmethod
    def of(cls, found: list[Relation], cells: Floats, positions: Integers) -> "Relations | None":
        """Those that are exact. The `cells` have the table's columns at these `positions`."""
        if not 0 < len(exact := [each for each in found if each.exact]) <= _MOST_RELATIONS:
            return None
        used = sorted({j for each in exact for j in (each.column, *each.others)})
        slopes, constants = np.zeros((len(exact), cells.shape[1])), np.zeros(len(exact))
        for k, (column, others, _) in enumerate(exact):
            rows = cells[:, [*others, column]]
            slopes[k, [*others, column]], constants[k] = _equation(rows[~np.isnan(rows).any(axis=1)])
        return cls(positions[used], slopes[:, used], constants)

    def kept(self, values: Floats, holes: Flags, domain: Domain, bounds: Floats, on_steps: bool) -> Floats:
        """The (n, D) `values`, with those in the `holes` moved as little as keeps the relations and the `bounds`."""
        own, result = domain.only(self.columns), values.copy()
        rows = np.flatnonzero(holes[:, self.columns].any(axis=1) & ~np.isnan(values[:, self.columns]).any(axis=1))
        for some in np.array_split(rows, 1 + len(rows) * self.slopes.size // _MOST_ENTRIES):
            places = np.ix_(some, self.columns)
            result[places] = self._kept(values[places], holes[places], own, bounds[:, self.columns], on_steps)
        return result

    def as_json(self) -> Json:
        return {name: values.tolist() for name, values in self._asdict().items()}

    @classmethod
    def from_json(cls, document: Json, n_columns: int) -> "Relations":
        columns = np.array([range(n_columns).index(j) for j in document["columns"]])
        constants = checked_array("constants", document["constants"], (len(document["slopes"]),))
        return cls(columns, checked_array("slopes", document["slopes"], (len(constants), len(columns))), constants)

    def _kept(self, values: Floats, free: Flags, domain: Domain, bounds: Floats, on_steps: bool) -> Floats:
        """Columns are rounded one by one, the coarsest first, and each time the cells that are left make up for it."""
        spans = domain.highest - domain.lowest
        self._project(values, free, np.arange(len(values)), spans, bounds)
        for j in np.argsort(-domain.steps, kind="stable")[: on_steps * np.count_nonzero(domain.steps)]:
            rows = np.flatnonzero(free[:, j])
            values[rows, j] = domain.only(j[None]).rounded(values[rows, j, None], bounds[:, j, None])[:, 0]
            free[:, j] = False
            self._project(values, free, rows, spans, bounds)
        return values

    def _project(self, values: Floats, free: Flags, rows: Integers, spans: Floats, bounds: Floats) -> None:
        """A cell that this takes past a bound stays on it, and is no longer free."""
        scaled = self.slopes * spans
        sizes = np.linalg.norm(scaled, axis=1)
        while len(rows):
            systems, moved = scaled / sizes[:, None] * free[rows, None], values[rows]
            inverses = np.linalg.pinv(systems @ systems.mT, _RIDGE, hermitian=True)
            for _ in range(2):  # the second time takes away round-off
                gaps = (self.constants - moved @ self.slopes.T) / sizes
                moved += (gaps[:, None] @ inverses @ systems)[:, 0] * spans
            outside = free[rows] & ((moved < bounds[0]) | (moved > bounds[1]))
            values[rows] = np.where(outside, np.clip(moved, *bounds), moved)
            free[rows] &= ~outside
            rows = rows[outside.any(axis=1)]


def _equation(rows: Floats) -> tuple[Floats, float]:
    """The slopes, of which the last is -1, and the constant. Both have few digits if those fit as well."""
    centre, spreads = rows.mean(axis=0), rows.std(axis=0)
    units = (rows - centre) / spreads
    slopes = np.append(np.linalg.lstsq(units[:, :-1], units[:, -1])[0] * spreads[-1] / spreads[:-1], -1)
    short = np.array([float(f"{each:.4g}") for each in slopes])
    slopes = short if (rows @ short).std() <= 2 * (rows @ slopes).std() + 1e-14 * np.abs(rows).max() else slopes
    totals = rows @ slopes
    return slopes, float(np.median(totals)) * bool(abs(np.median(totals)) > totals.std())
