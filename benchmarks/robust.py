"""Student t components, t noise in the cells, and the outlier test.

python benchmarks/robust.py [grid] [haze] [level] [cost]
"""

import statistics

import numpy as np
import pandas as pd
from budget import MADE_UP, with_holes
from common import make_rows, ours, per_iteration, run_parts, seconds
from sklearn.metrics import adjusted_rand_score
from wide import SEED, made_up

import distmmcem as dm


def grid() -> None:
    print("\nThree t clusters with 4 degrees of freedom, 3,000 x 5 with 20% missing: the default grid")
    for seed in range(3):
        complete, _, truth = make_rows(3000, 5, 3, separation=3.0, seed=seed)
        generator = np.random.default_rng([seed, 2])
        labels = generator.choice(3, len(complete), p=truth.weights)
        normal = np.einsum(
            "nij,nj->ni", np.linalg.cholesky(truth.covariances)[labels], generator.normal(size=(3000, 5))
        )
        rows = with_holes(truth.means[labels] + normal / np.sqrt(generator.gamma(2, 0.5, (3000, 1))), 0.2)
        for robust in (None, "rows"):
            best = dm.select_model(rows, robust=robust, random_state=seed).best
            agreement = adjusted_rand_score(labels, best.predict(rows))
            freedom = "" if robust is None else best.degrees_of_freedom_.round(1)
            print(f"{robust!s:<5}{best.covariance_type},{best.n_components}  ARI {agreement:.2f}", freedom, flush=True)


def haze() -> None:
    print("\nThe root mean square error in the holes, the ARI and the seconds of six components on factors")
    for name, (rows, truth, labels) in list(made_up().items())[:3]:
        along = pd.DataFrame(rows).interpolate(axis=1, limit_direction="both").to_numpy()
        figures = [f"interpolation {np.sqrt(np.nanmean((along - truth)[np.isnan(rows)] ** 2)):.3f}"]
        for robust in (None, "rows", "cells"):
            model = dm.GaussianMixture(6, n_factors="auto", robust=robust, random_state=0)
            taken = seconds(lambda model=model, rows=rows: model.fit(rows))
            error = np.sqrt(np.mean((model.impute(rows) - truth)[np.isnan(rows)] ** 2))
            figures.append(f"{robust} {error:.3f} {adjusted_rand_score(labels, model.predict(rows)):.2f} {taken:.0f} s")
        print(f"{name:<8}", " | ".join(figures), flush=True)


def level() -> None:
    print("\nAlarms at 5% among rows that keep a quarter of their cells, and among those that keep nine tenths")
    tables = {
        "Gaussian clusters": (make_rows(20_000, 10, 4, seed=SEED)[0], 4, None),
        "spectra": (MADE_UP["spectra"](10_000, 300, SEED)[1], 6, "auto"),
        "ocean": (MADE_UP["ocean_profiles"](seed=SEED)[1], 6, "auto"),
    }
    for name, (complete, size, n_factors) in tables.items():
        few = np.arange(len(complete)) % 2 == 0
        rows = with_holes(complete, np.where(few, 0.75, 0.1)[:, None])
        for robust in (None, "rows", "cells")[: 2 + bool(n_factors)]:
            model = dm.GaussianMixture(size, n_factors=n_factors, robust=robust, random_state=0).fit(rows)
            alarms, seen = model.outlier_pvalues(rows) < 0.05, ~np.isnan(rows).all(axis=1)
            print(f"{name:<18}{robust!s:<6}{alarms[few & seen].mean():6.1%}{alarms[~few].mean():6.1%}", flush=True)


def cost() -> None:
    print("\nAn iteration with t components, in Gaussian ones; medians of five pairs")
    for n_rows, n_columns in [(1_000_000, 10), (100_000, 40)]:
        _, rows, truth = make_rows(n_rows, n_columns, 5)
        for method in ("exact", "mmcem2", "mmcem1"):
            pair = [ours(rows, truth, method=method, tol=0, robust=robust) for robust in (None, "rows")]
            times = [[per_iteration(fit, 1, 6, 1) for fit in pair] for _ in range(5)]
            print(f"{n_rows:9,} x {n_columns} {method:<7}{statistics.median(t / g for g, t in times):5.2f}", flush=True)


if __name__ == "__main__":
    run_parts(grid, haze, level, cost)
