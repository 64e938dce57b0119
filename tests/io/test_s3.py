import json

import numpy as np
import pandas as pd
import pytest
import s3fs
import xarray as xr
import zarr
from moto.server import ThreadedMotoServer

import distmmcem as dm
from distmmcem.analysis import exports
from distmmcem.analysis.prediction import Prediction
from distmmcem.common.progress import RowCounter
from distmmcem.io.write import results, stores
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
        files.rm("bucket", recursive=True)  # the mock keeps it for the next server of this process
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


def flags_for(storage):
    return [f"--storage-option={key}={value}" for key, value in storage.items()]


def keys(storage, folder):
    files = s3fs.S3FileSystem(**storage)
    files.invalidate_cache()
    return sorted(files.find(f"bucket/{folder}"))


@pytest.fixture
def model(storage):
    fit(X).save("s3://bucket/model.json", storage)
    return dm.load("s3://bucket/model.json", storage)


def test_models_and_checkpoints_in_a_bucket(storage, model):
    assert_same_fit(model, fit(X), 0)
    command = ["fit", URL, "-g3", "--seed=0", "--checkpoint=s3://bucket/state.json", *flags_for(storage)]
    run_cli(*command, "-o", "s3://bucket/fitted.json")
    assert "exists" in run_cli(*command, "-o", "s3://bucket/fitted.json", status=1).stderr
    assert "Resuming from s3://bucket/state.json" in run_cli(*command).stderr
    assert_same_fit(dm.load("s3://bucket/fitted.json", storage), model)
    assert "does not exist" in run_cli(*command, "-o", "s3://typo/model.json", status=1).stderr
    assert "which is in use" in run_cli("convert", URL, f"{URL}/in.zarr", *flags_for(storage), status=1).stderr


@pytest.mark.parametrize("name", ["out.zarr", "out.parquet/", "one.parquet", "out.csv", "out.nc"])
def test_every_format_from_a_local_file_to_a_bucket(name, storage, tmp_path):
    for rows, more in (X, []), (X[:70] + 1, ["--overwrite"]):
        np.save(tmp_path / "x.npy", rows)
        run_cli("convert", tmp_path / "x.npy", f"s3://bucket/each/{name}", *flags_for(storage), *more)
        header = {"header": True} if name == "out.csv" else {}
        found = dm.open_table(f"s3://bucket/each/{name}", storage_options=storage, **header)
        np.testing.assert_array_equal(cells_of(found), rows)
    assert not [key for key in keys(storage, "each") if "partial" in key or "unfinished" in key]


@pytest.mark.parametrize("name", ["out.zarr", "out.parquet/"])
def test_a_write_that_is_cut_short_is_never_read_and_spares_the_old(name, storage, monkeypatch):
    command = ["convert", URL, url := f"s3://bucket/cut/{name}", *flags_for(storage), "--overwrite"]

    def cut_short(table, blocks, span):
        yield next(blocks)
        raise KeyboardInterrupt

    def killed():
        with monkeypatch.context() as patch:
            patch.setattr(exports, "_counted", cut_short)
            patch.setattr(s3fs.S3FileSystem(**storage), "rm", None)  # nothing is cleaned up
            run_cli(*command, status=130)

    killed()
    with pytest.raises(ValueError, match="was not written to its end"):
        dm.open_table(url, storage_options=storage)
    run_cli(*command)
    killed()
    np.testing.assert_array_equal(cells_of(dm.open_table(url, storage_options=storage)), X)


@pytest.mark.parametrize("name", ["out.zarr", "out.parquet"])
def test_the_workers_write_and_append(name, storage, model, cluster, monkeypatch):
    monkeypatch.setattr(stores, "_CHUNK_CELLS", 1000)
    monkeypatch.setattr(results, "_FEWEST_ROWS", 1)
    monkeypatch.setattr(RowCounter, "add", None)  # which the driver calls for rows that it is handed
    frame = pd.DataFrame(X).rename(columns=str).assign(id=pd.array([*range(2999), None], "Int64"))
    command = ["impute", "s3://bucket/model.json", "s3://bucket/in.parquet"]
    command += ["-o", url := f"s3://bucket/workers/{name}", "--append", f"--scheduler={cluster.scheduler_address}"]
    dm.GaussianMixture.from_parameters(model.weights_, model.means_, model.covariances_, list("0123")).save(
        command[1], storage
    )
    monkeypatch.setattr(Prediction, "with_domain", lambda self: self)
    for n_rows in (1100, 3000):
        frame[:n_rows].to_parquet(command[2], storage_options=storage, row_group_size=400)
        said = run_cli(*command, *flags_for(storage)).stderr
    assert f"of the {np.isnan(X[1100:]).sum():,} filled" in said
    if name == "out.zarr":
        found = xr.open_zarr(url, storage_options=storage)
        values, ids = found["data"], found["id"]
    else:
        values = pd.read_parquet(url, storage_options=storage)
        ids = values.pop("id").astype(float)
        assert len(keys(storage, f"workers/{name}")) > 4
    np.testing.assert_allclose(values, model.impute(X), 0, 1e-12)
    np.testing.assert_array_equal(ids, frame["id"].astype(float))
