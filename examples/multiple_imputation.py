"""Estimate a correlation from 20 imputed tables, and pool the estimates by Rubin's rules.

The draws hold the mixture's parameters fixed, so with few rows the interval is somewhat too narrow.
"""

import numpy as np
import pandas as pd

import distmmcem as dm

generator, n_rows = np.random.default_rng(0), 2000
complete = pd.DataFrame(generator.multivariate_normal([0, 0], [[1, 0.3], [0.3, 1]], n_rows), columns=["x", "y"])
complete += 2 * (generator.random((n_rows, 1)) < 0.4)
holed = complete.assign(y=complete["y"].mask((complete["x"] > 0.5) & (generator.random(n_rows) < 0.7)))

tables = dm.GaussianMixture(2, random_state=0).fit(holed).sample_imputations(holed, 20)

estimates = np.arctanh([table["x"].corr(table["y"]) for table in tables])  # Fisher's z, of variance 1 / (n - 3)
error = np.sqrt(1 / (n_rows - 3) + (1 + 1 / len(tables)) * estimates.var(ddof=1))
low, pooled, high = np.tanh(estimates.mean() + np.array([-1.96, 0, 1.96]) * error)
print(f"before the holes:   {complete['x'].corr(complete['y']):.3f}")
print(f"complete rows only: {holed['x'].corr(holed['y']):.3f}")
print(f"pooled:             {pooled:.3f}, 95% interval {low:.3f} to {high:.3f}")
