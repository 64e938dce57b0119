"""The parameters of a mixture, as a value.

There are G Gaussian components, and K in all: a term may add one of another kind after them, as noise does.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from distmmcem.common.arrays import Floats, Integers, Json


@dataclass(frozen=True, eq=False)
class Parameters:
    """`tables` are the terms' own parameters, by their stored names: probabilities, with a row for each component.

    Whatever reorders, splits, merges or extrapolates components does the same to those rows.
    """

    proportions: Floats  # (K,): they sum to 1
    means: Floats  # (G, d)
    covariances: Floats  # (G, d, d), for every model
    tables: Mapping[str, Floats] = field(default_factory=dict)  # each with K rows

    @classmethod
    def from_lists(cls, lists: Json, tables: Iterable[str] = ()) -> "Parameters":
        weights, means, covariances = (np.array(lists[name], float) for name in ("weights", "means", "covariances"))
        covariances = covariances if means.size else np.empty((len(means), 0, 0))  # which no lists can say
        return cls(
            weights, means, covariances, {name: np.array(lists[name], float) for name in tables if name in lists}
        )

    def as_lists(self) -> Json:
        return {name: values.tolist() for name, values in self.of_gaussians().items()}

    def of_gaussians(self) -> dict[str, Floats]:
        """All that has a row for each Gaussian, by name."""
        rows = {name: table[: len(self.means)] for name, table in self.tables.items()}
        return {"weights": self.weights, "means": self.means, "covariances": self.covariances, **rows}

    @property
    def weights(self) -> Floats:
        """(G,): the proportions of the Gaussians."""
        return self.proportions[: len(self.means)]

    @property
    def variances(self) -> Floats:
        """(G, d)"""
        return self.covariances.diagonal(0, 1, 2)

    @property
    def average_covariance(self) -> Floats:
        weights = self.weights
        flat: Floats = (
            weights @ self.covariances.reshape(len(weights), self.covariances[0].size) / np.add.reduce(weights)
        )
        return flat.reshape(self.covariances.shape[1:])

    def reordered(self, order: Integers) -> "Parameters":
        """The Gaussians at these positions, and then any other component."""
        everyone = np.append(order, np.arange(len(self.means), len(self.proportions)))
        tables = {name: table[everyone] for name, table in self.tables.items()}
        return Parameters(self.proportions[everyone], self.means[order], self.covariances[order], tables)

    def shifted(self, offset: Floats) -> "Parameters":
        return replace(self, means=self.means + offset)
