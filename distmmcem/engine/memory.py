"""How much packed data can stay in memory without anything spilling."""

import psutil
from distributed import Client
from distributed.system import MEMORY_LIMIT

from distmmcem.engine.cluster import count_threads

_SHARE = 0.5  # of a worker's limit; Dask starts to spill at 0.6
_IMBALANCE = 1.2  # blocks are not spread quite evenly
_RESERVE = 150 * 2**20  # for compiling
_WORKING_BLOCKS = 3


def room_per_thread(client: Client | None, block_bytes: float) -> float:
    """The bytes that each thread can keep, beside what is in use now and what its tasks need."""
    if client is None:
        used, free = _used_and_free()
        rooms = [(_SHARE * min(free, MEMORY_LIMIT - used) - _RESERVE) / count_threads(None)]
    else:
        workers = client.scheduler_info(n_workers=-1)["workers"]
        reports = client.run(_used_and_free, on_error="ignore")
        rooms = []
        for address in workers.keys() & reports.keys():
            worker, (used, free) = workers[address], reports[address]
            neighbours = sum(other["host"] == worker["host"] for other in workers.values())
            limit = min(worker["memory_limit"] or float("inf"), used + free / neighbours)
            rooms.append((_SHARE * limit - used - _RESERVE) / worker["nthreads"])
    return float(min(rooms, default=0.0) - _WORKING_BLOCKS * block_bytes) / _IMBALANCE


def _used_and_free() -> tuple[int, int]:
    return psutil.Process().memory_info().rss, psutil.virtual_memory().available
