"""The few leading directions of a wide table, in which its groups are sought.

In all its columns each step is dear, and the start decides everything: EM can hardly move a row out of a component that
has been fitted to it. The directions are those of probabilistic PCA (Tipping and Bishop, 1999), which allows for holes.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from distmmcem.common.arrays import Floats
from distmmcem.engine.first_pass import FirstPass
from distmmcem.model.marks import Marks
from distmmcem.search.partitions import Points

_MOST = 32  # directions. Too few hide the groups, while too many only blur them
_ROUNDS = 4
_BAD_CELL = 3.0  # standard deviations of the residuals
_CLEAR = 1.5  # times the largest variance that noise alone would give a direction
_LEAST_NOISE = 0.01  # of a column's variance. With less, smooth profiles spend components on their last wiggles


def is_wide(n_columns: int) -> bool:
    return n_columns > _MOST


class _Fitted(NamedTuple):
    scores: Floats  # (n, q)
    noise: float  # the variance of their errors
    filled: Floats  # (n, d): the rows, with what the directions say in their holes
    residuals: Floats  # (d,): the variance that they leave of each column


class Directions:
    """Of the first pass's sample. There are at `least` so many, and more if more stand out of the noise."""

    def __init__(self, found: FirstPass, least: int) -> None:
        self._found, self._least = found, least

    @property
    def noise(self) -> float:
        return self._fitted.noise

    @property
    def residual_variances(self) -> Floats:
        return self._fitted.residuals

    @property
    def filled(self) -> Floats:
        return self._fitted.filled

    @cached_property
    def first_pass(self) -> FirstPass:
        """As it would be of a table of the scores."""
        scores, sample = self._fitted.scores, self._found.sample
        sample = replace(sample, cells=scores, marks=Marks(sample.marks.codes))
        ends = np.quantile(scores, [0, 1], axis=0) + np.sqrt(self.noise) * np.array([[-1], [1]])
        return replace(self._found, sample=sample, complete=None, lowest=ends[0], highest=ends[1])

    @cached_property
    def _fitted(self) -> _Fitted:
        """Columns count by their ranges, so that one that is nearly always 0 is not blown up.

        A cell far from what the rest of its row says is taken for a hole.
        """
        found, cells = self._found, self._found.sample.cells
        rows = Points(cells, found.sample.weigh(found.sample), found.lowest, found.highest).standardised
        (n_rows, n_columns), seen, shares = cells.shape, rows.observed > 0, rows.weights / rows.weights.sum()
        ranges = np.diff(np.quantile(rows.values, [0.001, 0.999], axis=0), axis=0)[0]
        ranges = np.maximum(ranges, np.median(ranges) or 1.0)
        filled = values = np.clip(rows.values / ranges, -1, 1)
        kept = seen
        for _ in range(_ROUNDS):
            centre = shares @ filled
            variances, axes = np.linalg.eigh(((filled - centre).T * shares) @ (filled - centre))
            variances, axes, least = variances[::-1].clip(0), axes[:, ::-1], _LEAST_NOISE * variances.mean()
            edge = np.median(variances[:n_rows]) * (1 + np.sqrt(n_columns / n_rows)) ** 2  # Marchenko and Pastur's
            count = int(np.count_nonzero(variances > _CLEAR * max(edge, least)))
            count = min(max(count, self._least), _MOST, n_columns // 2, n_rows - 1)
            noise = max(variances[count:].mean() / kept.mean(), least)
            loadings = axes[:, :count] * np.sqrt(variances[:count])
            products = (loadings[:, :, None] * loadings[:, None]).reshape(n_columns, -1)
            precisions = (kept @ products).reshape(n_rows, count, count) + noise * np.eye(count)
            factors = np.linalg.solve(precisions, (((values - centre) * kept) @ loadings)[..., None])[..., 0]
            fitted = centre + factors @ loadings.T
            squares = np.square(values - fitted) * seen
            kept = seen & (squares <= _BAD_CELL**2 * np.maximum(squares.sum(axis=0) / seen.sum(axis=0).clip(1), noise))
            filled = np.where(kept, values, fitted)
        units = ranges * rows.scale
        residuals = np.maximum(
            (squares * kept).sum(axis=0) / kept.sum(axis=0).clip(1) * units**2, _LEAST_NOISE * rows.scale**2
        )
        filled = np.where(seen, cells, rows.centre + fitted * units)
        return _Fitted(factors * np.sqrt(variances[:count]), float(noise), filled, residuals)
