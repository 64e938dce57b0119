"""Models of the holes themselves (Sportisse and others, "Model-based clustering with missing not at random data").

Cell j of a row of component g is missing with probability rates[g, j], independently of all else.
"""

from dataclasses import replace

import numpy as np
from scipy.special import xlogy

from distmmcem.arrays import Floats
from distmmcem.model.criteria import Score

KINDS = ("ignorable", "mnarz", "mnarzj")
LEAST_RATE = 1e-12
"""What a rate of 0 or 1 leaves for the impossible, so that a new row with such a hole still has a posterior."""


def count_rates(kind: str, n_components: int, n_columns: int) -> int:
    return n_components * {"ignorable": 0, "mnarz": 1, "mnarzj": n_columns}[kind]


def fit_rates(kind: str, sizes: Floats, missing: Floats) -> Floats:
    """The M-step: each component's share of missing cells, by column or, for "mnarz", over all columns."""
    rates: Floats = np.minimum(missing / sizes[:, None], 1.0)
    return rates if kind == "mnarzj" else rates.mean(axis=1, keepdims=True).repeat(rates.shape[1], axis=1)


def log_chances(rates: Floats) -> Floats:
    """(K, 2, d): of being missing, and of being observed."""
    chances: Floats = np.log(np.maximum(np.stack([rates, 1 - rates], axis=1), LEAST_RATE))
    return chances


def with_blind_holes(score: Score, weights: Floats, n_rows: float, n_observed: Floats) -> tuple[Score, int]:
    """An ignorable fit's score once the holes count as data too, and the number of parameters that this adds.

    The holes ignore the components. They have one rate, or one for each column, whichever has the lower BIC:
    against the wrong one, "mnarz" or "mnarzj" would win for a reason that has nothing to do with clusters.
    """
    n_empty = max(n_rows - score.n_rows, 0.0)
    everyone = replace(score, n_rows=n_rows, doubt=score.doubt - n_empty * float(np.log(weights.max())))
    choices = []
    for shares in (np.array([n_observed.mean() / n_rows]), n_observed / n_rows):
        rates = np.clip([shares, 1 - shares], 0, 1)
        log_mask = n_rows * len(n_observed) / len(shares) * float(xlogy(rates, rates).sum())
        choices.append((replace(everyone, log_likelihood=score.log_likelihood + log_mask), len(shares)))
    return min(choices, key=lambda choice: choice[0].bic(choice[1]))
