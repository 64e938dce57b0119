"""Columns that are linear functions of others, such as a total and its parts."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from distmmcem.columns.steps import recorded_steps
from distmmcem.common.arrays import Floats

_EXACT = 1e-4  # the residual's standard deviation, in units of the column's spread. Single precision leaves less
_SUSPECT = 1e-3  # the share of a column's variance that the others leave, beside what rounding does
_SLACK = 1.5  # times the variance that rounding would leave, for the error of the estimate
_COARSE = 0.05  # of a column's variance. If rounding leaves more, as of a 0/1 column, it explains anything
_COVER = 2.0  # a step hides the residuals' shape from a mixture if it is this many times their uniform width
_SPARE_ROWS = 10
_MOST_ROWS = 2_000


class Relation(NamedTuple):
    column: int
    others: tuple[int, ...]
    step: float = 0.0  # for the column, that hides what rounding leaves of the relation. 0 if it leaves nothing

    @property
    def exact(self) -> bool:
        return not self.step


def find_relations(cells: Floats, spreads: Floats, covariance: Callable[[], Floats | None]) -> list[Relation]:
    """Suspects come from the complete rows or, if those are few, from the `covariance`. The rows must confirm them."""
    complete = cells[~np.isnan(cells).any(axis=1)][:_MOST_ROWS] / spreads
    enough = len(complete) >= cells.shape[1] + _SPARE_ROWS
    if cells.shape[1] < 2 or (matrix := np.cov(complete.T) if enough else covariance()) is None:
        return []
    matrix = matrix * np.outer(spreads, spreads) if enough else matrix
    rounding = recorded_steps(cells) ** 2 / 12
    return [
        found for suspect in _suspects(matrix, rounding) if (found := _confirmed(suspect, cells, spreads, rounding))
    ]


def _suspects(covariance: Floats, rounding: Floats) -> Iterator[Relation]:
    """A Cholesky factorisation that leaves out each column that the earlier ones all but determine."""
    scales = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    correlation, factor = covariance / scales / scales[:, None], np.zeros(covariance.shape)
    shares, kept = rounding / scales**2, list[int]()
    for j in np.flatnonzero(covariance.diagonal() > 0).tolist():
        lower = factor[: len(kept), : len(kept)]
        row = solve_triangular(lower, correlation[kept, j], lower=True, check_finite=False) if kept else np.zeros(0)
        left = 1 - row @ row
        slopes = solve_triangular(lower.T, row, check_finite=False) if kept else row
        if left < _SUSPECT + min(2 * _SLACK * (shares[j] + slopes**2 @ shares[kept]), _COARSE):
            yield Relation(j, tuple(np.array(kept)[np.abs(slopes) > max(np.sqrt(abs(left)), 1e-6)].tolist()))
        if left > 1e-9:
            factor[len(kept), : len(kept) + 1] = [*row, np.sqrt(left)]
            kept.append(j)


def _confirmed(suspect: Relation, cells: Floats, spreads: Floats, rounding: Floats) -> Relation | None:
    columns = [*suspect.others, suspect.column]
    rows = cells[:, columns] / spreads[columns]
    rows = rows[~np.isnan(rows).any(axis=1)][: 2 * _MOST_ROWS]
    if len(columns) < 2 or len(rows) < len(columns) + _SPARE_ROWS:
        return None
    rows -= rows.mean(axis=0)
    slopes = np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0]
    # Beside a huge value, round-off would hide the residuals of all the others.
    left = (rows[:, -1] - rows[:, :-1] @ slopes).std(ddof=len(columns)) + 1e-15 * np.abs(rows).max()
    by_rounding = np.append(slopes**2, 1) @ (rounding / spreads**2)[columns]
    if left > _EXACT and not (left**2 < _SLACK * by_rounding and by_rounding < _COARSE * rows[:, -1].var()):
        return None
    needed = np.abs(slopes) * rows[:, :-1].std(axis=0) > max(left, 3 * _EXACT)
    others = tuple(np.array(suspect.others)[needed].tolist())
    step = 0.0 if left <= _EXACT else _COVER * np.sqrt(12 * by_rounding) * spreads[suspect.column]
    return Relation(suspect.column, others, float(step)) if others else None
