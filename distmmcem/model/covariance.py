"""The 14 covariance models of Celeux and Govaert (1995), and their M-steps.

A covariance is volume * D A D', with a diagonal shape A of determinant 1 and an orthogonal orientation D. The
letters of a name say whether volume, shape and orientation are Equal across components, Variable, or the
Identity. Given each component's size n_g and sample covariance S_g, an M-step minimises

    sum_g n_g (log det Sigma_g + trace(Sigma_g^-1 S_g)).

Most split in two: find the axes D_g, then fit volumes and shapes to the (G, d) table of variances along them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from distmmcem.arrays import Floats
from distmmcem.model.axes import common_axes, principal_axes, variances_along

Rule = Callable[[Floats, Floats], Floats]
"""(sizes, variances along the axes) -> fitted variances."""
MStep = Callable[[Floats, Floats, Floats], Floats]
"""(sizes, sample covariances, the previous covariances as a warm start) -> covariances."""

_TOLERANCE = 1e-13
_MOST_ROUNDS = 10_000


@dataclass(frozen=True)
class CovarianceModel:
    name: str
    maximise: MStep

    @property
    def diagonal(self) -> bool:
        return self.name.endswith("I") or len(self.name) == 1

    def n_parameters(self, n_components: int, n_columns: int) -> int:
        copies = {"I": 0, "E": 1, "V": n_components}
        sizes = (1, n_columns - 1, n_columns * (n_columns - 1) // 2)
        return sum(copies[letter] * size for letter, size in zip(self.name, sizes, strict=False))


# Volume and shape


def _pooled(sizes: Floats, values: Floats) -> Floats:
    """The size-weighted mean over components, repeated for each."""
    mean = (sizes / sizes.sum()) @ values.reshape(len(sizes), -1)
    return np.repeat(mean[None], len(sizes), axis=0).reshape(values.shape)


def _spheres(sizes: Floats, variances: Floats) -> Floats:
    return np.repeat(variances.mean(axis=1, keepdims=True), variances.shape[1], axis=1)


def _equal_spheres(sizes: Floats, variances: Floats) -> Floats:
    return _pooled(sizes, _spheres(sizes, variances))


def _unconstrained(sizes: Floats, variances: Floats) -> Floats:
    return variances


def _equal_volume(sizes: Floats, variances: Floats) -> Floats:
    volumes = np.exp(np.log(variances).mean(axis=1, keepdims=True))
    scaled: Floats = variances * (_pooled(sizes, volumes) / volumes)
    return scaled


def _equal_shape(sizes: Floats, variances: Floats) -> Floats:
    return _proportional(sizes, variances, np.reciprocal)


def _proportional(sizes: Floats, samples: Floats, invert: Callable[..., Any]) -> Floats:
    """Fit volume_g * shape to matrices, or to their diagonals, by maximising over each in turn.

    The problem is convex along geodesics, so the fixed point is the global maximum wherever one starts.
    """
    flat = samples.reshape(len(sizes), -1)
    shares = sizes / sizes.sum()
    volumes = np.ones(len(sizes))
    for _ in range(_MOST_ROUNDS):
        shape = ((shares / volumes) @ flat).reshape(samples.shape[1:])
        previous, volumes = volumes, flat @ invert(shape).ravel() / len(shape)
        # The shares-weighted mean of the ratios is 1, but for round-off in the inverse: that is the noise.
        ratios = volumes / previous
        if ratios.max() - ratios.min() < _TOLERANCE + 10 * abs(shares @ ratios - 1):
            break
    return np.outer(volumes, shape).reshape(samples.shape)


# Orientation


def _along_columns(rule: Rule) -> MStep:
    def maximise(sizes: Floats, samples: Floats, previous: Floats) -> Floats:
        return rule(sizes, np.diagonal(samples, axis1=1, axis2=2))[:, :, None] * np.eye(samples.shape[1])

    return maximise


def _along_own_axes(rule: Rule) -> MStep:
    def maximise(sizes: Floats, samples: Floats, previous: Floats) -> Floats:
        variances, axes = principal_axes(samples)
        return _compose(axes, rule(sizes, variances))

    return maximise


def _along_common_axes(rule: Rule) -> MStep:
    def maximise(sizes: Floats, samples: Floats, previous: Floats) -> Floats:
        # The maxima of the nested models are among the starts, so none of them can do better.
        nested = np.stack([_pooled(sizes, samples)[0], _vee(sizes, samples, previous)[0]])
        starts = [np.eye(samples.shape[1]), *principal_axes(nested)[1]]
        axes = common_axes(sizes, samples, previous, starts, equal_volume=True)
        if rule is not _equal_volume:
            axes = common_axes(sizes, samples, previous, [axes, *starts], equal_volume=False)
        return _compose(axes, rule(sizes, variances_along(axes, samples)))

    return maximise


def _compose(axes: Floats, variances: Floats) -> Floats:
    product = (axes * variances[:, None, :]) @ axes.mT
    return 0.5 * (product + product.mT)


# The models that need no axes


def _eee(sizes: Floats, samples: Floats, previous: Floats) -> Floats:
    return _pooled(sizes, samples)


def _vee(sizes: Floats, samples: Floats, previous: Floats) -> Floats:
    scales = _outer_scales(_pooled(sizes, samples)[:1])
    return _proportional(sizes, samples / scales, np.linalg.inv) * scales


def _evv(sizes: Floats, samples: Floats, previous: Floats) -> Floats:
    log_roots = np.log(np.diagonal(np.linalg.cholesky(samples), axis1=1, axis2=2))
    volumes = np.exp(2 * log_roots.mean(axis=1))
    scaled: Floats = samples * (_pooled(sizes, volumes) / volumes)[:, None, None]
    return scaled


def _vvv(sizes: Floats, samples: Floats, previous: Floats) -> Floats:
    return samples


def _outer_scales(covariances: Floats) -> Floats:
    scales = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    return scales[:, :, None] * scales[:, None, :]


MODELS = {
    name: CovarianceModel(name, maximise)
    for name, maximise in {
        "EII": _along_columns(_equal_spheres),
        "VII": _along_columns(_spheres),
        "EEI": _along_columns(_pooled),
        "VEI": _along_columns(_equal_shape),
        "EVI": _along_columns(_equal_volume),
        "VVI": _along_columns(_unconstrained),
        "EEE": _eee,
        "VEE": _vee,
        "EVE": _along_common_axes(_equal_volume),
        "VVE": _along_common_axes(_unconstrained),
        "EEV": _along_own_axes(_pooled),
        "VEV": _along_own_axes(_equal_shape),
        "EVV": _evv,
        "VVV": _vvv,
        "E": _eee,
        "V": _vvv,
    }.items()
}
ALIASES = {"full": "VVV", "tied": "EEE", "diag": "VVI", "spherical": "VII"}
"""scikit-learn's names."""


def find_model(name: object, n_columns: int) -> CovarianceModel:
    if not isinstance(name, str) or ALIASES.get(name, name) not in MODELS:
        raise ValueError(f"Unknown covariance_type {name!r}. Choose one of {', '.join([*MODELS, *ALIASES])}.")
    if len(name) == 1 and n_columns > 1:
        raise ValueError(
            f"covariance_type {name!r} is for one column, and the data has {n_columns}. "
            f"Use {name * 3!r} or another three-letter model."
        )
    return MODELS[ALIASES.get(name, name)]
