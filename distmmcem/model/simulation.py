"""A random mixture and random holes, for made-up data."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from distmmcem.common.arrays import Flags, Floats
from distmmcem.errors import counted
from distmmcem.model.parameters import Parameters


def random_mixture(n_components: int, n_columns: int, separation: float, seed: int) -> Parameters:
    """Means are normal with standard deviation `separation`; variances are about 1. In canonical order."""
    generator = np.random.default_rng(seed)
    weights = generator.uniform(1, 2, n_components)
    means = separation * generator.standard_normal((n_components, n_columns))
    roots = generator.standard_normal((n_components, n_columns, n_columns))
    covariances = 0.5 * (roots @ roots.mT / n_columns + np.eye(n_columns))
    return Parameters(weights / weights.sum(), means, covariances).reordered(np.argsort(means[:, 0]))


@dataclass(frozen=True, eq=False)
class Holes:
    """A cell is missing with probability expit(intercept + slope * first column), or never in `complete` columns."""

    intercept: float
    slope: float
    complete: int

    @classmethod
    def of(cls, mechanism: str, share: float, truth: Parameters) -> "Holes":
        """With a `share` of all cells missing on average."""
        n_columns = truth.means.shape[1]
        if share == 0 or mechanism == "mcar":
            return cls(np.log(share / (1 - share)) if share else -np.inf, 0.0, 0)
        if share >= (n_columns - 1) / n_columns:
            raise ValueError(
                f"Under MAR the first column is complete, so less than {(n_columns - 1) / n_columns:.3g} of the cells "
                f"of {counted(n_columns, 'column')} can be missing. Lower --missing or add columns."
            )
        # Gauss-Hermite quadrature over the first column's distribution.
        nodes, node_masses = np.polynomial.hermite_e.hermegauss(40)
        values = truth.means[:, :1] + np.sqrt(truth.covariances[:, 0, :1]) * nodes
        masses = np.outer(truth.weights, node_masses / node_masses.sum())
        centre = (masses * values).sum()
        slope = 1 / np.sqrt((masses * (values - centre) ** 2).sum())
        wanted = share * n_columns / (n_columns - 1)
        level = brentq(lambda level: (masses * expit(level + slope * (values - centre))).sum() - wanted, -800, 800)
        return cls(level - slope * centre, slope, 1)

    def draw(self, rows: Floats, generator: np.random.Generator) -> Flags:
        missing: Flags = generator.random(rows.shape) < expit(self.intercept + self.slope * rows[:, :1])
        missing[:, : self.complete] = False
        return missing
