"""Drawing complete rows from a mixture."""

import numpy as np

from distmmcem.common.arrays import Floats, Integers
from distmmcem.model.encoding import Encoding
from distmmcem.model.marks import Codes
from distmmcem.model.parameters import Parameters
from distmmcem.model.terms.categorical import TABLE
from distmmcem.model.terms.robust import TAILS


def sample_rows(
    parameters: Parameters, n_rows: int, generator: np.random.Generator, box: Floats | None = None
) -> tuple[Floats, Integers]:
    """Independent rows (n, d), in no particular order, and the component of each (n,), -1 for one uniform in `box`."""
    weights = parameters.proportions
    labels = generator.choice(len(weights), n_rows, p=weights / weights.sum())
    rows = generator.standard_normal((n_rows, parameters.means.shape[1]))
    widths = np.ones((n_rows, 1))
    if (tails := parameters.tables.get(TAILS)) is not None:
        widths = 1 / np.sqrt(tails[labels] * generator.chisquare(1 / tails[labels]))
    for g, factor in enumerate(np.linalg.cholesky(parameters.covariances)):
        members = labels == g
        rows[members] = parameters.means[g] + widths[members] * rows[members] @ factor.T
    if (factors := parameters.factors) is not None:
        shape, freedom = (n_rows, len(factors.noise)), factors.freedom
        noise = generator.standard_t(freedom, shape) if freedom < np.inf else widths * generator.standard_normal(shape)
        rows = factors.columns(rows) + np.sqrt(factors.residuals) * noise
    if box is not None:
        members, (lowest, highest) = labels == len(weights) - 1, box
        rows[members], labels[members] = generator.uniform(lowest, highest, rows[members].shape), -1
    return rows, labels


def sample_levels(
    parameters: Parameters, encoding: Encoding, labels: Integers, generator: np.random.Generator
) -> Codes:
    """(n, c), for rows of these components."""
    cumulative = [parameters.tables[TABLE][:, own].cumsum(axis=1) for own in encoding.level_slices.values()]
    places = [(each[labels, :-1] < generator.random((len(labels), 1))).sum(axis=1) for each in cumulative]
    return np.column_stack(places).astype(np.uint8)
