"""The two values that an EM iteration passes around.

There are G Gaussian components and perhaps a uniform one for noise. K counts both, and the noise comes last.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distmmcem.arrays import Floats, Integers


@dataclass(frozen=True, eq=False)
class Noise:
    weight: float
    box: Floats  # (2, d): its lowest and its highest corner
    missing_rates: Floats | None = None  # (d,)


@dataclass(frozen=True, eq=False)
class Parameters:
    weights: Floats  # (G,): with the noise's, they sum to 1
    means: Floats  # (G, d)
    covariances: Floats  # (G, d, d), for every model
    missing_rates: Floats | None = None  # (G, d): the chance that a cell is missing, if the holes are modelled
    noise: Noise | None = None

    @classmethod
    def from_lists(cls, lists: Mapping[str, Any]) -> "Parameters":
        weights, means, covariances = (np.array(lists[name], float) for name in ("weights", "means", "covariances"))
        noise = lists.get("noise")
        if noise is not None:
            noise = Noise(float(noise["weight"]), np.array(noise["box"], float), _rates_in(noise))
        return cls(weights, means, covariances, _rates_in(lists), noise)

    def as_lists(self) -> dict[str, Any]:
        return _as_lists(self)

    @property
    def all_weights(self) -> Floats:
        """(K,)"""
        return self.weights if self.noise is None else np.append(self.weights, self.noise.weight)

    @property
    def all_rates(self) -> Floats | None:
        """(K, d)"""
        if self.noise is None or self.noise.missing_rates is None or self.missing_rates is None:
            return self.missing_rates
        return np.vstack([self.missing_rates, self.noise.missing_rates])

    @property
    def average_covariance(self) -> Floats:
        flat: Floats = self.weights @ self.covariances.reshape(len(self.weights), -1) / np.add.reduce(self.weights)
        return flat.reshape(self.covariances.shape[1:])

    def with_proportions(self, weights: Floats, rates: Floats | None, box: Floats | None) -> "Parameters":
        """The same Gaussians, with other (K,) weights and (K, d) rates. There is noise if there is a `box`."""
        if box is None:
            return Parameters(weights, self.means, self.covariances, rates)
        own_rates, noise_rates = (None, None) if rates is None else (rates[:-1], rates[-1])
        noise = Noise(float(weights[-1]), box, noise_rates)
        return Parameters(weights[:-1], self.means, self.covariances, own_rates, noise)

    def reordered(self, order: Integers) -> "Parameters":
        rates = None if self.missing_rates is None else self.missing_rates[order]
        return Parameters(self.weights[order], self.means[order], self.covariances[order], rates, self.noise)

    def shifted(self, offset: Floats) -> "Parameters":
        noise = self.noise and replace(self.noise, box=self.noise.box + offset)
        return replace(self, means=self.means + offset, noise=noise)


@dataclass(frozen=True, eq=False)
class Statistics:
    """What an E-step learns from some rows. Rows with nothing observed count only if the holes are modelled.

    Moments are taken about the means of the parameters that the E-step was given. That keeps them accurate
    under any offset, and since all blocks of a pass share those means, merging is addition.
    """

    n_rows: float  # the sum of the row weights
    log_likelihood: float  # of the observed data, under the parameters given
    doubt: float  # the sum of -log(largest posterior)
    weights: Floats  # (K,): the sum of the shares r
    first: Floats  # (G, d): the sum of r E[x - mean]
    second: Floats  # (G, d, d): the sum of r E[(x - mean)(x - mean)']
    missing: Floats | None = None  # (K, d): the sum of r over missing cells, if the holes are modelled

    def __add__(self, other: "Statistics") -> "Statistics":
        return Statistics(
            self.n_rows + other.n_rows,
            self.log_likelihood + other.log_likelihood,
            self.doubt + other.doubt,
            self.weights + other.weights,
            self.first + other.first,
            self.second + other.second,
            None if self.missing is None or other.missing is None else self.missing + other.missing,
        )


def _rates_in(lists: Mapping[str, Any]) -> Floats | None:
    return np.array(lists["missing_rates"], float) if "missing_rates" in lists else None


def _as_lists(value: Parameters | Noise) -> dict[str, Any]:
    present = {name: part for name, part in vars(value).items() if part is not None}
    return {
        name: _as_lists(part) if isinstance(part, Noise) else np.asarray(part).tolist()
        for name, part in present.items()
    }
