import gc

import dask
import pytest
from distributed import Client
from distributed.utils import get_mp_context
from hypothesis import HealthCheck, settings

from distmmcem.common.blas import one_blas_thread
from distmmcem.engine import sizing
from tests.helpers import connect, local_cluster

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# Dask's watch over its own speed takes an eighth of a core for each cluster, even an idle one.
dask.config.set(
    {
        "distributed.worker.profile.enabled": False,
        "distributed.admin.tick.interval": "1s",
        "distributed.admin.system-monitor.disk": False,
    }
)

# Workers are forked from a process that has the libraries, which take seconds to import. Each still imports distmmcem
# for itself. The examples and the commands that run as programs start their workers in Dask's usual way.
dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"})
get_mp_context().set_forkserver_preload(["distributed", "dask.array", "numba", "scipy.optimize", "xarray", "zarr"])


def pytest_collection_finish():
    """What the libraries made on import need not be searched for garbage again and again."""
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def one_thread_for_the_oracle():
    with one_blas_thread():
        yield


@pytest.fixture
def small_blocks(monkeypatch):
    """Blocks of at most 40 kB, so that small data takes the paths of large data."""
    monkeypatch.setattr(sizing, "BLOCK_BYTES", 40_000)
    monkeypatch.setattr(sizing, "_LEAST_BYTES", 1)


@pytest.fixture
def no_least_work(monkeypatch):
    """So that a small table has the budget of a large one: a number of its own iterations."""
    monkeypatch.setattr("distmmcem.search.budget._LEAST_WORK", 0)


@pytest.fixture(scope="module")
def brief_searches():
    """`no_least_work` for a module and its fixtures, where any sound fit will do. It reaches no other process."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("distmmcem.search.budget._LEAST_WORK", 0)
        yield


@pytest.fixture(scope="session")
def cluster():
    with local_cluster() as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    """The default client, on two worker processes."""
    with connect(cluster) as client:
        yield client


@pytest.fixture(autouse=True)
def no_client_is_left_behind():
    """It would take over the Dask work of whichever test came next."""
    yield
    assert dask.config.get("scheduler", None) is None
    with pytest.raises(ValueError, match="No clients found"):
        Client.current()
