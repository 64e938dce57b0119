import json

import numpy as np
import pandas as pd
import pytest
import s3fs
import zarr
from moto.server import ThreadedMotoServer

import distmmcem as dm
from tests.helpers import assert_same_fit, cells_of, connect, fit, local_cluster, make_data, run_cli, write_zarr

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:(moto|botocore|aiobotocore)")

X = make_data(3000)[0]
URL = "s3://bucket/x.zarr"


@pytest.fixture(scope="module")
def storage(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
            patch.setenv(name, "dummy")
        server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
        server.start()
        options = {
            "endpoint_url": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
            "key": "dummy",
            "secret": "dummy",
        }
        files = s3fs.S3FileSystem(**options)
        files.mkdir("bucket")
        files.put(str(write_zarr(tmp_path_factory.mktemp("s3") / "x.zarr", X, (1000, 4))), URL, recursive=True)
        yield options
        server.stop()


def test_a_fit_on_a_process_cluster(storage, small_blocks):
    expected = fit(X, max_iter=2)
    with local_cluster(1) as cluster, connect(cluster):
        table = dm.open_table(URL, storage_options=storage)
        model = fit(table, max_iter=2, memory="stream")
        np.testing.assert_array_equal(model.predict(table).compute(), expected.predict(X))
    assert_same_fit(model, expected)


def test_other_formats(storage):
    frame = pd.DataFrame(X, columns=list("abcd"))
    frame.to_parquet("s3://bucket/x.parquet", storage_options=storage)
    frame.to_csv("s3://bucket/x.csv.gz", index=False, storage_options=storage)
    with s3fs.S3FileSystem(**storage).open("bucket/x.npy", "wb") as file:
        np.save(file, X)
    for name in ("x.parquet", "x.csv.gz", "x.npy"):
        np.testing.assert_array_equal(cells_of(dm.open_table(f"s3://bucket/{name}", storage_options=storage)), X)


def test_the_command_line(storage):
    flags = [f"--storage-option={key}={value}" for key, value in storage.items()]
    summary = json.loads(run_cli("fit", URL, "-g3", "--seed=0", "--json", *flags).stdout)
    assert summary["log_likelihood"] == pytest.approx(fit(X).log_likelihood_, rel=1e-12)
    assert "nothing at s3://bucket/typo" in run_cli("fit", "s3://bucket/typo", "-g3", *flags, status=1).stderr


def test_a_variable_that_is_added_to_a_group_is_seen(storage, tmp_path):
    group, files = zarr.open_group(tmp_path / "g.zarr", mode="w"), s3fs.S3FileSystem(**storage)
    for count, name in enumerate("abc", 1):
        group.create_array(name, data=np.ones(5))
        for path in (tmp_path / "g.zarr").rglob("*"):
            if path.is_file():
                files.put_file(str(path), f"bucket/{path.relative_to(tmp_path).as_posix()}")
        assert dm.open_table("s3://bucket/g.zarr", storage_options=storage).shape == (5, count)
