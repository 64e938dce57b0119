"""The 14 covariance models of Celeux and Govaert (1995), and their M-steps.

A covariance is volume * D A D', with a diagonal shape A of determinant 1 and an orthogonal orientation D. The
letters of a name say whether volume, shape and orientation are Equal across components, Variable, or the
Identity. Given each component's weight w_g and sample covariance S_g, an M-step minimises

    sum_g w_g (log det Sigma_g + trace(Sigma_g^-1 S_g)).

Most split in two: find the axes D_g, then fit volumes and shapes to the (G, d) table of variances along them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from distmmcem.common.arrays import Floats
from distmmcem.model.axes import common_axes, principal_axes
from distmmcem.model.dense import invert_all
from distmmcem.model.proportional import fit_proportional

Rule = Callable[[Floats, Floats], Floats]
"""(weights, variances along the axes) -> fitted variances."""
MStep = Callable[[Floats, Floats, Floats, bool], Floats]
"""(weights, sample covariances, the previous covariances, whether to be thorough) -> covariances."""


@dataclass(frozen=True)
class CovarianceModel:
    name: str
    maximise: MStep

    @cached_property
    def diagonal(self) -> bool:
        return self.name.endswith("I") or len(self.name) == 1

    def n_parameters(self, n_components: int, n_columns: int) -> int:
        copies = {"I": 0, "E": 1, "V": n_components}
        sizes = (1, n_columns - 1, n_columns * (n_columns - 1) // 2)
        return sum(copies[letter] * size for letter, size in zip(self.name, sizes, strict=False))

    def contains(self, other: "CovarianceModel") -> bool:
        return _contains(self.name, other.name)


@cache
def _contains(outer: str, inner: str) -> bool:
    return all("IEV".index(mine) >= "IEV".index(its) for mine, its in zip(outer, inner, strict=False))


# Volume and shape


def _pooled(weights: Floats, values: Floats) -> Floats:
    """The weighted mean over components, repeated for each."""
    mean: Floats = weights @ values.reshape(len(weights), -1)
    return mean[None].repeat(len(weights), axis=0).reshape(values.shape)


def _spheres(weights: Floats, variances: Floats) -> Floats:
    return _mean_of_rows(variances).repeat(variances.shape[1], axis=1)


def _equal_spheres(weights: Floats, variances: Floats) -> Floats:
    return _pooled(weights, _spheres(weights, variances))


def _unconstrained(weights: Floats, variances: Floats) -> Floats:
    return variances


def _equal_volume(weights: Floats, variances: Floats) -> Floats:
    volumes = np.exp(_mean_of_rows(np.log(variances)))
    scaled: Floats = variances * (weights @ volumes / volumes)
    return scaled


def _mean_of_rows(table: Floats) -> Floats:
    means: Floats = np.add.reduce(table, axis=1, keepdims=True) / table.shape[1]
    return means


# Orientation


def _along_columns(rule: Rule) -> MStep:
    def maximise(weights: Floats, samples: Floats, previous: Floats, thorough: bool) -> Floats:
        return rule(weights, samples.diagonal(0, 1, 2))[:, :, None] * _identity(samples.shape[1])

    return maximise


def _along_own_axes(rule: Rule) -> MStep:
    def maximise(weights: Floats, samples: Floats, previous: Floats, thorough: bool) -> Floats:
        variances, axes = principal_axes(samples)
        return _compose(axes, rule(weights, variances))

    return maximise


def _along_common_axes(rule: Rule) -> MStep:
    def maximise(weights: Floats, samples: Floats, previous: Floats, thorough: bool) -> Floats:
        starts = []
        if thorough:  # the maxima of the nested models are among the starts, so none of them can do better
            nested = np.stack([_pooled(weights, samples)[0], fit_proportional(weights, samples)[0]])
            starts = [_identity(samples.shape[1]), *principal_axes(nested)[1]]
            if rule is not _equal_volume:
                starts.append(common_axes(weights, samples, previous, starts, equal_volume=True)[0])
        axes, variances = common_axes(weights, samples, previous, starts, equal_volume=rule is _equal_volume)
        return _compose(axes, rule(weights, variances))

    return maximise


def _without_axes(rule: Rule) -> MStep:
    """For a rule that takes whole matrices."""
    return lambda weights, samples, previous, thorough: rule(weights, samples)


def _equal_determinant(weights: Floats, samples: Floats) -> Floats:
    volumes = np.exp(invert_all(samples)[1] / samples.shape[1])
    scaled: Floats = samples * (weights @ volumes / volumes)[:, None, None]
    return scaled


def _compose(axes: Floats, variances: Floats) -> Floats:
    product = (axes * variances[:, None, :]) @ axes.mT
    return 0.5 * (product + product.mT)


@cache
def _identity(size: int) -> Floats:
    return np.eye(size)


MODELS = {
    name: CovarianceModel(name, maximise)
    for name, maximise in {
        "EII": _along_columns(_equal_spheres),
        "VII": _along_columns(_spheres),
        "EEI": _along_columns(_pooled),
        "VEI": _along_columns(fit_proportional),
        "EVI": _along_columns(_equal_volume),
        "VVI": _along_columns(_unconstrained),
        "EEE": _without_axes(_pooled),
        "VEE": _without_axes(fit_proportional),
        "EVE": _along_common_axes(_equal_volume),
        "VVE": _along_common_axes(_unconstrained),
        "EEV": _along_own_axes(_pooled),
        "VEV": _along_own_axes(fit_proportional),
        "EVV": _without_axes(_equal_determinant),
        "VVV": _without_axes(_unconstrained),
        "E": _without_axes(_pooled),
        "V": _without_axes(_unconstrained),
    }.items()
}
ALIASES = {"full": "VVV", "tied": "EEE", "diag": "VVI", "spherical": "VII"}
"""scikit-learn's names."""


def find_model(name: object, n_columns: int) -> CovarianceModel:
    if not isinstance(name, str) or ALIASES.get(name, name) not in MODELS:
        raise ValueError(f"Unknown covariance_type {name!r}. Choose one of {', '.join([*MODELS, *ALIASES])}.")
    if n_columns == 0:  # all columns are categorical, and the models do not differ
        return MODELS["VVI"]
    if len(name) == 1 and n_columns > 1:
        raise ValueError(
            f"covariance_type {name!r} is for one column, and the data has {n_columns}. "
            f"Use {name * 3!r} or another three-letter model."
        )
    return MODELS[ALIASES.get(name, name)]
