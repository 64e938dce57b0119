"""The two values that an EM iteration passes around."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from distmmcem.arrays import Floats, Integers


@dataclass(frozen=True, eq=False)
class Parameters:
    weights: Floats  # (G,)
    means: Floats  # (G, d)
    covariances: Floats  # (G, d, d), for every model

    @classmethod
    def from_lists(cls, lists: Mapping[str, Any]) -> "Parameters":
        return cls(*(np.array(lists[name], np.float64) for name in ("weights", "means", "covariances")))

    def as_lists(self) -> dict[str, Any]:
        return {name: array.tolist() for name, array in vars(self).items()}

    @property
    def average_covariance(self) -> Floats:
        flat: Floats = self.weights @ self.covariances.reshape(len(self.weights), -1)
        return flat.reshape(self.covariances.shape[1:])

    def reordered(self, order: Integers) -> "Parameters":
        return Parameters(self.weights[order], self.means[order], self.covariances[order])


@dataclass(frozen=True, eq=False)
class Statistics:
    """What an E-step learns from some rows. Rows with nothing observed are left out.

    Moments are taken about the means of the parameters that the E-step was given. That keeps them accurate
    under any offset, and since all blocks of a pass share those means, merging is addition.
    """

    n_rows: float  # the sum of the row weights
    log_likelihood: float  # of the observed data, under the parameters given
    doubt: float  # the sum of -log(largest posterior)
    weights: Floats  # (G,): the sum of the shares r
    first: Floats  # (G, d): the sum of r E[x - mean]
    second: Floats  # (G, d, d): the sum of r E[(x - mean)(x - mean)']

    def __add__(self, other: "Statistics") -> "Statistics":
        return Statistics(
            self.n_rows + other.n_rows,
            self.log_likelihood + other.log_likelihood,
            self.doubt + other.doubt,
            self.weights + other.weights,
            self.first + other.first,
            self.second + other.second,
        )
