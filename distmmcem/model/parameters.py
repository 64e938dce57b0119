"""The parameters of a mixture, as a value.

There are G Gaussian components, and K in all: a term may add one of another kind after them, as noise does.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from distmmcem.common.arrays import Floats, Integers, Json
from distmmcem.model.factors.loadings import Factors


@dataclass(frozen=True, eq=False)
class Parameters:
    """`tables` are the terms' own parameters, by their stored names: probabilities, with a row for each component.

    Whatever reorders, splits, merges or extrapolates components does the same to those rows.

    With `factors`, the means and covariances are of those, and q stands for d in their shapes. What has "column" in its
    name is of the table's columns either way.
    """

    proportions: Floats  # (K,): they sum to 1
    means: Floats  # (G, d)
    covariances: Floats  # (G, d, d), for every model
    tables: Mapping[str, Floats] = field(default_factory=dict)  # each with K rows
    factors: Factors | None = None

    @classmethod
    def from_lists(cls, lists: Json, tables: Iterable[str] = ()) -> "Parameters":
        own, factors = lists.get("factors", lists), Factors.from_lists(lists["factors"]) if "factors" in lists else None
        means, covariances = (np.array(own[name], float) for name in ("means", "covariances"))
        covariances = covariances if means.size else np.empty((len(means), 0, 0))  # which no lists can say
        found = {name: np.array(lists[name], float) for name in tables if name in lists}
        return cls(np.array(lists["weights"], float), means, covariances, found, factors)

    def as_lists(self) -> Json:
        lists = {name: values.tolist() for name, values in self.of_gaussians().items()}
        if self.factors is None:
            return lists
        own = {"means": lists["means"], "covariances": lists.pop("covariances"), **self.factors.as_lists()}
        return lists | {"means": self.column_means.tolist(), "factors": own}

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

    @property
    def total_covariance(self) -> Floats:
        """Within the Gaussians and between them."""
        shares = self.weights / self.weights.sum()
        gaps = self.means - shares @ self.means
        return np.asarray(self.average_covariance + (gaps.T * shares) @ gaps)

    @property
    def n_columns(self) -> int:
        return int(self.means.shape[1] if self.factors is None else len(self.factors.centre))

    @property
    def column_means(self) -> Floats:
        return self.means if self.factors is None else self.factors.columns(self.means)

    @property
    def column_variances(self) -> Floats:
        return self.variances if self.factors is None else self.factors.variances(self.covariances)

    def of_columns(self, chosen: list[int] | slice) -> "Parameters":
        """The Gaussians of these columns, with a covariance of them."""
        if self.factors is None:
            return Parameters(self.weights, self.means[:, chosen], self.covariances[:, chosen][:, :, chosen])
        own = self.factors.only(chosen)
        shared = own.loadings @ self.covariances @ own.loadings.T
        return Parameters(self.weights, own.columns(self.means), 0.5 * (shared + shared.mT) + np.diag(own.noise))

    def standardised(self) -> "Parameters":
        """The same mixture, in which any factors have mean 0 and are on their `Factors.principal_axes`."""
        if self.factors is None:
            return self
        return self.of_new_factors(self.weights @ self.means, self.factors.principal_axes(self.total_covariance))

    def of_new_factors(self, origin: Floats, axes: Floats) -> "Parameters":
        """The same mixture, for factors y with z = origin + axes @ y."""
        assert self.factors is not None
        back = np.linalg.inv(axes)
        means, covariances = (self.means - origin) @ back.T, back @ self.covariances @ back.T
        factors = self.factors.of_new_factors(origin, axes)
        return Parameters(self.proportions, means, 0.5 * (covariances + covariances.mT), self.tables, factors)

    def reordered(self, order: Integers) -> "Parameters":
        """The Gaussians at these positions, and then any other component."""
        everyone = np.append(order, np.arange(len(self.means), len(self.proportions)))
        tables = {name: table[everyone] for name, table in self.tables.items()}
        return Parameters(self.proportions[everyone], self.means[order], self.covariances[order], tables, self.factors)

    def shifted(self, offset: Floats) -> "Parameters":
        if self.factors is None:
            return replace(self, means=self.means + offset)
        return replace(self, factors=replace(self.factors, centre=self.factors.centre + offset))

    @property
    def n_bytes(self) -> int:
        return self.covariances.nbytes + (0 if self.factors is None else 2 * self.factors.loadings.nbytes)
