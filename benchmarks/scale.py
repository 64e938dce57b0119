"""What the scheduler costs, and a fit of a billion rows.

    python benchmarks/scale.py scheduler
    python benchmarks/scale.py billion FOLDER

`scheduler` runs passes with next to no work on a real scheduler, in a process of its own, with many workers in one
other process. It reports the processor time of the scheduler and of the driver, which work one after the other,
and the share of a core that heartbeats take beside that.

`billion` writes 1,000,000,000 x 10 float32 rows to FOLDER (31 GB) unless they are there, and fits them with default
settings on two workers with one thread and 1 GB each.
"""

import asyncio
import logging
import multiprocessing
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import dask
import numpy as np
import zarr
from common import hardware, seconds
from distributed import Client, LocalCluster, Scheduler, Worker

import distmmcem as dm
from distmmcem.engine.blocks import open_blocks
from distmmcem.engine.passes import Passes
from distmmcem.engine.sizing import plan_batches, plan_blocks
from distmmcem.kernels.estep import EStep, Sampler
from distmmcem.kernels.workspace import Mixture
from distmmcem.model.simulation import random_mixture

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
WORKERS = (10, 100, 1_000)
ROWS = (10**8, 10**9, 10**10)


class Hollow:
    """A table of any length, of which each block has one row."""

    dtype, ndim = np.dtype("f4"), 2

    def __init__(self, n_rows: int) -> None:
        self.shape = n_rows, 10

    def __getitem__(self, key: tuple[slice, slice]) -> np.ndarray:
        return np.zeros((1, 10), self.dtype)


def serve_scheduler(addresses: "multiprocessing.Queue[str]") -> None:
    async def serve() -> None:
        async with Scheduler(port=0, worker_ttl="1h", **LOOPBACK) as scheduler:
            addresses.put(scheduler.address)
            await scheduler.finished()

    asyncio.run(serve())


def serve_workers(address: str, count: int) -> None:
    async def serve() -> None:
        options = {"nthreads": 1, "memory_limit": None, "heartbeat_interval": "5s", "dashboard": False, **LOOPBACK}
        workers = [await Worker(address, **options) for _ in range(count)]
        await workers[0].finished()

    asyncio.run(serve())


@contextmanager
def many_workers(count: int) -> Iterator[Client]:
    """Their periodic self-inspection is slowed down, or it would take up the one process that they share."""
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    scratch = tempfile.TemporaryDirectory()  # killed workers leave their folders behind
    quiet = {
        "temporary-directory": scratch.name,
        "logging.distributed": "error",
        "distributed.admin.tick.interval": "1h",
        "distributed.admin.system-monitor.interval": "1h",
        "distributed.admin.system-monitor.gil.enabled": False,
        "distributed.worker.profile.enabled": False,
        "distributed.comm.timeouts.connect": "10m",
    }
    context, started = multiprocessing.get_context("spawn"), []
    addresses = context.Queue()
    try:
        started.append(context.Process(target=configured, args=(quiet, serve_scheduler, addresses)))
        started[-1].start()
        started.append(
            context.Process(target=configured, args=(quiet, serve_workers, address := addresses.get(), count))
        )
        started[-1].start()
        with dask.config.set(quiet), Client(address) as client:
            client.wait_for_workers(count)
            yield client
    finally:
        for process in reversed(started):
            process.kill()
            process.join()
        scratch.cleanup()


def configured(settings: dict[str, object], function, *arguments: object) -> None:
    logging.getLogger("distributed").setLevel(logging.ERROR)
    with dask.config.set(settings):
        function(*arguments)


def scheduler() -> None:
    step = EStep(Mixture.of(random_mixture(5, 10, 2.0, 0), diagonal_model=False), Sampler())
    print("\nProcessor seconds for a pass\nworkers            rows  blocks  tasks  scheduler  driver  heartbeats")
    for count in WORKERS:
        with many_workers(count) as client:

            def clocks(client: Client = client) -> np.ndarray:
                return np.array([client.run_on_scheduler(time.process_time), time.process_time()])

            with open_blocks(Hollow(ROWS[0])) as blocks, Passes(blocks) as passes:
                passes([step])  # loads the kernels
            time.sleep(5)
            before = clocks()
            time.sleep(15)
            heartbeats = (clocks() - before)[0] / 15
            # They go on however long the workers take, and workers that share a core take long.
            client.run(lambda dask_worker: dask_worker.periodic_callbacks["heartbeat"].stop())
            for n_rows in ROWS:
                lengths = plan_blocks(Hollow(n_rows), count)
                n_tasks = len(plan_batches(lengths, count))
                with open_blocks(Hollow(n_rows)) as blocks, Passes(blocks) as passes:
                    before = clocks()
                    passes([step])
                    theirs, ours = clocks() - before
                figures = f"{theirs:11.2f}{ours:8.2f}{heartbeats:12.1%}"
                print(f"{count:7}{n_rows:16,}{len(lengths):8}{n_tasks:7}{figures}", flush=True)


def peak_megabytes() -> float:
    """Of this process. Not getrusage: on Linux that can report the parent's peak."""
    status = Path("/proc/self/status")
    if not status.exists():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    return next(int(line.split()[1]) for line in status.read_text().splitlines() if "VmHWM" in line) * 1024 / 1e6


def billion(folder: str, n_rows: str = "1000000000") -> None:
    Path(folder).mkdir(exist_ok=True)
    if not (store := Path(folder, f"{n_rows}.zarr").resolve()).exists():
        subprocess.run([sys.executable, "-m", "distmmcem", "simulate", store, f"-n{n_rows}", "-g5"], check=True)
    truth = {name: np.array(value) for name, value in zarr.open_group(store, mode="r").attrs["truth"].items()}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, memory_limit="1GB", **LOOPBACK) as cluster,
        Client(cluster) as client,
    ):
        workers, model = set(client.nthreads()), dm.GaussianMixture(5, random_state=0)
        taken = seconds(lambda: model.fit(store))
        error = max(np.abs(getattr(model, f"{name}_") - truth[name]).max() for name in truth)
        peak, restarted = max(client.run(peak_megabytes).values()), len(set(client.nthreads()) - workers)
        print(f"\n{int(n_rows):,} rows: {taken:.0f} s, {model.n_passes_} passes, memory {model.memory_}")
        print(f"No parameter is more than {error:.5f} from the truth")
        print(f"Peak memory: worker {peak:.0f} MB, driver {peak_megabytes():.0f} MB. {restarted} workers restarted")


if __name__ == "__main__":
    parts = {"scheduler": scheduler, "billion": billion}
    if sys.argv[1:2] == [] or sys.argv[1] not in parts:
        sys.exit(__doc__)
    print(hardware())
    parts[sys.argv[1]](*sys.argv[2:])
