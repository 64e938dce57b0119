"""Columns that are linear functions of others, such as a total and its parts."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from distmmcem.common.arrays import Floats

_EXACT = 1e-4  # the residual's standard deviation, in units of the column's spread. Single precision leaves less
_NEARLY = 0.03
_SUSPECT = 1e-3  # the share of a column's variance that the others leave
_SPARE_ROWS = 10
_MOST_ROWS = 2_000


class Relation(NamedTuple):
    column: int
    others: tuple[int, ...]
    exact: bool = False  # or else it leaves what rounding might


def find_relations(cells: Floats, spreads: Floats, covariance: Callable[[], Floats | None]) -> list[Relation]:
    """Suspects come from the complete rows or, if those are few, from the `covariance`. The rows must confirm them."""
    complete = cells[~np.isnan(cells).any(axis=1)][:_MOST_ROWS] / spreads
    enough = len(complete) >= cells.shape[1] + _SPARE_ROWS
    if cells.shape[1] < 2 or (matrix := np.cov(complete.T) if enough else covariance()) is None:
        return []
    return [found for suspect in _suspects(matrix) if (found := _confirmed(suspect, cells, spreads))]


def _suspects(covariance: Floats) -> Iterator[Relation]:
    """A Cholesky factorisation that leaves out each column that the earlier ones all but determine."""
    scales = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    correlation, factor = covariance / scales / scales[:, None], np.zeros(covariance.shape)
    kept: list[int] = []
    for j in np.flatnonzero(covariance.diagonal() > 0).tolist():
        lower = factor[: len(kept), : len(kept)]
        row = solve_triangular(lower, correlation[kept, j], lower=True, check_finite=False) if kept else np.zeros(0)
        if (left := 1 - row @ row) < _SUSPECT:
            slopes = solve_triangular(lower.T, row, check_finite=False)
            yield Relation(j, tuple(np.array(kept)[np.abs(slopes) > max(np.sqrt(abs(left)), 1e-6)].tolist()))
        if left > 1e-9:
            factor[len(kept), : len(kept) + 1] = [*row, np.sqrt(left)]
            kept.append(j)


def _confirmed(suspect: Relation, cells: Floats, spreads: Floats) -> Relation | None:
    columns = [*suspect.others, suspect.column]
    rows = cells[:, columns] / spreads[columns]
    rows = rows[~np.isnan(rows).any(axis=1)]
    if len(columns) < 2 or len(rows) < len(columns) + _SPARE_ROWS:
        return None
    rows -= rows.mean(axis=0)
    slopes = np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0]
    # Beside a huge value, round-off would hide the residuals of all the others.
    if (left := (rows[:, -1] - rows[:, :-1] @ slopes).std() + 1e-15 * np.abs(rows).max()) > _NEARLY:
        return None
    needed = np.abs(slopes) * rows[:, :-1].std(axis=0) > 3 * max(left, _EXACT)
    others = tuple(np.array(suspect.others)[needed].tolist())
    return Relation(suspect.column, others, left <= _EXACT) if others else None
