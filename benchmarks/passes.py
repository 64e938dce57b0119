"""What a fit costs beside its arithmetic: reading, workers, the number of passes, and compiling.

    python benchmarks/passes.py [stream] [squarem] [first]

Needs Linux, to give each worker a core of its own.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import dask.array as da
import numpy as np
import pandas as pd
import psutil
from common import Fit, make_rows, ours, run_parts, seconds, show, start_of, write_store
from distributed import Client, LocalCluster

import distmmcem as dm
from distmmcem.fitting import acceleration
from distmmcem.report.progress import ProgressLine


def stream() -> None:
    print("\nSeconds for an exact pass over 10,000,000 x 10 in Zarr")
    _, incomplete, truth = make_rows(10_000_000, 10, 5)
    with tempfile.TemporaryDirectory() as folder:
        store = write_store(folder, incomplete)
        fit, reading = ours(store, truth, method="exact", memory="stream"), da.from_zarr(store).sum().compute
        with one_core_workers(2):
            fit(1)
            reference = np.median([seconds(reading) for _ in range(5)])
            show("read and sum", reference, reference, "reading")
            show("streamed", np.median(pass_seconds(fit, 5)), reference, "reading")

        print("\nmethod  memory    one worker    two  ratio")
        cases = [(method, memory) for method in ("mmcem2", "exact") for memory in ("resident", "stream")]
        times: dict[tuple[str, str, int], list[float]] = defaultdict(list)
        for n_workers in (1, 2, 2, 1):
            with one_core_workers(n_workers):
                for method, memory in cases:
                    fit = ours(store, truth, method=method, memory=memory)
                    times[method, memory, n_workers] += pass_seconds(fit, 4 if memory == "stream" else 10)
    for method, memory in cases:
        one, two = (np.median(times[method, memory, n_workers]) for n_workers in (1, 2))
        print(f"{method:<8}{memory:<10}{one:10.2f}{two:7.2f}{one / two:7.2f}")


@contextmanager
def one_core_workers(count: int) -> Iterator[None]:
    """Left alone, one worker takes more than one core: Zarr decodes on threads of its own."""
    where = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=count, **where) as cluster, Client(cluster) as client:
        for process, core in zip(client.run(os.getpid).values(), os.sched_getaffinity(0), strict=False):
            for thread in psutil.Process(process).threads():
                os.sched_setaffinity(thread.id, {core})
        yield


def pass_seconds(fit: Fit, n_iter: int) -> list[float]:
    ticks: list[float] = []
    with mock.patch.object(ProgressLine, "iteration", side_effect=lambda *_: ticks.append(time.perf_counter())):
        fit(n_iter)
    return np.diff(ticks).tolist()


def squarem() -> None:
    print("\nExact passes to come within 0.1 of the maximum on 100,000 x 4, G=3\nseparation  plain     SQUAREM")
    for separation in (0.3, 0.5, 1.0):
        _, rows, truth = make_rows(100_000, 4, 3, separation=separation)
        start = {f"{name}_init": value for name, value in start_of(truth).as_lists().items()}
        model = dm.GaussianMixture(3, method="exact", tol=1e-9, max_iter=5000, progress=False, **start)
        with mock.patch.object(acceleration, "PLAIN_STEPS", 10**6):
            plain = model.fit(rows).history_
        counts = [1 + np.searchsorted(history, plain[-1] - 0.1) for history in (plain, model.fit(rows).history_)]
        print("{:10}{:7}{:12}".format(separation, *counts))


def first() -> None:
    with tempfile.TemporaryDirectory() as folder:
        pd.DataFrame(make_rows(300, 4, 3)[1], columns=list("abcd")).to_csv(
            file := Path(folder, "rows.csv"), index=False
        )
        command = [sys.executable, "-m", "distmmcem", "fit", file, "-g3", "--seed=0"]
        environment = {**os.environ, "NUMBA_CACHE_DIR": folder}
        times = [
            seconds(lambda: subprocess.run(command, check=True, env=environment, capture_output=True)) for _ in range(4)
        ]
    print(f"\n`distmmcem fit` on 300 rows: {times[0]:.1f} s the first time, then {np.median(times[1:]):.1f} s")


if __name__ == "__main__":
    run_parts(stream, squarem, first)
