"""Whole fits of large tables, start included.

    python benchmarks/whole_fit.py [reads] [overlap] [grid] [beside]

A read is the time that Dask takes to read and sum the same Zarr store, measured before and after each fit. A fit is
`short` by the log-likelihood that exact EM still gains from its result. `beside` draws docs/pictures/whole_fit.png.
"""

import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import dask.array as da
import numpy as np
from common import make_rows, run_parts, seconds, write_store
from matplotlib.figure import Figure
from sklearn.mixture import GaussianMixture

import distmmcem as dm
from distmmcem.model.sampling import sample_rows

SEEDS = (0, 1, 2)


@contextmanager
def simulated(n_rows: int, seed: int) -> Iterator[str]:
    """Ten float32 columns, five components, 20% missing."""
    with tempfile.TemporaryDirectory() as folder:
        command = ["simulate", store := f"{folder}/rows.zarr", f"-n{n_rows}", "-g5", f"--seed={seed}"]
        subprocess.run([sys.executable, "-m", "distmmcem", *command], check=True, capture_output=True)
        yield store


def in_reads(store: str, work: Callable[[], object]) -> tuple[float, float]:
    read = da.from_zarr(store, component="data").sum().compute
    before, taken, after = (seconds(each) for each in (read, work, read))
    return taken, taken / statistics.mean([before, after])


def maximum(model: dm.GaussianMixture, data: object) -> float:
    start = {f"{name}_init": getattr(model, f"{name}_") for name in ("weights", "means", "covariances")}
    return dm.GaussianMixture(model.n_components, method="exact", tol=1e-10, **start).fit(data).log_likelihood_


def reads() -> None:
    print("\n20,000,000 x 10 in Zarr, G=5\nseed  method  memory    n_warmup  passes  seconds   reads   short")
    cases = [("exact", "stream", "auto"), ("mmcem2", "stream", "auto"), ("mmcem2", "resident", "auto")]
    for seed in SEEDS:
        with simulated(20_000_000, seed) as store:
            top = None
            for method, memory, n_warmup in cases + [("exact", "stream", 10)] * (seed == 0):
                model = dm.GaussianMixture(5, method=method, memory=memory, n_warmup=n_warmup, random_state=seed)
                taken, ratio = in_reads(store, lambda: model.fit(store))  # noqa: B023
                top = top or maximum(model, store)
                figures = f"{model.n_passes_:8}{taken:9.1f}{ratio:8.1f}{top - model.log_likelihood_:8.1f}"
                print(f"{seed:4}  {method:<8}{memory:<10}{n_warmup:>8}{figures}", flush=True)


def overlap() -> None:
    print("\n4,000,000 x 4, G=3\nseparation  seed  method  n_warmup  passes  seconds   short")
    for separation in (0.3, 0.5):
        for seed in SEEDS:
            rows, top = make_rows(4_000_000, 4, 3, separation=separation, seed=seed)[1], None
            for method, n_warmup in [("exact", "auto"), ("mmcem2", "auto"), ("exact", 10), ("mmcem2", 10)]:
                model = dm.GaussianMixture(3, method=method, n_warmup=n_warmup, random_state=seed)
                taken = seconds(lambda: model.fit(rows))  # noqa: B023
                top = top or maximum(model, rows)
                figures = f"{model.n_passes_:8}{taken:9.1f}{top - model.log_likelihood_:8.1f}"
                print(f"{separation:10}{seed:6}  {method:<8}{n_warmup:>8}{figures}", flush=True)


def grid() -> None:
    print("\n20,000,000 x 10 in Zarr, streamed\nseed  one fit s  grid s   ratio  passes  chosen")
    for seed in SEEDS:
        with simulated(20_000_000, seed) as store:
            found: list[dm.Selection] = []
            options = {"memory": "stream", "random_state": seed}
            one = seconds(lambda: dm.GaussianMixture(5, **options).fit(store))  # noqa: B023
            taken = seconds(lambda: found.append(dm.select_model(store, **options)))  # noqa: B023
            best = found[0].best
            figures = f"{one:9.1f}{taken:8.1f}{taken / one:8.1f}{best.n_passes_:8}"
            print(f"{seed:4}  {figures}  {best.covariance_type},{best.n_components}", flush=True)


def beside() -> None:
    print("\nDefault fits of 10,000,000 x 10, G=5: scikit-learn's of the complete rows in memory, ours from Zarr")
    dm.GaussianMixture(5).fit(make_rows(1_000_000, 10, 5)[1])  # loads the kernels
    found: dict[str, list[tuple[float, float]]] = {}
    for seed in SEEDS:
        complete, incomplete, truth = make_rows(10_000_000, 10, 5, seed=seed)
        probes = sample_rows(truth, 1_000_000, np.random.default_rng(1))[0]
        level = dm.GaussianMixture.from_parameters(truth.weights, truth.means, truth.covariances).score(probes)
        with tempfile.TemporaryDirectory() as folder:
            cases = {
                "scikit-learn": (GaussianMixture(5, random_state=seed), complete),
                "distmmcem": (dm.GaussianMixture(5, random_state=seed), write_store(folder, incomplete)),
            }
            for label, (model, data) in cases.items():
                taken = seconds(lambda: model.fit(data))  # noqa: B023
                error = np.abs(model.means_[:, None] - truth.means).max(axis=2).min(axis=0).max()
                divergence = level - model.score(probes)
                print(f"{seed:4}  {label:<14}{taken:6.1f} s, KL {divergence:.1e}, means off {error:.4f}", flush=True)
                found.setdefault(label, []).append((taken, error))
    draw(found)


def draw(found: dict[str, list[tuple[float, float]]]) -> None:
    axes = Figure((7, 2.8), layout="constrained").subplots()
    what = ["complete rows in memory", "20% missing, from Zarr"]
    for k, (label, results) in enumerate(found.items()):
        places, colour = np.arange(len(results)) + 0.4 * k - 0.2, ["#999999", "#0072B2"][k]
        bars = axes.barh(places, [each[0] for each in results], 0.38, color=colour, label=f"{label}: {what[k]}")
        axes.bar_label(bars, ["{:.0f} s, means within {:.3f}".format(*each) for each in results], padding=4)
    axes.set_yticks(range(len(SEEDS)), [f"table {seed}" for seed in SEEDS])
    axes.set(xlabel="seconds for a default fit of 10 million rows x 10", xlim=(0, 1.5 * axes.get_xlim()[1]))
    axes.invert_yaxis()
    axes.spines[["top", "right"]].set_visible(False)
    axes.figure.legend(loc="outside upper center", ncols=2, frameon=False, fontsize=9)
    axes.figure.savefig(Path(__file__).parents[1] / "docs/pictures/whole_fit.png", dpi=110)


if __name__ == "__main__":
    run_parts(reads, overlap, grid, beside)
