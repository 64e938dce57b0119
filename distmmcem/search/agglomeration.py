"""Model-based agglomeration: join, again and again, the two groups whose union costs the least likelihood.

The criterion is Fraley's (1998) for unconstrained covariances, on the scaled principal components that Scrucca
and Raftery (2015) recommend. With W a group's scatter and n its size, it is the sum over groups of

    n log(det(W / n) + (trace(W) + ridge) / n).
"""

import math

import numpy as np

from distmmcem.common.arrays import Floats, Integers
from distmmcem.common.compiled import kernel, step
from distmmcem.model.dense import factor

_MOST_PRINCIPAL_AXES = 30


def agglomerate(points: Floats) -> Integers:
    """(n - 1, 2): the joins in order. The second group goes into the first; a group is named by its first row."""
    centred = points - points.mean(axis=0)
    spreads = centred.std(axis=0, ddof=1) if len(points) > 1 else np.ones(1)
    left, strengths, _ = np.linalg.svd(centred / np.where(spreads > 0, spreads, 1), full_matrices=False)
    means = np.ascontiguousarray((left * np.sqrt(strengths))[:, :_MOST_PRINCIPAL_AXES])
    n_rows, n_columns = means.shape
    joins = np.empty((n_rows - 1, 2), np.int64)
    ridge = max(float((means**2).mean()), 1e-300)
    groups = np.ones(n_rows), means, np.zeros((n_rows, n_columns, n_columns)), np.full(n_rows, math.log(ridge))
    scratch = np.empty((n_columns, n_columns))
    _join_all(groups, ridge, np.empty((n_rows, n_rows)), np.zeros(n_rows, np.int64), scratch, joins)
    return joins


def cut(joins: Integers, n_groups: int) -> Integers:
    """The labels when `n_groups` are left."""
    labels = np.arange(len(joins) + 1)
    for kept, gone in joins[: len(labels) - n_groups][::-1].tolist():
        labels[gone] = labels[kept]
    return np.unique(labels, return_inverse=True)[1]


Groups = tuple[Floats, Floats, Floats, Floats]
"""Sizes (0 once absorbed), means, scatters, and each group's term of the criterion."""


@kernel
def _join_all(groups: Groups, ridge: float, costs: Floats, partner: Integers, scratch: Floats, joins: Integers) -> None:
    """costs[b, a], for a < b, is what joining them adds; partner[b] is the a for which it is least."""
    sizes, means, scatters, terms = groups
    kept = gone = -1
    for join in range(len(joins)):
        best, least = 0, math.inf
        for b in range(1, len(sizes)):
            if sizes[b] == 0:
                continue
            fresh = join == 0 or b == kept
            for a in range(0 if fresh else kept, b if fresh else min(b, kept + 1)):
                costs[b, a] = _union(groups, a, b, ridge, scratch) - terms[a] - terms[b] if sizes[a] else math.inf
            if 0 <= gone < b:
                costs[b, gone] = math.inf
            if fresh or partner[b] == kept or partner[b] == gone:
                partner[b] = 0
                for a in range(b):
                    if _lower(costs[b, a], costs[b, partner[b]]):
                        partner[b] = a
            elif kept < b and _lower(costs[b, kept], costs[b, partner[b]]):
                partner[b] = kept
            if _lower(costs[b, partner[b]], least):
                best, least = b, costs[b, partner[b]]

        kept, gone = partner[best], best
        joins[join, 0], joins[join, 1] = kept, gone
        terms[kept] = _union(groups, kept, gone, ridge, scratch)
        _scatter_of_union(groups, kept, gone, scatters[kept])
        sizes[kept] += sizes[gone]
        for j in range(means.shape[1]):
            means[kept, j] += (means[gone, j] - means[kept, j]) * sizes[gone] / sizes[kept]
        sizes[gone] = 0.0


@step
def _lower(cost: float, other: float) -> bool:
    """Rounded data has many ties, which round-off must not decide."""
    return cost < other - 1e-9


@step
def _union(groups: Groups, a: int, b: int, ridge: float, scratch: Floats) -> float:
    """The criterion's term for the union of two groups."""
    sizes, means, scatters, _ = groups
    size, n_columns = sizes[a] + sizes[b], len(scratch)
    trace = 0.0
    for j in range(n_columns):
        trace += scatters[a, j, j] + scatters[b, j, j] + sizes[a] * sizes[b] / size * (means[a, j] - means[b, j]) ** 2
    total = (trace + ridge) / size
    # The determinant is 0 for small groups, and never more than that of a sphere with the same trace.
    if size > n_columns and (trace / size / n_columns) ** n_columns > 1e-12 * total:
        _scatter_of_union(groups, a, b, scratch)
        total += math.exp(factor(scratch) - n_columns * math.log(size))
    return float(size * math.log(total))


@step
def _scatter_of_union(groups: Groups, a: int, b: int, out: Floats) -> None:
    sizes, means, scatters, _ = groups
    pull = sizes[a] * sizes[b] / (sizes[a] + sizes[b])
    for j in range(len(out)):
        for k in range(j + 1):
            between = pull * (means[a, j] - means[b, j]) * (means[a, k] - means[b, k])
            out[j, k] = scatters[a, j, k] + scatters[b, j, k] + between
