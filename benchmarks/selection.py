"""`select_model` against mclust, and "auto" against "full".

    python benchmarks/selection.py [small] [wide] [large] [agreement]

The small data sets are those that R and mclust ship, and the wide one is from VIM; docs/measurements.md credits them.
"""

import statistics
import sys
import time
import warnings

import numpy as np
import pandas as pd
from common import hardware, make_rows, seconds
from r_tools import mclust_grid, r_table

import distmmcem as dm
from distmmcem.model.covariance import MODELS
from distmmcem.model.parameters import Parameters
from distmmcem.model.sampling import sample_rows
from distmmcem.model.simulation import random_mixture

SMALL = {
    "diabetes": "diabetes[, -1]",
    "iris": "iris[, 1:4]",
    "banknote": "banknote[, -1]",
    "thyroid": "thyroid[, -1]",
    "faithful": "faithful",
    "crabs": "MASS::crabs[, 4:8]",
    "wdbc": "wdbc[, c('Texture_mean', 'Area_extreme', 'Smoothness_extreme')]",
}


def name_of(found) -> str:
    return f"{found.best.covariance_type},{found.best.n_components}"


def small() -> None:
    print("\ndata         rows  cells as good  better   our best BIC        mclust's       ours s  mclust s  ratio")
    for name, expression in SMALL.items():
        frame = r_table(expression)
        theirs, their_seconds = mclust_grid(frame, repeats=3)
        times = []
        for _ in range(3):
            began = time.perf_counter()
            found = dm.select_model(frame, method="exact", random_state=0)
            times.append(time.perf_counter() - began)
        table = found.table.set_index(["covariance_type", "n_components"]).loc[theirs.index]
        gaps = (table["bic"] - theirs).where(~table["status"].str.startswith(("degenerate", "failed")), np.inf)
        ours = statistics.median(times)
        print(
            f"{name:<10}{len(frame):7}{(gaps <= 0.5).mean():15.1%}{(gaps < -0.5).mean():8.0%}   {name_of(found)} "
            f"{found.best.bic_:9.3f}   {'{},{}'.format(*theirs.idxmin())} {theirs.min():9.3f}{ours:10.2f}"
            f"{their_seconds:10.2f}{ours / their_seconds:7.1f}"
        )


def wide() -> None:
    frame = r_table("get(data(chorizonDL, package = 'VIM'))").select_dtypes("number")
    frame = frame.loc[:, frame.nunique() > 1]
    print("\nchorizonDL, {} x {}".format(*frame.shape))
    for seed in range(2):
        began = time.perf_counter()
        found = dm.select_model(frame, random_state=seed)
        taken, left_out = time.perf_counter() - began, found.table["status"].str.startswith("left out").sum()
        print(f"{name_of(found)} with BIC {found.best.bic_:,.0f} in {taken:.0f} s; {left_out} models left out")


def large() -> None:
    complete, incomplete, _ = make_rows(20_000, 10, 5)
    theirs, their_seconds = mclust_grid(pd.DataFrame(complete))
    print(f"\n20,000 x 10: Mclust on the complete rows chose {theirs.idxmin()} in {their_seconds:.1f} s")
    for rows, reference in ((incomplete, their_seconds), (make_rows(2_000_000, 10, 5)[1], None)):
        for method in ("mmcem2", "exact"):
            began = time.perf_counter()
            found = dm.select_model(rows, method=method, random_state=0, progress=False)
            taken = time.perf_counter() - began
            ratio = f", {reference / taken:.1f} times as fast" if reference else ""
            print(f"{len(rows):,} rows, 20% missing, {method}: {name_of(found)} in {taken:.1f} s{ratio}")


def agreement() -> None:
    print("\n40,000 x 4, 20% missing, 14 models x G = 1..6\ntruth   auto    full    auto s  full s")
    truths = [
        ("EII", 2),
        ("VVI", 4),
        ("EVI", 3),
        ("EEE", 5),
        ("VEE", 3),
        ("VVE", 2),
        ("EEV", 4),
        ("VEV", 3),
        ("EVV", 5),
        ("VVV", 4),
    ]
    for seed, (name, size) in enumerate(truths):
        free, generator = random_mixture(size, 4, 1.5, seed), np.random.default_rng(seed)
        samples = free.covariances * generator.uniform(0.5, 1.5, (size, 1, 1))
        truth = Parameters(free.weights, free.means, MODELS[name].maximise(free.weights, samples, samples, True))
        rows = sample_rows(truth, 40_000, generator)[0]
        rows[generator.random(rows.shape) < 0.2] = np.nan
        picks = []

        def select(search: str, rows=rows, picks=picks) -> None:
            picks.append(name_of(dm.select_model(rows, range(1, 7), search=search, random_state=0, progress=False)))

        times = seconds(lambda: select("auto")), seconds(lambda: select("full"))
        print(f"{name},{size}   {picks[0]}   {picks[1]}{times[0]:9.1f}{times[1]:8.1f}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(hardware())
    dm.select_model(make_rows(3000, 3, 2)[1], [2])  # compiles
    for part in sys.argv[1:] or ["small", "wide", "large", "agreement"]:
        {"small": small, "wide": wide, "large": large, "agreement": agreement}[part]()
