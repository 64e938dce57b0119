"""Running graphs on the current Dask client, if there is one, without ever waiting for ever."""

import logging
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, nullcontext
from typing import Any, TypeVar

import dask
import dask.array as da
import dask.system
from dask.delayed import Delayed
from distributed import Client, Future, KilledWorker, futures_of, wait, worker_client
from distributed.comm import CommClosedError

from distmmcem import __version__
from distmmcem.common.host import current_client, current_worker, local_scheduler
from distmmcem.common.progress import current_progress

logger = logging.getLogger("distmmcem")

WORKER_TIMEOUT = "distmmcem.worker-timeout"
"""The Dask configuration key for how long a cluster may be without workers."""
_DEFAULT_WORKER_TIMEOUT = "60s"
_POLL_SECONDS = 0.5

Item = TypeVar("Item")
Result = TypeVar("Result")
Watched = tuple[Delayed, Callable[[], None]]


def count_threads(client: Client | None) -> int:
    if client is None:
        return 1 if current_worker() else int(dask.config.get("num_workers", None) or dask.system.CPU_COUNT)
    with _explained(client):
        return sum(client.nthreads().values())


def require_ready(client: Client) -> "Future[bool]":
    """Wait for a worker, and make sure that the cluster runs this version of the package.

    An adaptive cluster starts a worker only for a task, and keeps its last one only for a result. So this submits a
    small task. Hold its future until the work is done, also while the driver works alone on the sample.
    """
    with _explained(client):
        held: Future[bool] = client.submit(bool, key=f"keep-a-worker-{uuid.uuid4().hex}")
    try:
        _require_workers(client)
    except BaseException:
        held.release()
        raise
    return held


def _require_workers(client: Client) -> None:
    def installed_version() -> str | None:  # local, so that it travels by value to where the package is absent
        try:
            import distmmcem
        except ImportError:
            return None
        return getattr(distmmcem, "__version__", None)

    with _explained(client):
        require_version("The scheduler", client.run_on_scheduler(installed_version))
        watch = _WorkerWatch(client)
        while not watch.has_workers():
            time.sleep(0.1)
        for address, version in client.run(installed_version, on_error="ignore").items():
            require_version(f"Worker {address}", version)


def require_version(who: str, version: str | None, wanted: str = __version__) -> None:
    if version != wanted:
        has = "does not have distmmcem" if version is None else f"has distmmcem {version}"
        raise RuntimeError(f"{who} {has}. Install distmmcem {wanted} on the scheduler and on every worker.")


def compute(client: Client | None, result: da.Array | Delayed, watched: Sequence[Watched] = ()) -> Any:
    """The value of one Dask collection. On any error or interruption its tasks are cancelled.

    On a cluster, each of the `watched` parts of it has its function called once it is done.
    """
    if client is None:
        return dask.compute(result, scheduler=local_scheduler())[0]
    # A task that waits for other tasks must give up its place in the worker's pool meanwhile.
    with worker_client() if current_worker() else nullcontext(), _explained(client), client.as_current():
        future, *parts = client.compute([result, *(part for part, _ in watched)])
        pending = dict(zip(parts, (report for _, report in watched), strict=True))
        try:
            watch = _WorkerWatch(client)
            while not future.done():
                try:
                    wait([future], timeout=_POLL_SECONDS)
                except TimeoutError:
                    watch.has_workers()
                for part in [part for part in pending if part.done()]:
                    pending.pop(part)()
                    part.release()
            return future.result()
        finally:
            for each in (future, *pending):
                each.release()


def map_tasks(
    function: Callable[[Item], Result], items: Sequence[Item], stage: Callable[[Item], str]
) -> Iterator[Result]:
    """Independent pieces of work with small results: on the cluster if there is one, else in turn.

    Few are done beyond those that are asked for.
    """
    client = current_client()
    held = None if client is None else require_ready(client)
    try:
        shared = dask.delayed(function, name=f"work-{uuid.uuid4().hex}", traverse=False)
        length = 1 if client is None else 8 * max(count_threads(client), 1)
        for first in range(0, len(items), length):
            current_progress().stage(stage(items[first]))
            if client is None:
                yield function(items[first])
            else:
                yield from compute(client, dask.delayed(list)([shared(item) for item in items[first : first + length]]))
    finally:
        release(client, held)


def threads_that(check: Callable[[], bool]) -> int:
    """The cluster's threads, if there is one and all its workers pass the `check`. Else 0."""
    if (client := current_client()) is None:
        return 0
    held = require_ready(client)
    try:
        with _explained(client):
            return count_threads(client) * all(each is True for each in client.run(check, on_error="return").values())
    finally:
        release(client, held)


def persist(client: Client | None, array: da.Array) -> da.Array:
    kept: da.Array = array.persist(scheduler=local_scheduler()) if client is None else client.persist(array)
    return kept


def release(client: Client | None, collection: object) -> None:
    """Free a collection's results now: a traceback can keep its futures alive for long.

    Not `client.cancel`: on a key that still has dependents it fails in the scheduler, which drops the client.
    """
    if client is not None:
        for future in futures_of(collection):
            future.release()


class _WorkerWatch:
    def __init__(self, client: Client) -> None:
        self._client = client
        self._alone_since: float | None = None

    def has_workers(self) -> bool:
        """Raises once there have been none for too long."""
        if self._client.nthreads():
            self._alone_since = None
            return True
        limit = dask.utils.parse_timedelta(dask.config.get(WORKER_TIMEOUT, _DEFAULT_WORKER_TIMEOUT))
        if self._alone_since is None:
            self._alone_since = time.monotonic()
            logger.warning("The cluster has no workers; waiting up to %g s for one.", limit)
        if time.monotonic() - self._alone_since > limit:
            raise RuntimeError(
                f"The cluster has had no workers for {limit:g} s. Start some, or wait longer by setting "
                f"{WORKER_TIMEOUT!r} in Dask's configuration (DASK_DISTMMCEM__WORKER_TIMEOUT=30m)."
            )
        return False


@contextmanager
def _explained(client: Client) -> Iterator[None]:
    """Turn the ways in which a cluster fails into errors that say what to do."""
    try:
        yield
    except KilledWorker as error:
        raise RuntimeError(
            "Workers keep dying on the same block, most likely for lack of memory. Give each thread more memory, "
            "use memory='stream', or store the data in smaller chunks. Workers that join without distmmcem die too."
        ) from error
    except Exception as error:
        if client.status == "running" and not isinstance(error, CommClosedError | CancelledError):
            raise
        raise ConnectionError(
            "The connection to the Dask scheduler was lost, or the scheduler cancelled the work. Connect again and "
            "repeat the call; with checkpoint= it goes on from the last iteration."
        ) from error
