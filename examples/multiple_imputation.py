"""Estimate a mean from imputed tables, pool by Rubin's rules, and count how often the 95% interval covers the truth.

    python examples/multiple_imputation.py [DATA_SETS]

Most rows lack y, those with a large x above all, so the complete rows alone are biased. Draws that hold the mixture's
parameters fixed remove the bias, but their intervals are too narrow. Draws under bootstrap replicates are not.
"""

import sys

import numpy as np
import pandas as pd

import distmmcem as dm

N_ROWS, N_IMPUTATIONS, TRUE_MEAN = 1000, 20, 1.2


def make_data(generator):
    rows = generator.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], N_ROWS) + 3 * (
        generator.random((N_ROWS, 1)) < 0.4
    )
    frame = pd.DataFrame(rows, columns=["x", "y"])
    return frame.assign(y=frame["y"].mask(generator.random(N_ROWS) < np.where(frame["x"] > 1, 0.85, 0.7)))


def analyse(table):
    """Any analysis of complete data that gives an estimate and its variance."""
    return table["y"].mean(), table["y"].sem() ** 2


def pool(tables):
    """Rubin's rules: the estimate, and the half-width of its 95% interval."""
    pooled = dm.pool(map(analyse, tables), df=N_ROWS - 1).iloc[0]
    return pooled["estimate"], pooled["high"] - pooled["estimate"]


results = []
for seed in range(int(sys.argv[1]) if len(sys.argv) > 1 else 200):
    data = make_data(np.random.default_rng(seed))
    estimate, variance = analyse(data.dropna())
    results.append(("complete rows", estimate, 1.96 * np.sqrt(variance)))

    gmm = dm.GaussianMixture(2, covariance_type="EEE", method="exact", n_init=2, random_state=seed).fit(data)
    results.append(("fixed parameters", *pool(gmm.sample_imputations(data, N_IMPUTATIONS))))
    gmm.bootstrap(data, N_IMPUTATIONS)
    results.append(("with bootstrap", *pool(gmm.sample_imputations(data, N_IMPUTATIONS))))

table = pd.DataFrame(results, columns=["method", "estimate", "half_width"])
table["coverage"] = (table["estimate"] - TRUE_MEAN).abs() < table["half_width"]
print(f"The true mean is {TRUE_MEAN}. Averages over {len(table) // 3} data sets:")
print(table.groupby("method").mean().round(3))
