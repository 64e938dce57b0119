"""Split and merge: new starts next to a fit, with one component more or one fewer.

`scale` takes the columns' units out.
"""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import entr

from distmmcem.common.arrays import Floats, Integers
from distmmcem.model.dense import invert_all
from distmmcem.model.parameters import Parameters
from distmmcem.model.terms.categorical import TABLE
from distmmcem.model.terms.robust import TAILS

_MOST_PAIRS = 45
_LEAST_NOISE = 0.01  # EM would be slow to revive noise that the old fit had no use for


def split(parameters: Parameters, g: int, scale: Floats, axis: int = 0, shift: float = 0.8) -> Parameters:
    """Two halves of component g, side by side along its longest axis or, by `axis`, a shorter one."""
    if not len(scale):
        return peel(parameters, g)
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


def add(parameters: Parameters, mean: Floats, weight: float, tables: Mapping[str, Floats] | None = None) -> Parameters:
    """One more component, at `mean`, with the average covariance."""
    new = Parameters(np.array([weight]), mean[None], parameters.average_covariance[None], tables or {})
    return replaced(parameters, [], new)


def add_narrow(one: Parameters, mean: Floats, weight: float, peak: tuple[int, float] | None = None) -> Parameters:
    """Beside the `one` component, another with half its covariance; or with a `peak`'s column and variance there."""
    covariances = one.covariances / (2 if peak is None else 1)
    if peak is not None:
        j, variance = peak
        covariances[0, j], covariances[0, :, j], covariances[0, j, j] = 0, 0, variance
    return replaced(one, [], Parameters(np.full(1, weight), mean[None], covariances))


def without_columns() -> Parameters:
    """One component, for a table that has only categories."""
    return Parameters(np.ones(1), np.empty((1, 0)), np.empty((1, 0, 0)))


def together(parts: Sequence[Parameters]) -> Parameters:
    """The components of all, with the weights that they have."""
    arrays = zip(*((part.weights, part.means, part.covariances) for part in parts), strict=True)
    weights, means, covariances = map(np.concatenate, arrays)
    return Parameters(
        weights,
        means,
        covariances,
        {name: np.vstack([part.tables[name] for part in parts]) for name in parts[0].tables},
    )


def of_gaussians(parameters: Parameters) -> Parameters:
    """With their levels and tails, which are as much theirs as their means, and without what other terms have."""
    tables = {
        name: table[: len(parameters.means)] for name, table in parameters.tables.items() if name in (TABLE, TAILS)
    }
    return Parameters(parameters.weights, parameters.means, parameters.covariances, tables)


def cheapest_pairs(parameters: Parameters, count: int) -> tuple[Integers, Parameters]:
    """By the bound of Runnalls (2007): (count, 2) components, and a component for each union."""
    weights, means, covariances = parameters.weights, parameters.means, parameters.covariances
    tables = of_gaussians(parameters).tables
    g, h = np.triu_indices(len(weights), 1)
    if len(g) > _MOST_PAIRS:
        gaps = ((means[g] - means[h]) ** 2 / parameters.average_covariance.diagonal()).sum(axis=1)
        gaps += sum(2 * ((table[g] - table[h]) ** 2).sum(axis=1) for table in tables.values())
        nearest = np.argsort(gaps, kind="stable")[:_MOST_PAIRS]
        g, h = g[nearest], h[nearest]
    totals, gaps = weights[g] + weights[h], means[h] - means[g]
    share = (weights[h] / totals)[:, None, None]
    joined = (1 - share) * covariances[g] + share * (covariances[h] + (1 - share) * gaps[:, :, None] * gaps[:, None])
    joined *= 1 + 1e-9 * np.eye(means.shape[1])  # stays invertible however far apart the two are
    levels = {name: table[g] + share[:, 0] * (table[h] - table[g]) for name, table in tables.items()}
    unions = Parameters(totals, means[g] + share[:, 0] * gaps, joined, levels)

    own = _entropies(of_gaussians(parameters))
    losses = _entropies(unions) - own[g] - own[h]
    cheapest = np.argsort(losses.round(9), kind="stable")[:count]
    return np.column_stack([g, h])[cheapest], unions.reordered(cheapest)


def _entropies(parameters: Parameters) -> Floats:
    """Twice each component's, up to a constant, times its weight."""
    of_levels = sum(entr(table).sum(axis=1) for name, table in parameters.tables.items() if name == TABLE)
    return np.asarray(parameters.weights * (invert_all(parameters.covariances)[1] + 2 * of_levels))


def replaced(parameters: Parameters, gone: list[int], new: Parameters) -> Parameters:
    """In tables that they lack, the `new` components have the average of those that are `gone`, or else of all."""
    size = len(parameters.means)
    kept, parents = [g for g in range(size) if g not in gone], gone or slice(size)
    tables = {}
    for name, table in parameters.tables.items():
        inherited = np.average(table[parents], axis=0, weights=parameters.proportions[parents])
        own = new.tables.get(name, np.tile(inherited, (len(new.weights), 1)))
        tables[name] = np.vstack([table[kept], own, table[size:]])
    weights, extra = (
        np.append(parameters.weights[kept], new.weights),
        parameters.proportions[size:].clip(_LEAST_NOISE, 0.5),
    )
    return Parameters(
        np.append(weights / weights.sum() * (1 - extra.sum()), extra),
        np.concatenate([parameters.means[kept], new.means]),
        np.concatenate([parameters.covariances[kept], new.covariances]),
        tables,
        parameters.factors,
    )
