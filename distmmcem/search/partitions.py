"""Rough partitions of a sample, by k-means and around random rows. None needs a complete row."""

import numpy as np

from distmmcem.common.arrays import Floats, Integers
from distmmcem.model.partition import Standardised, ratio, shares_of

_LLOYD_ROUNDS = 10
_FARTHEST = 1e3  # standard deviations: beyond that, round-off would hide the distances between other rows


class Points:
    """Weighted rows as `coordinates`: standardised, so that units do not matter, and 0 in the missing cells."""

    def __init__(
        self, cells: Floats, weights: Floats, lowest: Floats, highest: Floats, indicators: Floats | None = None
    ) -> None:
        """The table's extremes stand in for a column of which the sample has too little.

        The `indicators` of any levels are further coordinates, so that two different levels are 2 apart: as far as
        the two values of an even, standardised 0/1 column.
        """
        self.weights = weights
        observed = (~np.isnan(cells)).astype(np.float64)
        columns = zip(cells.T, lowest, highest, strict=True)
        self.centre, self.scale = np.array([_place_and_scale(weights, *column) for column in columns]).reshape(-1, 2).T
        values = np.nan_to_num((cells - self.centre) / self.scale)
        self.standardised = Standardised(values, observed, weights, self.centre, self.scale)
        self.coordinates, self._known = self.place(cells), observed
        self.indicators = np.empty((len(cells), 0)) if indicators is None else indicators
        if indicators is not None:
            centred = np.sqrt(2) * np.nan_to_num(indicators - self.level_shares(weights[None]))
            self.coordinates = np.hstack([self.coordinates, centred])
            self._known = np.hstack([observed, ~np.isnan(indicators)])

    def level_shares(self, shares: Floats) -> Floats:
        """In groups that have these (G, n) `shares` of the rows. Each gets one more row, so that none is 0."""
        seen, hits, row = ~np.isnan(self.indicators), np.nan_to_num(self.indicators), self.weights.mean()
        overall = (self.weights @ hits + row / 2) / (self.weights @ seen + row)
        return np.asarray((shares @ hits + row * overall) / (shares @ seen + row))

    def shares_in(self, labels: Integers, n_groups: int) -> Floats:
        """The `level_shares` in the groups of a partition."""
        return self.level_shares(shares_of(self.weights, labels, n_groups))

    def place(self, cells: Floats) -> Floats:
        points: Floats = np.clip(np.nan_to_num((cells - self.centre) / self.scale), -_FARTHEST, _FARTHEST)
        return points

    def distances(self, centres: Floats) -> Floats:
        """(n, K): squared, over each row's observed cells. Rounded, so that round-off decides no tie."""
        centres = np.hstack([centres, np.zeros((len(centres), self.coordinates.shape[1] - centres.shape[1]))])
        squares = np.einsum("ij,ij->i", self.coordinates, self.coordinates)
        distances: Floats = squares[:, None] - 2 * self.coordinates @ centres.T + self._known @ (centres**2).T
        return np.maximum(distances.round(9), 0.0)

    def nearest(self, centres: Floats) -> Integers:
        return np.asarray(self.distances(centres).argmin(axis=1))

    def around_random_rows(self, n_groups: int, generator: np.random.Generator) -> Integers:
        return self.nearest(self.coordinates[self._pick(self.weights, n_groups, generator)])

    def k_means(self, n_groups: int, generator: np.random.Generator) -> Integers:
        centres = self._more_centres(self.coordinates[self._pick(self.weights, 1, generator)], n_groups, generator)
        return self._lloyd(centres, np.full(len(self.coordinates), -1))

    def around_labels(self, known: Integers, n_groups: int, generator: np.random.Generator) -> Integers:
        """k-means in which the rows with a label stay in its group."""
        named = np.isin(np.arange(n_groups), known)
        centres = self._centres(known, np.zeros((n_groups, self.coordinates.shape[1])))
        centres[~named] = self._more_centres(centres[named], n_groups, generator)[named.sum() :]
        return self._lloyd(centres, known)

    def _more_centres(self, centres: Floats, n_groups: int, generator: np.random.Generator) -> Floats:
        """Greedy k-means++ (Arthur and Vassilvitskii, 2007)."""
        gaps = self.distances(centres).min(axis=1)
        while len(centres) < n_groups:
            trials = self.coordinates[self._pick(self.weights * gaps, 2 + int(np.log(n_groups)), generator)]
            narrowed = np.minimum(gaps[:, None], self.distances(trials))
            best = np.argmin(self.weights @ narrowed)
            centres, gaps = np.vstack([centres, trials[best]]), narrowed[:, best]
        return centres

    def _lloyd(self, centres: Floats, known: Integers) -> Integers:
        labels = np.where(known < 0, self.nearest(centres), known)
        for _ in range(_LLOYD_ROUNDS):
            centres = self._centres(labels, centres)
            labels, previous = np.where(known < 0, self.nearest(centres), known), labels
            if np.array_equal(labels, previous):
                break
        return labels

    def _centres(self, labels: Integers, otherwise: Floats) -> Floats:
        shares = shares_of(self.weights, labels, len(otherwise))
        counts = shares @ self._known
        return np.where(counts > 0, ratio(shares @ self.coordinates, counts), otherwise)

    def _pick(self, odds: Floats, count: int, generator: np.random.Generator) -> Integers:
        cumulative = np.cumsum(odds if odds.any() else self.weights)
        return np.asarray(np.searchsorted(cumulative, generator.random(count) * cumulative[-1]))


def _place_and_scale(weights: Floats, values: Floats, lowest: float, highest: float) -> tuple[float, float]:
    """The mean and standard deviation, once values far outside the central 96% are pulled in."""
    seen = ~np.isnan(values)
    values, weights = values[seen], weights[seen]
    if len(values) == 0 or values.min() == values.max():
        return (values[0] if len(values) else 0.5 * (lowest + highest)), 0.25 * (highest - lowest)
    low, high = np.quantile(values, [0.0201, 0.9799], weights=weights, method="inverted_cdf")
    if high > low:
        values = np.clip(values, low - 3 * (high - low), high + 3 * (high - low))
    mean = low + np.average(values - low, weights=weights)
    return mean, np.sqrt(np.average((values - mean) ** 2, weights=weights))
