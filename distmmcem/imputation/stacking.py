"""The weights of an average, by greedy selection with replacement (Caruana and others, 2004)."""

from dataclasses import dataclass, replace

import numpy as np

from distmmcem.common.arrays import Floats, Integers

_ROUNDS = 40
_POOLED_CELLS = 500  # a column's own errors are joined by so many like all columns'


@dataclass(frozen=True, eq=False)
class HeldOutErrors:
    """Of K candidates in H cells."""

    errors: Floats  # (K, H)
    rows: Integers  # (H,)
    columns: Integers
    weights: Floats
    n_columns: int

    def only(self, candidates: Integers) -> "HeldOutErrors":
        return replace(self, errors=self.errors[candidates])

    @property
    def by_column(self) -> list[Integers]:
        """The places of each column's cells."""
        counts = np.bincount(self.columns, minlength=self.n_columns)
        return np.split(np.argsort(self.columns, kind="stable"), counts.cumsum()[:-1])

    def loss(self) -> float:
        return float(self.weights @ self.cross_fitted() ** 2)

    def shares(self) -> Floats:
        """(K, d): each candidate's in each column."""
        products, counts = self._products()
        typical = np.maximum(products.diagonal(0, 1, 2).min(axis=1), 1e-300)
        pooled = products.sum(axis=0) / typical.sum()
        return _greedy((counts / typical)[:, None, None] * products + _POOLED_CELLS * pooled).T

    def cross_fitted(self) -> Floats:
        """(H,): the errors of the average, with shares that were chosen on other rows."""
        errors, parts = np.zeros(len(self.rows)), self.rows % 4
        for part in range(4):
            shares = replace(self, weights=self.weights * (parts != part)).shares()
            errors += (parts == part) * (shares[:, self.columns] * self.errors).sum(axis=0)
        return errors

    def _products(self) -> tuple[Floats, Floats]:
        """(d, K, K): the sums of the errors' products in each column, and (d,) its cells."""
        scaled = self.errors * np.sqrt(self.weights)
        products = np.stack([(own := scaled[:, cells]) @ own.T for cells in self.by_column])
        return products, np.bincount(self.columns, self.weights > 0, self.n_columns).astype(np.float64)


def _greedy(products: Floats) -> Floats:
    """(d, K). Each round adds, to each column's average, the candidate that helps it most."""
    counts, squares = np.zeros(products.shape[:2]), products.diagonal(0, 1, 2)
    for _ in range(_ROUNDS):
        best = (2 * np.einsum("jkl,jl->jk", products, counts) + squares).argmin(axis=1)
        counts[np.arange(len(best)), best] += 1
    return counts / _ROUNDS
