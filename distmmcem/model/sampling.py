"""Drawing complete rows from a mixture."""

import numpy as np

from distmmcem.arrays import Floats, Integers
from distmmcem.model.values import Parameters


def sample_rows(parameters: Parameters, n_rows: int, generator: np.random.Generator) -> tuple[Floats, Integers]:
    """Independent rows (n, d), in no particular order, and the component of each (n,)."""
    labels = generator.choice(len(parameters.weights), n_rows, p=parameters.weights / parameters.weights.sum())
    rows = generator.standard_normal((n_rows, parameters.means.shape[1]))
    for g, factor in enumerate(np.linalg.cholesky(parameters.covariances)):
        members = labels == g
        rows[members] = parameters.means[g] + rows[members] @ factor.T
    return rows, labels
