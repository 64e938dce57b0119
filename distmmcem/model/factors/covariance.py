"""The 14 covariance models, on factors.

Free loadings undo any linear map of the factors. So a model need hold only in some basis, which is a parameter, and
eight models are left. EEE, VEE, EVV and VVV hold in every basis if they hold in one.
"""

import numpy as np

from distmmcem.common.arrays import Floats
from distmmcem.model.covariance import MODELS, CovarianceModel
from distmmcem.model.dense import invert_all
from distmmcem.model.floor import invertible

_TWINS = {"EII": "EEE", "EEI": "EEE", "VII": "VEE", "VEI": "VEE", "EVI": "EVE", "VVI": "VVE", "E": "EEE", "V": "VVV"}
_IN_A_BASIS = {"EVE": "EVI", "VVE": "VVI", "EEV": "EEV", "VEV": "VEV"}
_MOST_ROUNDS, _LEAST_GAIN = 8, 1e-4  # in twice the log-likelihood of a row
_DAMPING = 0.02  # of Newton's step. Components that are alike leave a rotation undetermined


def general_twin(model: CovarianceModel) -> CovarianceModel:
    """The same set of mixtures, under the name that depends on no rotation."""
    return MODELS[_TWINS.get(model.name, model.name)]


def n_free(model: CovarianceModel, n_components: int, n_factors: int) -> int:
    """The covariances' parameters and the basis's, less those that the loadings undo. It may be negative.

    With few components, a basis can be found for any covariances of the right volumes.
    """
    q, enclosing = n_factors, MODELS[model.name[0] + "VV"]
    undone = {
        "EVE": q * (q + 1) // 2,
        "VVE": q * (q + 1) // 2,
        "EEV": q * (q - 1) // 2 + 1,
        "VEV": q * (q - 1) // 2 + 1,
    }
    own = model.n_parameters(n_components, q) - undone.get(model.name, q**2)
    return min(own, enclosing.n_parameters(n_components, q) - q**2)


def fit_covariances(
    model: CovarianceModel, weights: Floats, samples: Floats, previous: Floats, basis: Floats
) -> tuple[Floats, Floats]:
    """The covariances and the basis. It goes uphill from the `previous` ones, by turns in each."""
    if model.name not in _IN_A_BASIS:
        return invertible(model.maximise(weights, samples, previous, False)), basis
    inner = MODELS[_IN_A_BASIS[model.name]]
    for _ in range(_MOST_ROUNDS):
        own = basis @ samples @ basis.T
        fitted = invertible(inner.maximise(weights, own, basis @ previous @ basis.T, False))
        change, gain = _better_basis(weights, own, invert_all(fitted)[0])
        basis = change @ basis
        if gain < _LEAST_GAIN:
            break
    back = np.linalg.inv(basis)
    covariances = back @ fitted @ back.T
    return 0.5 * (covariances + covariances.mT), basis


def _better_basis(weights: Floats, samples: Floats, precisions: Floats) -> tuple[Floats, float]:
    """A map T that lowers sum_g w_g trace(K_g T S_g T') - 2 log det T, and by how much.

    It is Newton's step from the identity, with the curvature that diagonal matrices would give (Pham, 2001).
    """
    identity, weighted = np.eye(samples.shape[1]), weights[:, None, None] * precisions
    slope = (weighted @ samples).sum(axis=0) - identity
    curvature = (1 + _DAMPING) * weighted.diagonal(0, 1, 2).T @ samples.diagonal(0, 1, 2)
    step = (slope.T - curvature.T * slope) / np.maximum(curvature * curvature.T - 1, _DAMPING)
    level = float(np.vdot(weighted, samples))
    for length in 0.5 ** np.arange(8):
        change = identity + length * step
        gain = level - float(np.vdot(weighted, change @ samples @ change.T) - 2 * np.linalg.slogdet(change)[1])
        if gain > 0:
            return change, gain
    return identity, 0.0
