"""Bootstrap replicates of a fit, and what they say about its uncertainty."""

import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from distmmcem.arrays import Floats
from distmmcem.model.values import Parameters


class Bootstrap:
    """The result of `GaussianMixture.bootstrap`.

    Its dictionaries have the keys "weights", "means" and "covariances", and "missing_rates" and "noise_weight" if
    the model has those. `replicates` holds arrays whose first dimension is the replicate.
    """

    def __init__(self, fits: Sequence[Parameters], facts: dict[str, Any]) -> None:
        self._fits = tuple(fits)
        self._facts = facts  # "seed", "method", and "n_replicates" with those that collapsed

    @property
    def replicates(self) -> dict[str, Floats]:
        parts = list(map(estimates, self._fits))
        return {name: np.array([each[name] for each in parts]) for name in parts[0]}

    @property
    def standard_errors(self) -> dict[str, Floats]:
        """Each has the shape of its parameter."""
        return {name: values.std(axis=0, ddof=1) for name, values in self.replicates.items()}

    def intervals(self, level: float = 0.95) -> dict[str, Floats]:
        """Percentile intervals. Each array has a first dimension of length 2: the lower ends and the upper ones."""
        if not (isinstance(level, numbers.Real) and 0 < level < 1):
            raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
        ends = [(1 - level) / 2, (1 + level) / 2]
        # The k-th of B replicates has k / (B + 1) of their distribution below it, on average.
        return {name: np.quantile(each, ends, axis=0, method="weibull") for name, each in self.replicates.items()}

    def __len__(self) -> int:
        return len(self._fits)

    def __repr__(self) -> str:
        return f"<Bootstrap of {len(self)} replicates: see .standard_errors, .intervals() and .replicates>"


def estimates(parameters: Parameters) -> dict[str, Any]:
    found = {name: getattr(parameters, name) for name in ("weights", "means", "covariances", "missing_rates")}
    found["noise_weight"] = parameters.noise and parameters.noise.weight
    return {name: value for name, value in found.items() if value is not None}
