"""The conjugate prior of Fraley and Raftery (2007), as a penalty on the log-likelihood.

A component's mean is normal about the prior mean m with covariance Sigma / shrinkage. Covariances are inverse
Wishart, and variances inverse gamma. Up to a constant, the log prior is then -1/2 times

    sum_g count log det Sigma_g + trace(Sigma_g^-1 scatter) + shrinkage (mean_g - m)' Sigma_g^-1 (mean_g - m),

as if each component had seen a few more rows. So every M-step keeps its form.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from distmmcem.arrays import Floats
from distmmcem.model.covariance import CovarianceModel
from distmmcem.model.dense import invert_all
from distmmcem.model.values import Parameters


@dataclass(frozen=True, eq=False)
class Prior:
    shrinkage: float
    mean: Floats  # (d,)
    dof: float
    scale: Floats  # (d, d)

    @classmethod
    def default(cls, mean: Floats, covariance: Floats, model: CovarianceModel, n_components: int) -> "Prior":
        """For data with this mean and covariance: a component has 1 / G of its volume."""
        n_columns = len(mean)
        scale = np.trace(covariance) / n_columns * np.eye(n_columns) if model.diagonal else covariance
        return cls(0.01, mean, n_columns + 2.0, scale / n_components ** (2 / n_columns))

    def as_lists(self) -> dict[str, Any]:
        return {name: np.asarray(value).tolist() for name, value in vars(self).items()}


@dataclass(frozen=True, eq=False)
class Penalty:
    shrinkage: float
    mean: Floats  # (d,)
    count: float
    scatter: Floats  # (d, d)

    @classmethod
    def of(cls, prior: Prior, model: CovarianceModel, n_components: int) -> "Penalty":
        share, count = _share_and_count(model, prior.dof, n_components, len(prior.mean))
        return cls(prior.shrinkage, prior.mean, count, share * prior.scale)

    def moments(self, means: Floats) -> tuple[Floats, Floats]:
        """What the prior adds to the first and second moments about `means`."""
        gaps = self.mean - means
        return self.shrinkage * gaps, self.shrinkage * gaps[:, :, None] * gaps[:, None, :] + self.scatter

    def log_prior(self, parameters: Parameters) -> float:
        precisions, log_determinants = invert_all(parameters.covariances)
        traces = np.vdot(precisions, self.moments(parameters.means)[1])
        return -0.5 * float(self.count * log_determinants.sum() + traces)


def _share_and_count(model: CovarianceModel, dof: float, G: int, d: int) -> tuple[float, float]:
    """One component's share of the scale, and its count. A prior on a common covariance is split among them.

    The count is the density's exponent, and 1 for the mean. VEI, EVI, EEV and VEV have no conjugate prior; their
    counts are those that reproduce mclust's fits. The four models that it leaves out have VVV's prior.
    """
    spheres, variances, matrices = dof + 2, dof + 2, dof + d + 1
    terms = {
        "EII": (1 / (G * d), spheres / (G * d) + 1),
        "VII": (1 / d, spheres / d + 1),
        "EEI": (1 / G, variances / G + 1),
        "VEI": (1.0, (variances + 1) / d),
        "EVI": (1.0, variances / G),
        "VVI": (1.0, variances + 1),
        "EEE": (1 / G, matrices / G + 1),
        "EEV": (1.0, (matrices + 1) / G),
        "VEV": (1.0, 0.0),
        "VVV": (1.0, matrices + 1),
    }
    name = {"E": "EEI", "V": "VVI"}.get(model.name, model.name)
    if G == 1:  # equal and variable are the same
        name = name.replace("E", "V")
    return terms.get(name, terms["VVV"])
