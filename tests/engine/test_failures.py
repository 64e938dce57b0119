"""Workers and schedulers that come and go, as real processes."""

import asyncio
import os
import shutil
import signal
import threading
from contextlib import ExitStack

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client

import distmmcem as dm
from distmmcem.engine import passes
from distmmcem.report.progress import ProgressLine
from tests.helpers import (
    assert_same_fit,
    assert_same_parameters,
    connect,
    fit,
    local_cluster,
    make_data,
    run_cli,
    write_zarr,
)
from tests.processes import free_port, scheduler, wait_until, worker

pytestmark = pytest.mark.usefixtures("brief_searches")

X = make_data(6000)[0]


@pytest.fixture(scope="module")
def undisturbed():
    return fit(X)


@pytest.fixture
def store(tmp_path, undisturbed, small_blocks):
    return write_zarr(tmp_path / "x.zarr", X, (500, 4), fill_value=0)


def at_iterations(monkeypatch, events):
    """Each event happens once, and is then removed."""
    monkeypatch.setattr(ProgressLine, "iteration", lambda self, count, value: events.pop(count, lambda: None)())


@pytest.mark.parametrize("memory", ["resident", "disk", "stream"])
def test_workers_killed_added_and_retired(memory, store, undisturbed, monkeypatch):
    with local_cluster() as cluster, connect(cluster) as client:

        def kill_during_the_next_pass():
            pid = min(client.run(os.getpid).values())
            threading.Timer(0.02, os.kill, [pid, signal.SIGKILL]).start()

        def add():
            cluster.scale(3)
            client.wait_for_workers(3)

        first = set(client.nthreads())
        events = {2: kill_during_the_next_pass, 5: add, 8: lambda: client.retire_workers(sorted(client.nthreads())[:1])}
        at_iterations(monkeypatch, events)
        assert_same_fit(fit(store, memory=memory), undisturbed)
        assert not events
        assert first - set(client.nthreads())


def test_data_is_streamed_once_the_remaining_workers_cannot_hold_it(store, undisturbed, monkeypatch):
    monkeypatch.setattr(passes, "room_per_thread", lambda *_: 200_000)  # of 288,000 bytes
    with local_cluster() as cluster, connect(cluster) as client:
        at_iterations(monkeypatch, {2: lambda: client.retire_workers(sorted(client.nthreads())[:1])})
        model = fit(store)
    assert model.memory_ == "stream"
    assert_same_fit(model, undisturbed)


def test_losing_the_scheduler_and_resuming(store, undisturbed, tmp_path, monkeypatch):
    port, checkpoint = free_port(), tmp_path / "state.json"
    address = f"tcp://127.0.0.1:{port}"
    with scheduler(port) as process, worker(address), dask.config.set({"distributed.comm.timeouts.connect": "3s"}):
        with Client(address, timeout=60) as client:
            client.wait_for_workers(1)
        with Client(address):
            at_iterations(monkeypatch, {4: process.kill})
            with pytest.raises(ConnectionError, match=r"scheduler was lost.*checkpoint="):
                fit(store, checkpoint=checkpoint)
    seen = []
    monkeypatch.setattr(ProgressLine, "iteration", lambda self, count, value: seen.append(count))
    assert_same_fit(fit(store, checkpoint=checkpoint), undisturbed)
    assert seen[0] == 5


def test_no_workers_at_the_start_or_in_the_middle(store, monkeypatch):
    with local_cluster(1) as cluster, connect(cluster), dask.config.set({"distmmcem.worker-timeout": "0.5s"}):
        at_iterations(monkeypatch, {2: lambda: (cluster.scale(0), wait_until(lambda: not cluster.scheduler.workers))})
        for _ in ("in the middle", "at the start"):
            with pytest.raises(RuntimeError, match=r"no workers for 0.5 s. Start some"):
                fit(store)


def test_an_adaptive_cluster_starts_a_worker_and_keeps_it_until_the_end(store, undisturbed, monkeypatch):
    def note_the_target(client, block_bytes):
        wait_until(lambda: not cluster.scheduler.total_occupancy)
        targets.append(cluster.scheduler.adaptive_target())
        return 0

    targets = []
    monkeypatch.setattr(passes, "room_per_thread", note_the_target)
    with local_cluster(0, processes=False, protocol="tcp://") as cluster, connect(cluster):
        cluster.adapt(minimum=0, maximum=1, interval="20ms")
        assert_same_fit(fit(store), undisturbed)
        wait_until(lambda: not cluster.scheduler.workers)
    assert set(targets) == {1}


def test_an_asynchronous_client_is_refused_with_a_remedy_that_works(cluster, store):
    async def main():
        async with Client(cluster.scheduler_address, asynchronous=True):
            with pytest.raises(RuntimeError, match=r"asynchronous.*asyncio\.to_thread"):
                fit(store)
            before = cluster.scheduler.n_tasks
            assert_same_parameters(await asyncio.to_thread(fit, store, max_iter=1), expected)
            assert cluster.scheduler.n_tasks > before

    expected = fit(X, max_iter=1)
    asyncio.run(main())


def test_an_unreachable_scheduler(store, tmp_path):
    result = run_cli("fit", store, "-g2", f"--scheduler=tcp://127.0.0.1:{free_port()}", "--wait=1", status=1)
    assert "Cannot connect to the scheduler at tcp://127.0.0.1" in result.stderr
    result = run_cli("fit", store, "-g2", f"--scheduler=tls://127.0.0.1:{free_port()}", "--wait=1", status=1)
    assert "a TLS cluster needs" in result.stderr
    result = run_cli("fit", store, "-g2", "--scheduler-file", tmp_path / "none.json", "--wait=0.3", status=1)
    assert "did not name a scheduler" in result.stderr


@pytest.mark.parametrize(
    ("package", "message"),
    [("raise ImportError", "does not have distmmcem"), ("__version__ = '0.0.1'", "has distmmcem 0.0.1")],
)
def test_a_worker_without_the_package_or_with_another_version(package, message, store, tmp_path):
    (tmp_path / "other").mkdir()
    (tmp_path / "other/distmmcem.py").write_text(package)
    port, file = free_port(), tmp_path / "scheduler.json"
    with (
        scheduler(port, "--scheduler-file", file),
        worker(f"127.0.0.1:{port}", env={"PYTHONPATH": str(tmp_path / "other")}, cwd=tmp_path),
    ):
        result = run_cli("fit", store, "-g2", "--scheduler-file", file, "--wait=20", status=1)
    assert f"{message}. Install distmmcem {dm.__version__}" in result.stderr


def test_a_worker_that_changes_version_in_the_middle(store, client, monkeypatch):
    def pretend(version):
        import distmmcem

        distmmcem.__version__ = version

    at_iterations(monkeypatch, {1: lambda: client.run(pretend, "9.9")})
    try:
        with pytest.raises(RuntimeError, match=r"has distmmcem 9\.9"):
            fit(store)
    finally:
        client.run(pretend, dm.__version__)


def test_a_store_that_the_workers_cannot_see(store, client):
    table = dm.open_table(store)
    shutil.move(store, store.with_name("moved"))
    with pytest.raises(FileNotFoundError, match=rf"{store} cannot be opened on worker tcp://127.0.0.1.*shared file"):
        fit(table)


def test_someone_elses_lazy_array_that_turns_into_fill_values(store, client, monkeypatch):
    lazy = da.from_zarr(store)
    at_iterations(monkeypatch, {1: lambda: shutil.move(store, store.with_name("moved"))})
    with pytest.raises(RuntimeError, match="data changed between two passes"):
        fit(lazy, memory="stream")


@pytest.mark.parametrize("spoil", [lambda data: data[: len(data) // 2], lambda data: b"", lambda data: data[::-1]])
def test_a_corrupt_chunk(spoil, store, client):
    chunk = store / "c/3/0"
    chunk.write_bytes(spoil(chunk.read_bytes()))
    with pytest.raises(OSError, match=r"Rows 1,500 to 1,999 of .*x\.zarr could not be read.*damaged"):
        fit(store)


def test_workers_that_keep_dying(monkeypatch):
    def fatal(block):
        os._exit(1)

    lazy = da.from_array(X, -1).map_blocks(fatal, meta=np.empty((0, 0)))
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        local_cluster(1) as cluster,
        connect(cluster),
        pytest.raises(RuntimeError, match=r"keep dying.*more memory"),
    ):
        fit(lazy)


def test_releasing_blocks_that_still_have_dependents_keeps_the_connection(client):
    from distmmcem.engine.cluster import release

    kept = da.ones((40, 2), chunks=10).persist()
    total = client.compute((kept + 1).sum(), optimize_graph=False)
    total.result()
    release(client, kept)
    assert client.submit(abs, -1, pure=False).result() == 1
    assert total.result() == 160


def closed_inside_its_block(address, stack):
    stack.enter_context(Client(address)).close()


def closed_in_the_order_opened(address, stack):
    for client in [Client(address), Client(address)]:
        client.close()


def never_connected(address, stack):
    client = Client.__new__(Client)
    with pytest.raises(TypeError, match="TLS"):
        client.__init__(address.replace("tcp", "tls"))
    stack.callback(client.close)


@pytest.mark.parametrize("leave", [closed_inside_its_block, closed_in_the_order_opened, never_connected])
def test_what_dask_remembers_of_a_dead_client_does_no_harm(leave, cluster, store, undisturbed, tmp_path):
    with dask.config.set(scheduler=None), ExitStack() as stack:
        leave(cluster.scheduler_address, stack)
        assert dask.config.get("scheduler") or Client.current().status == "closed"
        assert_same_fit(fit(store, memory="resident"), undisturbed)
        run_cli("convert", store, tmp_path / "copy.zarr")


def test_a_client_that_is_named_in_the_configuration_alone(cluster, store, undisturbed):
    with Client(cluster, set_as_default=False) as client, dask.config.set(scheduler=client):
        before = cluster.scheduler.n_tasks
        assert_same_fit(fit(store, memory="resident"), undisturbed)
        assert cluster.scheduler.n_tasks > before
