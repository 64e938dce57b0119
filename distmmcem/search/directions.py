"""The few leading directions of a wide table, in which its groups are sought.

In all its columns a start decides everything, since EM can hardly move a row out of a component that has been fitted to
it, and each step is dear. These are the scores of probabilistic PCA (Tipping and Bishop, 1999), which allow for holes.
"""

import numpy as np

from distmmcem.common.arrays import Floats
from distmmcem.model.partition import Standardised

_MOST = 32  # directions. Too few hide the groups, while too many only blur them
_ROUNDS = 4
_BAD_CELL = 3.0  # standard deviations of the residuals


def is_wide(n_columns: int) -> bool:
    return n_columns > _MOST


def leading_scores(rows: Standardised, least: int) -> Floats:
    """(n, q): for the directions that stand out of the noise, and at `least` so many.

    Columns count by their ranges, so that one that is nearly always 0 is not blown up. A cell far from what its row's
    other cells say is taken for a hole.
    """
    (n_rows, n_columns), seen = rows.values.shape, rows.observed > 0
    ranges = np.diff(np.quantile(rows.values, [0.001, 0.999], axis=0), axis=0)[0]
    values = np.clip(rows.values / np.maximum(ranges, np.median(ranges) or 1.0), -1, 1)
    filled, kept, shares = values, seen, rows.weights / rows.weights.sum()
    for _ in range(_ROUNDS):
        centre = shares @ filled
        variances, axes = np.linalg.eigh(((filled - centre).T * shares) @ (filled - centre))
        variances, axes = variances[::-1], axes[:, ::-1]
        edge = np.median(variances[: n_rows - 1]) * (1 + np.sqrt(n_columns / n_rows)) ** 2  # Marchenko and Pastur's
        count = min(max(int(np.count_nonzero(variances > 2 * edge)), least), _MOST, n_columns // 2, n_rows - 1)
        noise = max(variances[count:].mean() / kept.mean(), 1e-6 * variances[0])
        loadings = axes[:, :count] * np.sqrt(variances[:count])
        products = (loadings[:, :, None] * loadings[:, None]).reshape(n_columns, -1)
        precisions = (kept @ products).reshape(n_rows, count, count) + noise * np.eye(count)
        scores = np.linalg.solve(precisions, (((values - centre) * kept) @ loadings)[..., None])[..., 0]
        fitted = centre + scores @ loadings.T
        errors = (values - fitted) * seen
        kept = seen & (errors**2 * seen.sum(axis=0) <= _BAD_CELL**2 * np.square(errors).sum(axis=0))
        filled = np.where(kept, values, fitted)
    return np.asarray(scores * np.sqrt(variances[:count]))
