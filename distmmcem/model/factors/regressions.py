"""The M-step of the columns: each is a regression on the factors, over the rows that observe it."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from distmmcem.common.arrays import Floats, Integers
from distmmcem.model import student
from distmmcem.model.factors.loadings import Factors

_ROWS_FOR_A_COEFFICIENT = 2  # with fewer a column's regression passes through its values, and fills wildly
_COLUMNS_AT_ONCE = 512


@dataclass(frozen=True, eq=False)
class ColumnSums:
    """For each column, over the rows that observe it.

    With v = (z, 1), y the cell less the column's centre, and w the cell's or the row's weight, which is 1 unless the
    tails are heavy:
    """

    products: Floats  # (d, (q + 1)(q + 2) / 2): of E[w v v'], its lower triangle row by row
    crossed: Floats  # (d, q + 1): of y E[w v]
    squares: Floats  # (d,): of y^2 E[w]
    counts: Floats  # (d,): of 1
    log_weights: Floats  # (1,): of E[log w] in all cells, if those have weights

    @classmethod
    def zeros(cls, n_columns: int, n_factors: int) -> "ColumnSums":
        d, size = n_columns, n_factors + 1
        return cls(*(np.zeros(shape) for shape in [(d, size * (size + 1) // 2), (d, size), (d,), (d,), (1,)]))

    def __add__(self, other: "ColumnSums") -> "ColumnSums":
        return ColumnSums(*map(np.add, vars(self).values(), vars(other).values()))

    def times(self, factor: float) -> "ColumnSums":
        return ColumnSums(*(factor * each for each in vars(self).values()))

    @property
    def gap(self) -> float:
        """The sum of E[log w] - E[w]."""
        return float(self.log_weights[0] - self.products[:, -1].sum())

    def blurs(self, factors: Factors) -> Floats | float:
        """What the blur adds to each column's squared errors."""
        return 0.0 if factors.blur is None else factors.blur * self.products[:, -1]

    def recentred(self, shifts: Floats) -> "ColumnSums":
        """About the centre plus these (d,) `shifts`."""
        crossed = self.crossed - shifts[:, None] * self.products[:, -self.crossed.shape[1] :]
        return replace(self, crossed=crossed, squares=self.squares - shifts * (self.crossed[:, -1] + crossed[:, -1]))

    def implying(self, factors: Factors) -> "ColumnSums":
        """For the same rows' factors, the sums whose regressions give just these loadings and residuals."""
        size = self.crossed.shape[1]
        crossed = np.column_stack([(self.products[:, own] * factors.loadings).sum(1) for own in _places(size)[:, :-1]])
        squares = (crossed[:, :-1] * factors.loadings).sum(axis=1) + self.counts * factors.residuals
        gap = self.counts.sum() * student.mean_gap(np.array(factors.freedom)) if factors.freedom < np.inf else self.gap
        return replace(self, crossed=crossed, squares=squares, log_weights=self.log_weights + gap - self.gap)

    def log_likelihood(self, factors: Factors) -> float:
        """The columns' part of EM's Q, up to a constant."""
        pairs = paired(factors.loadings)
        fitted = np.einsum("jk,jk->j", pairs, self.products[:, : pairs.shape[1]])
        errors = self.squares - 2 * np.einsum("jk,jk->j", factors.loadings, self.crossed[:, :-1]) + fitted
        errors += self.blurs(factors)
        total = -0.5 * float(self.counts @ np.log(factors.noise) + (errors / factors.noise).sum())
        if factors.freedom == np.inf:
            return total
        return total + student.weights_log_likelihood(factors.freedom, self.counts.sum(), self.gap)


def regressed(sums: ColumnSums, previous: Factors, least: Floats, variances: Floats, one_row: float) -> Factors:
    """No noise variance falls below the `least`.

    A column with too few rows is made up with imaginary ones, in which it has its overall variance and no loadings.
    """
    size, counts = sums.crossed.shape[1], sums.counts
    lacking = np.maximum(_ROWS_FOR_A_COEFFICIENT * size * one_row - counts, 0)
    typical = (sums.products.sum(axis=0) / sums.products[:, -1].sum())[_places(size)]
    means = np.divide(sums.crossed[:, -1], sums.products[:, -1], out=np.zeros(len(counts)), where=counts > 0)
    crossed = sums.crossed + np.outer(lacking * means, typical[-1])
    coefficients = np.empty(crossed.shape)
    for first in range(0, len(counts), _COLUMNS_AT_ONCE):
        some = slice(first, first + _COLUMNS_AT_ONCE)
        products = sums.products[some].take(_places(size), axis=1)
        if lacking[some].any():
            products += lacking[some, None, None] * typical
        coefficients[some] = np.linalg.solve(products, crossed[some, :, None])[..., 0]
    errors = sums.squares + lacking * (variances + means**2) - np.einsum("jk,jk->j", coefficients, crossed)
    residuals = np.maximum(errors / (counts + lacking), 1e-12 * variances)
    centre, loadings = previous.centre + coefficients[:, -1], np.ascontiguousarray(coefficients[:, :-1])
    freedom = previous.freedom
    freedom = float(student.fitted_freedom(np.array(sums.gap / counts.sum()))) if freedom < np.inf else freedom
    noise = np.maximum(residuals + sums.blurs(previous) / (counts + lacking), least)
    return replace(previous, centre=centre, loadings=loadings, noise=noise, residuals=residuals, freedom=freedom)


def paired(loadings: Floats) -> Floats:
    """(d, q (q + 1) / 2): times the lower triangle of a symmetric S, it gives each column's a' S a."""
    rows, columns = triangle(loadings.shape[1])
    pairs: Floats = loadings[:, rows] * loadings[:, columns] * np.where(rows == columns, 1.0, 2.0)
    return pairs


@cache
def triangle(size: int) -> tuple[Integers, Integers]:
    """The row and the column of each entry of a lower triangle, row by row."""
    rows, columns = np.tril_indices(size)
    return rows, columns


@cache
def _places(size: int) -> Integers:
    """(size, size): where each entry of a symmetric matrix stands in its `triangle`."""
    rows, columns = np.sort(np.indices((size, size)), axis=0)[::-1]
    return np.asarray(rows * (rows + 1) // 2 + columns)
