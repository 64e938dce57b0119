"""What the holes of a table say by themselves. `both` is (d, d): the weight of the rows that lack two columns."""

import math
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.special import xlogy

from distmmcem.common.arrays import Floats
from distmmcem.model.criteria import Score


def hole_groups(both: Floats) -> tuple[int, ...]:
    """For each column, the first that has holes in just the same rows; itself if it has none."""
    own = both.diagonal()
    same = (both >= (1 - 1e-12) * np.maximum.outer(own, own)) & (both > 0) | np.eye(len(own), dtype=bool)
    return tuple(same.argmax(axis=1).tolist())


def with_ignorable_holes(score: Score, weights: Floats, n_rows: float, both: Floats) -> tuple[Score, int]:
    """An ignorable fit's score once the holes count as data too, and the number of parameters that this adds.

    The holes ignore the components. They have one rate, or one for each column and a forest of dependences (Chow and
    Liu, 1968), whichever has the lower BIC. Against a poorer model, "mnarz" or "mnarzj" would win for a reason that
    has nothing to do with clusters.
    """
    n_empty = max(n_rows - score.n_rows, 0.0)
    hard_entropy = score.hard_entropy - n_empty * float(np.log(weights.max()))
    distinct = sorted(set(hole_groups(both)))
    shares = both[np.ix_(distinct, distinct)] / n_rows
    rates = shares.diagonal()
    links = n_rows * _mutual_information(shares)
    forest = -minimum_spanning_tree(-np.triu(np.where(2 * links > math.log(n_rows), links, 0), 1)).data
    choices = [
        (-n_rows * len(rates) * float(_entropy(rates.mean(keepdims=True)).sum()), 1),
        (-n_rows * float(_entropy(rates).sum()) + float(forest.sum()), len(rates) + len(forest)),
    ]
    log_mask, count = min(choices, key=lambda choice: choice[1] * math.log(n_rows) - 2 * choice[0])
    everyone = replace(score, n_rows=n_rows, hard_entropy=hard_entropy)
    return replace(everyone, log_likelihood=score.log_likelihood + log_mask), count


def _entropy(rates: Floats) -> Floats:
    chances = np.clip([rates, 1 - rates], 0, 1)
    entropy: Floats = -xlogy(chances, chances).sum(axis=0)
    return entropy


def _mutual_information(shares: Floats) -> Floats:
    rates = shares.diagonal()
    cells = np.clip([shares, rates[:, None] - shares, rates - shares, 1 - rates[:, None] - rates + shares], 0, 1)
    information: Floats = _entropy(rates)[:, None] + _entropy(rates) + xlogy(cells, cells).sum(axis=0)
    return information
