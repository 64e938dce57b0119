"""The conjugate prior of Fraley and Raftery (2007), as a penalty on the log-likelihood.

A component's mean is normal about the prior mean m with covariance Sigma / shrinkage. Covariances are inverse
Wishart, and variances inverse gamma. Up to a constant, the log prior is then -1/2 times

    sum_g count log det Sigma_g + trace(Sigma_g^-1 scatter) + shrinkage (mean_g - m)' Sigma_g^-1 (mean_g - m),

as if each component had seen a few more rows. So every M-step keeps its form.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, NamedTuple, Self

import numpy as np

from distmmcem.common.arrays import Floats, Json
from distmmcem.common.options import defaults_of
from distmmcem.common.validation import not_negative
from distmmcem.errors import listed
from distmmcem.model.covariance import CovarianceModel, find_model
from distmmcem.model.dense import invert_all
from distmmcem.model.floor import Floor
from distmmcem.model.parameters import Parameters
from distmmcem.model.statistics import Moments
from distmmcem.model.terms.base import DataFacts, Term
from distmmcem.model.validation import checked_array, checked_covariance


class Hyperparameters(NamedTuple):
    shrinkage: float
    mean: Floats  # (d,)
    dof: float
    scale: Floats  # (d, d)


@dataclass(frozen=True, eq=False)
class Prior(Term):
    given: bool | str | Json  # True or "default", or some of the hyperparameters
    found: Hyperparameters | None = None  # all of them, once the data has been seen
    share: float = 0.0  # of the scale that is one component's scatter
    count: float = 0.0

    defaults: ClassVar = defaults_of("prior")

    @classmethod
    def from_options(cls, options: Mapping[str, object], n_columns: int) -> Self | None:
        value = options["prior"]
        if value is None or isinstance(value, bool | np.bool_):
            return cls(True) if value else None
        return cls("default" if isinstance(value, str) and value == "default" else _checked_parts(value, n_columns))

    @classmethod
    def absent(cls, n_columns: int) -> dict[str, object]:
        return {"prior": None}

    def options(self) -> Json:
        return {"prior": self.given}

    def for_data(self, facts: DataFacts, covariance: CovarianceModel, n_components: int) -> Self:
        """By default a component has 1 / G of the data's volume."""
        mean, spread = facts.moments(covariance.diagonal)
        n_columns, given = len(mean), self.given if isinstance(self.given, dict) else {}
        scale = np.trace(spread) / n_columns * np.eye(n_columns) if covariance.diagonal else spread
        scale = scale / n_components ** (2 / n_columns)
        if "scale" in given:
            scale = np.array(given["scale"]) * (1 if np.ndim(given["scale"]) else np.eye(n_columns))
        mean = given["mean"] - facts.origin if "mean" in given else mean
        found = Hyperparameters(given.get("shrinkage", 0.01), mean, given.get("dof", n_columns + 2.0), scale)
        return self._with(found, covariance, n_components)

    def shifted(self, offset: Floats) -> Self:
        return replace(self, found=self._all._replace(mean=self._all.mean + offset))

    def log_prior(self, parameters: Parameters) -> float:
        precisions, log_determinants = invert_all(parameters.covariances)
        traces = np.vdot(precisions, self._moments_about(parameters.means)[1])
        return -0.5 * float(self.count * log_determinants.sum() + traces)

    def regularise(self, moments: Moments, previous: Parameters, floor: Floor) -> Moments:
        first, second = self._moments_about(previous.means)
        divisors = np.maximum(moments.divisors + self.count, floor.size)
        return Moments(moments.sizes + self._all.shrinkage, divisors, moments.first + first, moments.second + second)

    def attributes(self) -> dict[str, object]:
        return {"prior": self._all._asdict()}

    @classmethod
    def remark(cls, summary: Json) -> str | None:
        return "With a conjugate prior: these are posterior modes" if "prior" in summary else None

    def stored(self) -> Json:
        return {"prior": {name: np.asarray(value).tolist() for name, value in self._all._asdict().items()}}

    def restored(self, document: Json) -> Self:
        parts, (n_components, n_columns) = document["prior"], np.shape(document["means"])
        mean, scale = np.array(parts["mean"], float), np.array(parts["scale"], float)
        covariance = find_model(document["settings"]["covariance_type"], n_columns)
        return self._with(Hyperparameters(parts["shrinkage"], mean, parts["dof"], scale), covariance, n_components)

    def _with(self, found: Hyperparameters, covariance: CovarianceModel, n_components: int) -> Self:
        share, count = _share_and_count(covariance, found.dof, n_components, len(found.mean))
        return replace(self, found=found, share=share, count=count)

    @cached_property
    def _all(self) -> Hyperparameters:
        assert self.found is not None
        return self.found

    def _moments_about(self, means: Floats) -> tuple[Floats, Floats]:
        shrinkage, mean, _, scale = self._all
        gaps = mean - means
        return shrinkage * gaps, shrinkage * gaps[:, :, None] * gaps[:, None, :] + self.share * scale


def _checked_parts(value: object, n_columns: int) -> Json:
    keys = Hyperparameters._fields
    if not isinstance(value, Mapping) or not set(value) <= set(keys):
        raise ValueError(f"prior must be None, 'default' or a dictionary with some of {listed(keys)}, not {value!r}.")
    parts: Json = {}
    for key, part in value.items():
        name = f"prior[{key!r}]"
        if part is None:
            continue
        if key == "mean":
            part = checked_array(name, part, (n_columns,))
        elif key == "scale" and np.ndim(part):
            part = checked_covariance(name, checked_array(name, part, (n_columns, n_columns)))
        elif not_negative(name, part) == 0 and key != "shrinkage":
            raise ValueError(f"{name} must be above 0.")
        parts[key] = np.asarray(part, float).tolist()
    return parts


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
