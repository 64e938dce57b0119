"""Split and merge: new starts next to a fit, with one component more or one fewer.

`scale` takes the columns' units out.
"""

import numpy as np

from distmmcem.common.arrays import Floats, Integers
from distmmcem.model.dense import invert_all
from distmmcem.model.parameters import Parameters

_MOST_PAIRS = 45
_LEAST_NOISE = 0.01  # EM would be slow to revive noise that the old fit had no use for


def split(parameters: Parameters, g: int, scale: Floats, axis: int = 0, shift: float = 0.8) -> Parameters:
    """Two halves of component g, side by side along its longest axis or, by `axis`, a shorter one."""
    direction = np.linalg.eigh(parameters.covariances[g] / np.outer(scale, scale))[1][:, -1 - axis % len(scale)]
    direction = direction * np.copysign(1, direction @ np.sqrt(np.arange(2, len(scale) + 2))) / scale
    return split_along(parameters, g, direction, shift)


def split_along(parameters: Parameters, g: int, direction: Floats, shift: float = 0.8) -> Parameters:
    """Into the halves with a low and a high `direction` @ x."""
    # `shift` standard deviations, measured through the factor: what is left is positive definite despite round-off.
    factor = np.linalg.cholesky(parameters.covariances[g])
    offset = shift * factor @ (whitened := factor.T @ direction) / np.linalg.norm(whitened)
    narrower = parameters.covariances[g] - np.outer(offset, offset)
    halves = Parameters(
        np.full(2, parameters.weights[g] / 2), parameters.means[g] + np.outer([-1, 1], offset), np.stack([narrower] * 2)
    )
    return replaced(parameters, [g], halves)


def peel(parameters: Parameters, g: int) -> Parameters:
    """Component g as a narrow core and a wide halo, for heavy tails."""
    covariances = np.multiply.outer([0.4, 2.4], parameters.covariances[g])
    layers = Parameters(parameters.weights[g] * np.array([0.7, 0.3]), parameters.means[[g, g]], covariances)
    return replaced(parameters, [g], layers)


def add(parameters: Parameters, mean: Floats, weight: float) -> Parameters:
    """One more component, at `mean`, with the average covariance."""
    return replaced(parameters, [], Parameters(np.array([weight]), mean[None], parameters.average_covariance[None]))


def pooled(first: Parameters, second: Parameters) -> Parameters:
    """The components of both, at half their weights."""
    return replaced(first, [], Parameters(second.weights, second.means, second.covariances))


def merges(parameters: Parameters, count: int) -> list[Parameters]:
    """The `count` joins of two components that lose the least."""
    pairs, unions = cheapest_pairs(parameters, count)
    return [replaced(parameters, pair, unions.reordered(np.array([k]))) for k, pair in enumerate(pairs.tolist())]


def cheapest_pairs(parameters: Parameters, count: int) -> tuple[Integers, Parameters]:
    """By the bound of Runnalls (2007): (count, 2) components, and a component for each union."""
    weights, means, covariances = parameters.weights, parameters.means, parameters.covariances
    g, h = np.triu_indices(len(weights), 1)
    if len(g) > _MOST_PAIRS:
        gaps = ((means[g] - means[h]) ** 2 / parameters.average_covariance.diagonal()).sum(axis=1)
        nearest = np.argsort(gaps, kind="stable")[:_MOST_PAIRS]
        g, h = g[nearest], h[nearest]
    totals, gaps = weights[g] + weights[h], means[h] - means[g]
    share = (weights[h] / totals)[:, None, None]
    joined = (1 - share) * covariances[g] + share * (covariances[h] + (1 - share) * gaps[:, :, None] * gaps[:, None])
    joined *= 1 + 1e-9 * np.eye(means.shape[1])  # stays invertible however far apart the two are
    unions = Parameters(totals, means[g] + share[:, 0] * gaps, joined)

    own = weights * invert_all(covariances)[1]
    losses = totals * invert_all(joined)[1] - own[g] - own[h]
    cheapest = np.argsort(losses.round(9), kind="stable")[:count]
    return np.column_stack([g, h])[cheapest], unions.reordered(cheapest)


def replaced(parameters: Parameters, gone: list[int], new: Parameters) -> Parameters:
    """In the terms' tables, the `new` components have the average of those that are `gone`, or else of all."""
    size = len(parameters.means)
    kept, parents = [g for g in range(size) if g not in gone], gone or slice(size)
    tables = {}
    for name, table in parameters.tables.items():
        inherited = np.average(table[parents], axis=0, weights=parameters.proportions[parents])
        tables[name] = np.vstack([table[kept], np.tile(inherited, (len(new.weights), 1)), table[size:]])
    weights, extra = (
        np.append(parameters.weights[kept], new.weights),
        parameters.proportions[size:].clip(_LEAST_NOISE, 0.5),
    )
    return Parameters(
        np.append(weights / weights.sum() * (1 - extra.sum()), extra),
        np.concatenate([parameters.means[kept], new.means]),
        np.concatenate([parameters.covariances[kept], new.covariances]),
        tables,
    )
