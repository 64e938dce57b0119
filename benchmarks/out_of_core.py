"""Memory and time on stores larger than the workers, and what they imply for larger clusters.

    python benchmarks/out_of_core.py FOLDER

Writes stores of 10, 30 and 100 million rows x 10 to FOLDER (4.5 GB) unless they are there. Each case runs in a
process of its own on a new local cluster, whose workers have one thread and 1 GB each.
"""

import json
import resource
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from common import hardware

SIZES = (10_000_000, 30_000_000, 100_000_000)


def peak_megabytes() -> float:
    """Of this process. Not getrusage: on Linux that can report the parent's peak."""
    status = Path("/proc/self/status")
    if not status.exists():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return next(int(line.split()[1]) for line in status.read_text().splitlines() if "VmHWM" in line) * 1024 / 1e6


def measure(store: str, n_workers: int, options: dict[str, Any], job: str) -> dict[str, Any]:
    import dask.array as da
    import dask.dataframe as dd
    import zarr
    from distributed import Client, LocalCluster

    import distmmcem as dm
    from distmmcem.report.progress import ProgressLine

    truth = {name: np.array(value) for name, value in zarr.open_group(store, mode="r").attrs["truth"].items()}
    ticks: list[float] = []
    ProgressLine.iteration = lambda *_: ticks.append(time.perf_counter())
    limits = {"threads_per_worker": 1, "memory_limit": "1GB", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=n_workers, **limits) as cluster, Client(cluster) as client:
        workers = set(client.nthreads())
        began = time.perf_counter()
        if job == "tiny tasks":
            from distmmcem.engine import sizing

            sizing.BLOCK_BYTES, sizing._LEAST_BYTES = 64 * 96, 1
            store = da.random.default_rng(0).normal(size=(64 * 2000, 10), chunks=(64, 10))
        gmm = dm.GaussianMixture(5, random_state=0, **options).fit(store)
        result = {"fit_seconds": time.perf_counter() - began}
        if job == "tiny tasks":  # the scheduler and the driver share this process
            clock = time.process_time()
            gmm.set_params(max_iter=8).fit(store)
            longer, clock = time.process_time() - clock, time.process_time()
            gmm.set_params(max_iter=2).fit(store)
            result["seconds_per_block"] = (longer - (time.process_time() - clock)) / 6 / 2000
        if job == "write":
            gmm.impute(store).to_zarr(f"{store}.filled", overwrite=True)
            labels = dd.from_dask_array(gmm.predict(store)[:, None], columns=["label"])
            labels.to_parquet(f"{store}.labels", overwrite=True)
        order = np.linalg.norm(truth["means"][:, None] - gmm.means_, axis=2).argmin(axis=1)
        return result | {
            "pass_seconds": float(np.median(np.diff(ticks))),
            "n_iter": gmm.n_iter_,
            "memory": gmm.memory_,
            "worker_mb": max(client.run(peak_megabytes).values()),
            "driver_mb": peak_megabytes(),
            "restarts": len(set(client.nthreads()) - workers),
            "error": max(np.abs(getattr(gmm, f"{name}_")[order] - truth[name]).max() for name in truth),
        }


def case(label: str, store: Path, n_workers: int = 2, job: str = "fit", **options: Any) -> dict[str, Any]:
    request = json.dumps([str(store), n_workers, options, job])
    command = [sys.executable, "-W", "ignore", __file__, "--case", request]
    found = json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)
    print(
        f"{label:<34}{found['memory']:>9}{found['n_iter']:6}{found['fit_seconds']:8.1f}{found['pass_seconds']:8.2f}"
        f"{found['worker_mb']:11.0f}{found['driver_mb']:11.0f}{found['restarts']:9}{found['error']:9.4f}",
        flush=True,
    )
    return found


def main(folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    stores = {size: folder / f"{size}.zarr" for size in SIZES}
    for size, store in stores.items():
        if not store.exists():
            subprocess.run([sys.executable, "-m", "distmmcem", "simulate", store, f"-n{size}", "-g5"], check=True)
    small, large = stores[SIZES[0]], stores[SIZES[-1]]
    brief = {"max_iter": 3, "memory": "stream"}

    print(hardware())
    print(f"{'':<34}   memory iter.   fit s  pass s  worker MB  driver MB restarts    error")
    case("(compiles, if it has to)", small, **brief)
    whole = case("100M rows, default settings", large)
    ten = case("10M rows", small, **brief)
    case("30M rows", stores[SIZES[1]], **brief)
    case("10M rows, S = 1,000", small, n_draws=1000, **brief)
    one = case("10M rows, one worker", small, n_workers=1, **brief)
    case("10M rows, exact", small, method="exact", **brief)
    case("30M rows, fit, impute and predict", stores[SIZES[1]], job="write", method="exact", **brief)
    per_block = case("2,000 blocks of 64 rows", small, job="tiny tasks", n_init=1, **brief)["seconds_per_block"]

    from distmmcem.engine.sizing import plan_blocks
    from distmmcem.io.read.sources import open_table

    block_rows = plan_blocks(open_table(large).cells, 2)[0]
    per_row = 2 * whole["pass_seconds"] / SIZES[-1]
    print(f"\nTwo workers are {one['pass_seconds'] / ten['pass_seconds']:.2f} times as fast as one.")
    print(f"A streamed row costs {per_row * 1e9:.0f} ns of one worker. A block has {block_rows:,} rows and costs")
    print(f"the scheduler and the driver {per_block * 1e3:.2f} ms, so they are the limit from about")
    print(f"{per_row * block_rows / per_block:.0f} workers. Estimated seconds per pass:\n")
    counts = (2, 10, 100)
    print(f"{'rows':>16}" + "".join(f"{count:>6} workers" for count in counts))
    for n_rows in (10**8, 10**9, 10**10):
        estimates = (max(n_rows * per_row / count, n_rows / block_rows * per_block) for count in counts)
        print(f"{n_rows:>16,}" + "".join(f"{estimate:14.1f}" for estimate in estimates))


if __name__ == "__main__":
    if sys.argv[1:2] == ["--case"]:
        print(json.dumps(measure(*json.loads(sys.argv[2]))))
    else:
        main(Path(sys.argv[1]).resolve() if len(sys.argv) == 2 else sys.exit(__doc__))
