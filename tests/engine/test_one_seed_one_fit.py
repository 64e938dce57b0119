from functools import cache

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import get_task_stream
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import METHODS, assert_same_fit, fit, make_data, start_at, write_zarr

X = make_data(1500, 5, separation=1.5)[0]
WEIGHTS = np.random.default_rng(0).integers(0, 4, len(X))
OPTIONS = {"n_warmup": 3, "max_iter": 6, "n_init": 2}


@cache
def in_memory(method, name, weighted):
    return fit(X, method=method, covariance_type=name, sample_weight=WEIGHTS if weighted else None, **OPTIONS)


def chunks(total):
    """Any cuts, empty chunks included."""
    cuts = st.lists(st.integers(0, total), max_size=8)
    return cuts.map(lambda cuts: tuple(np.diff([0, *sorted(cuts), total]).tolist()))


@given(
    rows=chunks(len(X)),
    columns=chunks(5),
    weights=st.none() | chunks(len(X)),
    method=st.sampled_from(METHODS),
    name=st.sampled_from(["VVV", "VVI", "EVE"]),
    memory=st.sampled_from(["resident", "stream"]),
    threads=st.integers(1, 4),
)
def test_any_chunking_and_any_number_of_threads(small_blocks, rows, columns, weights, method, name, memory, threads):
    lazy_weights = weights and da.from_array(WEIGHTS, (weights,))
    with dask.config.set(num_workers=threads):
        lazy = da.from_array(X, (rows, columns))
        model = fit(lazy, method=method, covariance_type=name, memory=memory, sample_weight=lazy_weights, **OPTIONS)
    assert_same_fit(model, in_memory(method, name, bool(weights)))


@pytest.fixture(scope="module", params=METHODS)
def expected(request):
    """Made before a test has its client and its small blocks."""
    return fit(X, method=request.param)


@pytest.mark.parametrize("memory", ["resident", "stream"])
def test_a_process_cluster(expected, memory, small_blocks, client, tmp_path):
    for source in (write_zarr(tmp_path / "x.zarr", X, (100, 2)), X):
        with get_task_stream(client) as stream:
            model = fit(source, method=expected.method, memory=memory)
        assert_same_fit(model, expected)
        assert len({task["worker"] for task in stream.data}) == 2


@pytest.mark.parametrize("name", ["VVV", "VEE"])
def test_a_long_accelerated_climb(name, small_blocks):
    slow, truth = make_data(3000, 2, separation=0.8, seed=1)
    options = {**start_at(truth), "covariance_type": name, "method": "exact", "tol": 1e-8}
    first, second = (fit(da.from_array(slow, size), **options) for size in (1100, 700))
    assert first.n_iter_ > 40
    assert_same_fit(first, second)


def test_when_the_sample_is_a_small_part_of_the_table(small_blocks, monkeypatch):
    monkeypatch.setattr("distmmcem.common.sampling._SAMPLE_ROWS", (200, 200))
    first, second = (fit(da.from_array(X, size), sample_weight=WEIGHTS, **OPTIONS) for size in (77, 600))
    assert_same_fit(first, second)


def test_seeds_differ_and_global_random_state_is_left_alone():
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    unseeded = fit(X, random_state=None, **OPTIONS)
    assert_same_fit(fit(X, random_state=unseeded.summary()["seed"], **OPTIONS), unseeded, 0)
    assert fit(X, random_state=None, **OPTIONS).log_likelihood_ != unseeded.log_likelihood_
    np.testing.assert_array_equal(np.random.get_state()[1], before)  # noqa: NPY002


@pytest.mark.parametrize("make", [np.random.default_rng, np.random.RandomState])
def test_numpy_generators_are_seeds(make):
    assert_same_fit(fit(X, random_state=make(3), **OPTIONS), fit(X, random_state=make(3), **OPTIONS), 0)
