"""Checks of parameters that come from a user or from a file."""

from dataclasses import replace

import numpy as np

from distmmcem.common.arrays import Floats, Source
from distmmcem.model.dense import all_exceed
from distmmcem.model.parameters import Parameters


def checked_array(name: str, value: Source, shape: tuple[int, ...]) -> Floats:
    try:
        array: Floats = np.ma.array(value, np.float64, copy=True, order="C").filled(np.nan)
    except (TypeError, ValueError):
        raise ValueError(f"{name} must be an array of numbers with shape {shape}.") from None
    if array.shape != shape:
        raise ValueError(f"{name} has shape {array.shape}, but these components and columns need shape {shape}.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} holds NaN or an infinite value. Give finite numbers.")
    return np.asarray(array)


def checked_weights(name: str, value: Source, n_components: int) -> Floats:
    weights = checked_array(name, value, (n_components,))
    if not (weights.min() > 0 and abs(weights.sum() - 1) < 1e-6):
        raise ValueError(f"{name} must be positive and sum to 1, but it is {weights}. Divide by the sum.")
    return weights


def checked_covariances(name: str, value: Source, n_components: int, n_columns: int, constants: bool = False) -> Floats:
    """With `constants`, a column may have only zeros, as a constant one has in `covariances_`."""
    covariances = checked_array(name, value, (n_components, n_columns, n_columns))
    flat = ~covariances.any(axis=(0, 1))
    stand_in = np.diag(flat * float(constants and not flat.all()))
    return np.stack(
        [checked_covariance(f"{name}[{g}]", each + stand_in) - stand_in for g, each in enumerate(covariances)]
    )


def checked_covariance(name: str, covariance: Floats) -> Floats:
    scales = np.sqrt(np.abs(np.diag(covariance)))
    if (np.abs(covariance - covariance.T) > 1e-6 * np.outer(scales, scales)).any():
        raise ValueError(f"{name} is not symmetric. Give a covariance matrix.")
    if not all_exceed(covariance[None], 1e-14 * scales[None] ** 2):
        raise ValueError(f"{name} is not positive definite. Check it, or add a little to its diagonal.")
    symmetric: Floats = 0.5 * (covariance + covariance.T)
    return symmetric


def checked_gaussians(parameters: Parameters, size: int, n_columns: int) -> Parameters:
    """Of a file: their means and covariances, and any factors."""
    q = n_columns
    if (factors := parameters.factors) is not None:
        q = len(factors.basis)
        shapes = (n_columns,), (n_columns, q), (n_columns,), (n_columns,), (q, q)
        for (name, values), shape in zip(vars(factors).items(), shapes, strict=False):
            checked_array(name, values, shape)
        if factors.blur is not None:
            checked_array("blur", factors.blur, (n_columns,))
        if min(factors.noise.min(), factors.residuals.min(), factors.freedom - 2) <= 0:
            raise ValueError("a noise variance is not positive")
    checked_array("means", parameters.means, (size, q))
    return replace(parameters, covariances=checked_covariances("covariances", parameters.covariances, size, q))


def with_nulls(values: np.ndarray) -> list[object]:
    """For JSON, which has only finite numbers."""
    return list(np.where(np.isfinite(values), values.astype(object), np.array(None)).tolist())
