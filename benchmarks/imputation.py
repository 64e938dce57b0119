"""The automatic imputer beside scikit-learn's imputers, a forest in chained equations, miceforest and R's mice.

    python benchmarks/imputation.py [errors] [tuned] [draws] [coverage] [speed] [large]

Needs the extra `benchmarks`, and R with mice and the packages that hold the tables.
"""

import sys
import tempfile
import time
from collections.abc import Iterable

import numpy as np
import pandas as pd
import psutil
import zarr
from common import run_parts, write_store
from imputation_peers import PEERS, cached, fill, mice_copies, miceforest_copies
from imputation_tables import OTHERS, TUNED_ON, at_random, by_other_columns, standardised
from joblib import Parallel, delayed
from scipy import spatial, stats

import distmmcem as dm

HOLES = {"at random": at_random, "by other columns": by_other_columns}
LEVEL = 1.01  # an error within this factor of a peer's
N_ROWS, N_COPIES, N_TABLES = 500, 20, 150
N_DRAWS, DRAWN_ROWS = 3, 1_500


def fill_ours(rows: np.ndarray) -> np.ndarray:
    return dm.GaussianMixtureImputer("auto", random_state=0).fit_transform(rows)


def error(filled: np.ndarray, rows: np.ndarray, hidden: np.ndarray) -> float:
    """The root mean square. The rows are standardised."""
    return float(np.sqrt(np.nanmean((filled - rows)[hidden] ** 2)))


def compare(names: list[str]) -> None:
    tables = {name: standardised(name) for name in names}
    for kind, holes in HOLES.items():
        found = {}
        for name, rows in tables.items():
            given = np.where(hidden := holes(rows, np.random.default_rng(1)), np.nan, rows)
            began = time.perf_counter()
            ours = {"distmmcem": error(fill_ours(given), rows, hidden), "seconds": time.perf_counter() - began}
            theirs = {peer: error(cached(fill)(peer, given), rows, hidden) for peer in PEERS}
            found[name, "{:,} x {}".format(*rows.shape)] = ours | theirs
        table = pd.DataFrame(found).T
        print(f"\nHoles {kind}\n{table.round(3)}")
        for peer in PEERS:
            ratios = table["distmmcem"] / table[peer]
            counts = f"better on {(ratios < 1).sum()}, level or better on {(ratios <= LEVEL).sum()} of {len(table)}"
            print(f"Against {peer}: {counts}; geometric mean ratio {np.exp(np.log(ratios).mean()):.3f}", flush=True)


def errors() -> None:
    compare(list(OTHERS))


def tuned() -> None:
    compare(list(TUNED_ON))


def energy_distance(copies: np.ndarray, rows: np.ndarray) -> float:
    """Between the rows with holes as the copies have them and as they truly are, times 1,000 (Székely and Rizzo, 2013).

    A row is never paired with itself, whose observed cells would make any copy look right.
    """

    def apart(first: np.ndarray, second: np.ndarray) -> float:
        distances = spatial.distance.cdist(first, second)
        return (distances.sum() - distances.trace()) / (distances.size - len(distances))

    return 1000 * float(np.mean([2 * apart(each, rows) - apart(each, each) for each in copies]) - apart(rows, rows))


def energy_score(copies: np.ndarray, rows: np.ndarray) -> float:
    """Half the energy distance between a row's draws and its own truth, on average (Gneiting and Raftery, 2007)."""
    spread = np.linalg.norm(copies[:, None] - copies, axis=-1).sum(axis=(0, 1)) / (len(copies) * (len(copies) - 1))
    return float(np.mean(np.linalg.norm(copies - rows, axis=-1).mean(axis=0) - spread / 2))


def draws() -> None:
    print(f"\n{N_DRAWS} copies of up to {DRAWN_ROWS:,} rows, with holes that depend on other columns. Lower is better")
    found = {}
    for name in OTHERS:
        rows = standardised(name, DRAWN_ROWS)
        rows = rows[:, np.isnan(rows).mean(axis=0) < 0.1]
        rows = rows[~np.isnan(rows).any(axis=1)]
        given = np.where(hidden := by_other_columns(rows, np.random.default_rng(1)), np.nan, rows)
        imputer, holed = dm.GaussianMixtureImputer("auto", random_state=0).fit(given), hidden.any(axis=1)
        frame = pd.DataFrame(given).add_prefix("x")
        made = {
            "ours": imputer.sample_imputations(given, N_DRAWS),
            "mice": np.array(cached(mice_copies)([frame], N_DRAWS)[0]),
            "miceforest": cached(miceforest_copies)(given, N_DRAWS),
        }
        found[name] = {}
        for method, copies in made.items():
            found[name]["distance", method] = energy_distance(copies[:, holed], rows[holed])
            found[name]["score", method] = energy_score(copies[:, holed], rows[holed])
            found[name]["error of their mean", method] = error(copies.mean(axis=0), rows, hidden)
    print(pd.DataFrame(found).T.sort_index(axis=1).round(3).to_string(), flush=True)


def population(kind: str, n_rows: int, generator: np.random.Generator) -> np.ndarray:
    """Columns x, y and z."""
    rows = generator.multivariate_normal(np.zeros(3), 0.5 + 0.5 * np.eye(3), n_rows)
    if kind == "clustered":
        rows += np.array([[0, 0, 0], [4, 5, 2], [7, 1, 3]])[generator.choice(3, n_rows, p=[0.5, 0.3, 0.2])]
    return np.exp(0.6 * rows) if kind == "skewed" else rows


def incomplete(kind: str, seed: int) -> np.ndarray:
    """About 20% of x are missing, more where z is low, and 30% of y, more where it is high."""
    generator = np.random.default_rng([seed, 7])
    rows = population(kind, N_ROWS, generator)
    ranks = stats.rankdata(rows[:, 2]) / N_ROWS
    rows[generator.random(N_ROWS) < 0.35 - 0.3 * ranks, 0] = np.nan
    rows[generator.random(N_ROWS) < 0.05 + 0.5 * ranks, 1] = np.nan
    return rows


def estimates(rows: np.ndarray) -> np.ndarray:
    """The mean of y and the slope of y on x, and their variances. The slope's is the HC3 sandwich."""
    x, y = (rows[:, :2] - rows[:, :2].mean(axis=0)).T
    slope, leverages = x @ y / (x @ x), 1 / len(x) + x**2 / (x @ x)
    sandwich = np.sum((x * (y - slope * x) / (1 - leverages)) ** 2) / (x @ x) ** 2
    return np.array([[rows[:, 1].mean(), slope], [y.var(ddof=1) / len(y), sandwich]])


def pooled(copies: Iterable[np.ndarray]) -> np.ndarray:
    """The estimates, and the half-widths of their 95% intervals."""
    found = dm.pool(map(estimates, copies), df=N_ROWS - 2)
    return np.array([found["estimate"], found["high"] - found["estimate"]])


def pooled_ours(kind: str, seed: int) -> np.ndarray:
    rows = incomplete(kind, seed)
    return pooled(dm.GaussianMixtureImputer("auto", random_state=seed).fit(rows).sample_imputations(rows, N_COPIES))


def coverage() -> None:
    print(f"\n{N_TABLES} tables of {N_ROWS} rows, {N_COPIES} copies: 95% intervals for the mean and the slope")
    for kind in ("normal", "skewed", "clustered"):
        truth = estimates(population(kind, 10_000_000, np.random.default_rng(0)))[0]
        tables = [pd.DataFrame(incomplete(kind, seed), columns=list("xyz")) for seed in range(N_TABLES)]
        by_mice = Parallel(-1)(delayed(cached(mice_copies))(tables[k::4], N_COPIES) for k in range(4))
        found = {
            "mice": np.array([pooled(map(np.asarray, copies)) for part in by_mice for copies in part]),
            "distmmcem": np.array(Parallel(-1)(delayed(pooled_ours)(kind, seed) for seed in range(N_TABLES))),
        }
        for name, results in found.items():
            gaps, widths = results[:, 0] - truth, results[:, 1]
            figures = zip((np.abs(gaps) < widths).mean(axis=0), gaps.mean(axis=0), widths.mean(axis=0), strict=True)
            text = "   ".join("{:6.1%}, bias {:+.3f}, half-width {:.3f}".format(*each) for each in figures)
            print(f"{kind:<10}{name:<10}{text}", flush=True)


def speed() -> None:
    rows = standardised("flights", 100_000)
    hidden = at_random(rows, np.random.default_rng(1))
    given = np.where(hidden, np.nan, rows)
    fill_ours(given[:2000])  # compiles
    print("\nFlights, {:,} x {}, all cores".format(*rows.shape))
    for name in ("distmmcem", "Iterative", "forest"):
        began = time.perf_counter()
        filled = fill_ours(given) if name == "distmmcem" else fill(name, given, n_jobs=-1)
        print(f"{name:<10} error {error(filled, rows, hidden):.3f} in {time.perf_counter() - began:.1f} s", flush=True)


def large() -> None:
    """The command, in a process of its own."""
    print("\n`impute` from Zarr to Zarr: flights drawn with replacement, as float32, with new holes")
    flights, generator = standardised("flights", 400_000).astype(np.float32), np.random.default_rng(0)
    for n_rows in (3_000_000, 10_000_000):
        with tempfile.TemporaryDirectory() as folder:
            rows = flights[generator.integers(len(flights), size=n_rows)]
            store = write_store(folder, np.where(at_random(rows, generator), np.nan, rows))
            command = [sys.executable, "-m", "distmmcem", "impute", store, "-o", f"{folder}/out.zarr", "--seed=0"]
            child, peak, began = psutil.Popen(command), 0, time.perf_counter()
            while child.poll() is None:
                peak = max(peak, child.memory_info().rss)
                time.sleep(0.1)
            taken, found = time.perf_counter() - began, zarr.open_array(f"{folder}/out.zarr/data")[-100_000:]
            gap = error(found, rows[-100_000:], np.isnan(zarr.open_array(store)[-100_000:]))
            print(f"{n_rows:,} rows: {taken:.0f} s, {peak / 1e6:.0f} MB, error {gap:.3f}", flush=True)


if __name__ == "__main__":
    run_parts(errors, tuned, draws, coverage, speed, large)
