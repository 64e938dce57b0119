"""How often data is read, how large tasks are, and what stays in memory."""

import gc
import logging
import re
from collections import Counter

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import zarr
from dask.callbacks import Callback
from zarr.storage import LocalStore

import distmmcem as dm
from distmmcem.engine import cluster as engine_cluster
from distmmcem.engine import first_pass, memory, passes, sizing
from distmmcem.engine.blocks import open_blocks
from distmmcem.engine.packed import Packed
from distmmcem.engine.sizing import BLOCK_BYTES, packed_bytes, plan_batches, plan_blocks
from distmmcem.report.progress import ProgressLine
from tests.helpers import assert_same_fit, connect, fit, local_cluster, make_data, start_at, write_zarr
from tests.processes import wait_until

X, TRUTH = make_data(6000)


@pytest.fixture
def reads(monkeypatch):
    """How often each chunk has been read."""
    counts, get = Counter(), LocalStore.get

    async def counting(self, key, *arguments, **options):
        counts.update([key] if key.startswith("c/") else [])
        return await get(self, key, *arguments, **options)

    monkeypatch.setattr(LocalStore, "get", counting)
    return counts


@pytest.mark.parametrize("chunks", [(7, 4), (500, 4), (300, 1)])
@pytest.mark.parametrize(("choice", "expected"), [("resident", 1), ("disk", 1), ("stream", 5)])
def test_reads_of_each_chunk(chunks, choice, expected, reads, small_blocks, tmp_path):
    """The first pass, which keeps the rows. Or else one more for each M-step and one for the last likelihood."""
    store = write_zarr(tmp_path / "x.zarr", X[:1400], chunks)
    reads.clear()
    model = fit(store, memory=choice, max_iter=3, n_init=2)
    assert (model.memory_, model.n_passes_) == (choice, 5)
    assert len(reads) == zarr.open_array(store).nchunks
    assert set(reads.values()) == {expected}


@pytest.mark.parametrize("choice", ["resident", "stream"])
def test_an_iteration_is_one_task_for_each_block_and_a_tree(choice, small_blocks, tmp_path):
    graphs = []
    with Callback(posttask=lambda *_: graphs.append(graphs.pop() + 1), start=lambda graph: graphs.append(0)):
        fit(write_zarr(tmp_path / "x.zarr", X, (600, 4)), memory=choice, max_iter=3, n_init=2)
    blocks, tree = 10, 2 + 1
    first_pass = [blocks, blocks + tree, blocks] if choice == "resident" else [blocks + tree]
    assert graphs == [*first_pass, *[blocks + tree] * 4]


def test_small_data_in_memory_builds_no_graph():
    graphs = []
    with Callback(start=graphs.append):
        fit(X).impute(X)
    assert not graphs


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((10**7, 50), {"chunks": "auto"}),
        ((10**8, 10), {"chunks": (100, 10)}),
        ((10**8, 10), {"chunks": (10**8, 1)}),
        ((10**8, 10), {"chunks": (10_000, 5), "shards": (100_000, 10)}),
        ((10**8, 10), {"chunks": (10_000, 5), "shards": (10**7, 10)}),
        ((10**6, 1000), {"chunks": (1000, 100)}),
    ],
)
def test_tasks_have_a_good_size_whatever_the_chunks(shape, options, tmp_path):
    array = zarr.create_array(tmp_path / "x.zarr", shape=shape, dtype="f4", fill_value=np.nan, **options)
    lengths = np.array(plan_blocks(dm.open_table(array).cells, n_threads=2))
    assert lengths.sum() == shape[0]
    assert packed_bytes(lengths.max(), shape[1]) <= 1.5 * BLOCK_BYTES
    assert packed_bytes(np.median(lengths), shape[1]) >= 0.4 * BLOCK_BYTES
    if array.chunks[0] <= lengths.max():
        unit = array.shards[0] if array.shards and array.shards[0] <= lengths.max() else array.chunks[0]
        assert not (lengths[:-1] % unit).any()


@pytest.mark.parametrize("options", [{"chunks": (6000, 1)}, {"chunks": (50, 2), "shards": (3000, 4)}])
def test_huge_and_sharded_chunks_give_the_same_fit(options, small_blocks, tmp_path):
    store = write_zarr(tmp_path / "x.zarr", X, **options)
    assert_same_fit(fit(store, **start_at(TRUTH), max_iter=2), fit(X, **start_at(TRUTH), max_iter=2))


@pytest.fixture
def never_slow(monkeypatch):
    """On a busy machine a source can seem slow, and is then kept on disk."""
    monkeypatch.setattr(passes, "SLOW_SECONDS", np.inf)


def test_the_choice_follows_the_workers_memory(never_slow, tmp_path, caplog):
    rows = make_data(100_000, 10)[0].astype("f4")
    large = da.concatenate([da.from_zarr(write_zarr(tmp_path / "x.zarr", rows, rows.shape))] * 40)  # 380 MB packed
    with (
        local_cluster(1, memory_limit="1.4GB") as cluster,
        connect(cluster),
        caplog.at_level(logging.INFO, "distmmcem"),
    ):
        assert fit(rows, max_iter=1, n_init=1).memory_ == "resident"
        assert "Keeping them in memory" in caplog.text
        assert fit(large, max_iter=1, n_init=1, method="exact").memory_ == "stream"
        assert "Streaming them" in caplog.text
        (worker,) = cluster.scheduler.workers.values()
        assert worker.memory.spilled == 0


def test_the_threaded_scheduler_streams_what_does_not_fit(never_slow, monkeypatch, small_blocks, tmp_path):
    alive = []

    def count(*_):
        alive.append(sum(type(each) is Packed and each.tiles.values.size < 6000 for each in gc.get_objects()))

    store = write_zarr(tmp_path / "x.zarr", X, (600, 4))
    gc.freeze()  # so that only newer objects are gone through
    with Callback(finish=count):
        assert fit(store, **start_at(TRUTH), max_iter=1).memory_ == "resident"
    assert max(alive) == 10
    alive.clear()
    monkeypatch.setattr(memory, "MEMORY_LIMIT", 10**8)
    with dask.config.set(num_workers=2), Callback(posttask=count):
        assert fit(store, **start_at(TRUTH), max_iter=1).memory_ == "stream"
    assert max(alive) <= 2


@pytest.mark.parametrize("ending", [None, ZeroDivisionError, KeyboardInterrupt])
def test_nothing_stays_on_the_cluster(ending, client, cluster, small_blocks, monkeypatch):
    def iteration(*_):
        held.append(len(cluster.scheduler.tasks))
        if ending:
            raise ending

    held, errors = [], []
    monkeypatch.setattr(ProgressLine, "iteration", iteration)
    mine = da.ones(len(X), chunks=3000).persist()
    try:
        fit(X, sample_weight=mine, max_iter=2, n_init=1)
    except (ZeroDivisionError, KeyboardInterrupt) as error:
        errors.append(error)  # its traceback keeps the futures alive
    assert len(errors) == bool(ending)
    assert held[0] > 8
    wait_until(lambda: len(cluster.scheduler.tasks) == 2, 10)
    assert mine.sum().compute() == len(X)


def test_large_parameters_are_sent_once(client, small_blocks):
    wide = make_data(300, 100, 2, missing=0.01)[0]
    model = fit(wide, 2, covariance_type="EEE", max_iter=1, n_init=1)
    lazy = model.impute(da.from_array(wide, 100))
    assert sum(str(key).startswith("parameters") for key in lazy.dask) == 1
    np.testing.assert_allclose(lazy.compute(), model.impute(wide), atol=1e-10)
    assert model.score(wide) * 300 == pytest.approx(model.log_likelihood_)


def test_results_stream_to_zarr_and_parquet(client, small_blocks, tmp_path):
    model, store = fit(X, max_iter=1, n_init=1), write_zarr(tmp_path / "x.zarr", X, (1900, 2))
    model.impute(store).to_zarr(tmp_path / "filled.zarr")
    np.testing.assert_allclose(zarr.open_array(tmp_path / "filled.zarr")[:], model.impute(X), atol=1e-12)
    dd.from_dask_array(model.predict_proba(store), columns=list("abc")).to_parquet(tmp_path / "p.parquet")
    np.testing.assert_allclose(pd.read_parquet(tmp_path / "p.parquet").sort_index(), model.predict_proba(X), atol=1e-12)


@pytest.mark.parametrize(
    ("n_blocks", "n_threads", "n_tasks"),
    [(70, 2, 70), (2_400, 2, 64), (24_000, 2, 376), (2_400, 100, 300), (24_000, 1_000, 1_000)],
)
def test_a_task_gets_more_blocks_as_the_table_grows(n_blocks, n_threads, n_tasks):
    batches = plan_batches(lengths := tuple(range(1, n_blocks + 1)), n_threads)
    assert (len(batches), sum(batches, ())) == (n_tasks, lengths)


@pytest.mark.parametrize("choice", ["resident", "disk", "stream"])
def test_batches_of_blocks_give_the_same_fit(choice, reads, monkeypatch, tmp_path):
    options = {"sample_weight": np.arange(6000) % 3, "labels": np.where(np.arange(6000) % 50, -1, 0), "max_iter": 2}
    expected, store, graphs = fit(X, n_init=1, **options), write_zarr(tmp_path / "x.zarr", X, (70, 4)), []
    for name, value in {"BLOCK_BYTES": 8_000, "_LEAST_BYTES": 1, "_LEAST_TASKS": 6}.items():
        monkeypatch.setattr(sizing, name, value)
    reads.clear()
    with dask.config.set(num_workers=2), Callback(start=graphs.append):
        assert_same_fit(fit(store, memory=choice, n_init=1, **options), expected)
    assert set(reads.values()) == {4 if choice == "stream" else 1}
    merges = sum(str(key).startswith("_merge") for key in graphs[-1])
    assert merges == (6 + 1 if choice == "disk" else 1)  # of 43 blocks, or of 6 batches


def test_the_sample_is_the_same_if_the_weight_lies_in_a_few_blocks(small_blocks, monkeypatch):
    monkeypatch.setattr("distmmcem.common.sampling._SAMPLE_ROWS", (200, 200))
    for weights in (np.ones(6000), np.where(np.arange(6000) < 300, 1e4, 1.0)):
        samples = []
        for rows in (X, da.from_array(X, (100, 4))):
            with open_blocks(rows, weights) as blocks:
                samples.append(first_pass.run_first_pass(blocks, 4, 0, first_pass.Wanted()).sample)
        assert len(samples[1].positions) == 200
        np.testing.assert_array_equal(samples[0].positions, samples[1].positions)


@pytest.mark.parametrize("choice", ["resident", "stream"])
def test_progress_counts_the_rows_of_each_pass(choice, small_blocks, monkeypatch):
    told = []
    monkeypatch.setattr(ProgressLine, "rows", lambda _, done, total: told.append(round(done)) if total else None)
    model = fit(da.from_array(X, (600, 4)), memory=choice, max_iter=1, **start_at(TRUTH))
    assert told == list(range(0, 6001, 600)) * model.n_passes_


def test_progress_on_a_cluster_shows_the_share_the_rate_and_the_time_left(client, small_blocks, monkeypatch, capsys):
    monkeypatch.setattr(engine_cluster, "_POLL_SECONDS", 0.01)
    fit(da.from_array(X, (600, 4)), memory="stream", max_iter=1, progress=True, **start_at(TRUTH))
    assert re.search(r"\d+% of this pass, [\d.]+k? rows/s, \d\d:\d\d left \| Reading the data", capsys.readouterr().err)
