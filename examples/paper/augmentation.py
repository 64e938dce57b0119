"""Multiple imputations from one Gaussian by data augmentation (Tanner and Wong 1987; Schafer 1997, chapter 5).

Each table is filled under parameters of its own, drawn from their posterior under Jeffreys' prior.
"""

import numpy as np
from scipy.stats import invwishart

BURN_IN, THINNING = 50, 10


def impute(holed: np.ndarray, n_tables: int, generator: np.random.Generator) -> list[np.ndarray]:
    holes = np.isnan(holed)
    patterns = [(pattern, (holes == pattern).all(axis=1)) for pattern in np.unique(holes, axis=0) if pattern.any()]
    filled = np.where(holes, np.nanmean(holed, axis=0), holed)
    n_rows, tables = len(holed), []
    for _ in range(BURN_IN + n_tables * THINNING):
        covariance = invwishart.rvs(n_rows - 1, n_rows * np.cov(filled.T, ddof=0), random_state=generator)
        mean = generator.multivariate_normal(filled.mean(axis=0), covariance / n_rows, method="cholesky")
        precision, filled = np.linalg.inv(covariance), filled.copy()
        for missing, rows in patterns:
            spread = np.linalg.inv(precision[np.ix_(missing, missing)])
            pull = (holed[np.ix_(rows, ~missing)] - mean[~missing]) @ precision[np.ix_(~missing, missing)]
            noise = generator.multivariate_normal(mean[missing], spread, rows.sum(), method="cholesky")
            filled[np.ix_(rows, missing)] = noise - pull @ spread
        tables.append(filled)
    return tables[BURN_IN::THINNING]
