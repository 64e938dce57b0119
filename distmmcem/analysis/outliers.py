"""How unusual a row is, and each of its cells, whatever its holes. Censored cells count as holes."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from distmmcem.common.arrays import Cells, Flags, Floats
from distmmcem.kernels.factors.evidence import AnyMixture, FactorMixture
from distmmcem.kernels.factors.outputs import distances_on_factors
from distmmcem.kernels.leave_one_out import Distances, distances_of
from distmmcem.kernels.workspace import Mixture
from distmmcem.model.marks import NO_LEVEL, Marks
from distmmcem.model.student import log_constants


def outlier_pvalues(mixture: AnyMixture, cells: Cells, marks: Marks) -> Floats:
    """Each component's tail probability of the row's distance, averaged by the posterior. 1 if no number is observed.

    With t noise in the cells, their residuals' normal scores take their place in the distance.
    """
    cells, pvalues, freedom = _exact(cells, marks), np.ones(len(cells)), _latent(mixture).freedom[:, :1]
    of_cells = mixture.factors.freedom if isinstance(mixture, FactorMixture) else np.inf
    for found in distances(mixture, cells, by_cell=of_cells < np.inf):
        seen, squared = ~np.isnan(cells[found.rows].T), found.squared
        counts = np.maximum(seen.sum(axis=0), 1)
        if isinstance(mixture, FactorMixture) and of_cells < np.inf:
            scores = special.ndtri(special.stdtr(of_cells, -np.abs(found.errors) / np.sqrt(found.variances)))
            of_noise = mixture.factors.residuals[:, None] / found.variances
            squared = found.of_factors + np.where(seen, of_noise * scores**2, 0).sum(axis=1)
        squared = squared.clip(0)
        tails = special.fdtrc(counts, freedom, squared / counts) if len(freedom) else special.chdtrc(counts, squared)
        joint = _log_priors(mixture, marks, found, seen)
        joint += _log_density(found.log_determinants, found.squared, counts, freedom)
        pvalues[found.rows] = np.where(seen.any(axis=0), (special.softmax(joint, axis=0) * tails).sum(axis=0), 1)
    return pvalues.clip(0, 1)


def residuals(mixture: AnyMixture, cells: Cells, marks: Marks) -> Floats:
    """(n, d): each observed cell less its mean given the rest of its row, over its standard deviation."""
    cells, freedom = _exact(cells, marks), _latent(mixture).freedom[:, :1, None]
    result, of_cells = np.empty(cells.shape), mixture.factors.freedom if isinstance(mixture, FactorMixture) else np.inf
    for found in distances(mixture, cells, by_cell=True):
        seen, errors, variances = ~np.isnan(cells[found.rows].T), found.errors, found.variances
        counts, own = (seen.sum(axis=0) - 1).clip(0), errors**2 / variances
        if of_cells < np.inf:  # the cell's share of the bound is about its own t density
            own = (of_cells + 1) * np.log1p(own / of_cells)
        squared = found.squared[:, None] - own
        log_determinants = found.log_determinants[:, None] - np.log(variances)
        squared = squared.clip(0) if len(freedom) else squared
        joint = _log_density(log_determinants, squared, counts, freedom)
        shares = special.softmax(joint + _log_priors(mixture, marks, found, seen)[:, None], axis=0)
        if len(freedom):
            variances = variances * (freedom + squared) / (freedom + counts - 2)
        elif of_cells < np.inf:
            variances = variances * of_cells / (of_cells - 2)
        mean = (shares * errors).sum(axis=0)
        spread = np.sqrt((shares * (variances + (errors - mean) ** 2)).sum(axis=0))
        result[found.rows] = np.where(seen, mean / spread, np.nan).T
    return result


def _exact(cells: Cells, marks: Marks) -> Cells:
    return cells if marks.sides is None else np.where(marks.censored, np.nan, cells)


def _latent(mixture: AnyMixture) -> Mixture:
    return mixture.latent if isinstance(mixture, FactorMixture) else mixture


def distances(mixture: AnyMixture, cells: Cells, by_cell: bool) -> Iterator[Distances]:
    if isinstance(mixture, FactorMixture):
        return distances_on_factors(cells, mixture, by_cell)
    return distances_of(cells, mixture, by_cell)


def _log_priors(mixture: AnyMixture, marks: Marks, found: Distances, seen: Flags) -> Floats:
    """(G, R): from the weights and the rows' levels and holes. A uniform component has no part in these tests."""
    latent, size = _latent(mixture), len(found.squared)
    total = np.repeat(latent.log_weights[:size, None], len(found.rows), axis=1)
    if latent.models_holes:
        terms, seen = latent.cell_terms[:size], seen | np.transpose(marks[found.rows].censored)
        total += terms[:, 0] @ ~seen + terms[:, 1] @ seen
    for start, codes in zip(
        latent.level_starts[:-1], () if marks.codes is None else marks.codes[found.rows].T, strict=False
    ):
        total[:, codes != NO_LEVEL] += latent.level_terms[:size, start + codes[codes != NO_LEVEL]]
    return total


def _log_density(log_determinants: Floats, squared: Floats, counts: Floats, freedom: Floats) -> Floats:
    """Up to what all components share."""
    if not len(freedom):
        return -0.5 * (log_determinants + squared)
    return log_constants(freedom, counts) - 0.5 * (log_determinants + (freedom + counts) * np.log1p(squared / freedom))
