"""What an E-step hands to the M-step."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from distmmcem.common.arrays import Floats

LEAST_WEIGHT = 1e-100
"""The share that an empty component keeps, so that nothing is divided by zero."""


@dataclass(frozen=True, eq=False)
class Statistics:
    """The sufficient statistics of some rows. Rows with nothing observed count only if the holes are modelled.

    Moments are taken about the means of the parameters that the E-step was given. That keeps them accurate
    under any offset, and since all blocks of a pass share those means, merging is addition.
    """

    n_rows: float  # the sum of the row weights
    log_likelihood: float  # of the observed data, under the parameters given
    hard_entropy: float  # the sum of -log(largest posterior), for ICL
    weights: Floats  # (K,): the sum of the responsibilities r, which include the rows' weights
    first: Floats  # (G, d): the sum of r E[x - mean]
    second: Floats  # (G, d, d): the sum of r E[(x - mean)(x - mean)']
    missing: Floats = field(default_factory=lambda: np.empty((0, 0)))  # (K or 0, d): the sum of r over missing cells
    levels: Floats = field(default_factory=lambda: np.empty((0, 0)))  # (K, all levels): and over categorical ones
    scales: Floats = field(default_factory=lambda: np.empty((0, 2)))
    """(G or 0, 2): the sums of r E[u] and r E[log u], for any weights u of the rows. The moments have those too."""

    def __add__(self, other: "Statistics") -> "Statistics":
        return Statistics(*(mine + its for mine, its in zip(vars(self).values(), vars(other).values(), strict=True)))

    def times(self, factor: float) -> "Statistics":
        """Had all row weights been multiplied by `factor`."""
        return Statistics(*(factor * each for each in vars(self).values()))

    def recentred(self, shifts: Floats) -> "Statistics":
        """With the moments about the means plus these (G, d) `shifts`."""
        first = self.first - (self.scales[:, 0] if len(self.scales) else self.weights[: len(shifts)])[:, None] * shifts
        second = self.second - shifts[:, :, None] * self.first[:, None] - first[:, :, None] * shifts[:, None]
        return replace(self, first=first, second=second)

    @property
    def sizes(self) -> Floats:
        """(K,): the `weights`, but never 0."""
        return np.maximum(self.weights, LEAST_WEIGHT * self.n_rows)


class Moments(NamedTuple):
    """What the Gaussians are fitted to: their part of the statistics, and what any penalty adds."""

    sizes: Floats  # (G,): divide `first`
    divisors: Floats  # (G,): divide the scatter
    first: Floats  # (G, d)
    second: Floats  # (G, d, d)
