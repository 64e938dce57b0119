import os
import pickle
import shutil
import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr

import distmmcem as dm
from tests.helpers import assert_same_fit, cells_of, fit, make_data, write_zarr

pytestmark = pytest.mark.filterwarnings(
    "ignore:Consolidated metadata", "ignore::zarr.errors.UnstableSpecificationWarning"
)

X = make_data(300)[0]
NAMES = list("abcd")
ARRAY = xr.DataArray(X, {"id": np.arange(300), "band": NAMES}, ("id", "band"), "x")


@pytest.fixture(params=[2, 3])
def version(request):
    return request.param


@pytest.fixture
def path(tmp_path):
    return tmp_path / "data.zarr"


@pytest.mark.parametrize(
    ("dataset", "options"),
    [
        (ARRAY.to_dataset(), {}),
        (ARRAY.to_dataset().assign(label=("id", np.zeros(300, int))), {}),
        (ARRAY.to_dataset("band").assign_coords(site=("id", np.ones(300))), {}),
        (ARRAY.T.to_dataset(), {"feature_dim": "band"}),
        (xr.Dataset({"x": ARRAY, "y": ARRAY + 1}), {"variable": "x"}),
        (xr.Dataset({"x": ARRAY.fillna(0), "holes": ARRAY.isnull()}), {"mask": "holes"}),
        (ARRAY.fillna(0).to_dataset(), {"mask": np.isnan(X)}),
    ],
)
def test_layouts_of_a_group(dataset, options, version, path):
    dataset.chunk(id=70).to_zarr(path, zarr_format=version)
    table = dm.open_table(path, **options)
    assert table.columns == tuple(NAMES)
    np.testing.assert_array_equal(cells_of(table), X)
    np.testing.assert_array_equal(cells_of(dm.open_table(path, columns=["d", "a", "b"], **options)), X[:, [3, 0, 1]])


def test_a_bare_array_in_every_guise(version, path, monkeypatch):
    write_zarr(path, X, (64, 3), zarr_format=version)
    monkeypatch.chdir(path.parent)
    sources = [path, str(path), f"file://{path}", path.name, zarr.open_array(path.name, mode="r")]
    tables = [dm.open_table(source) for source in sources]
    monkeypatch.chdir("/")
    for table in tables:
        np.testing.assert_array_equal(cells_of(table), X)
    model = fit(path)
    assert_same_fit(model, fit(X))
    assert isinstance(model.predict(path), da.Array)


@pytest.mark.parametrize(
    ("stored", "fill", "attributes", "expected"),
    [
        (np.float64([0, 1, 2]), 0, {}, [0, 1, 2]),
        (np.int32([0, 1, 2]), 0, {}, [0, 1, 2]),
        (np.float64([-9999, 0, 2]), -9999, {}, [np.nan, 0, 2]),
        (np.int16([-9999, 0, 2]), -9999, {}, [np.nan, 0, 2]),
        (np.float64([-1, 0, 2]), 0, {"_FillValue": -1}, [np.nan, 0, 2]),
        (np.float64([-1, 0, 2]), 0, {"_FillValue": "AAAAAAAA8L8="}, [np.nan, 0, 2]),
        (np.float64([-1, 0, 2]), 0, {"_FillValue": 0}, [-1, np.nan, 2]),
        (np.float32([-999.9, 0, 2]), 0, {"missing_value": -999.9}, [np.nan, 0, 2]),
        (np.int16([-1, -2, 2]), 0, {"missing_value": [-1, -2]}, [np.nan, np.nan, 2]),
        (np.int16([-99, 0, 4]), 0, {"_FillValue": -99, "scale_factor": 0.5, "add_offset": 10}, [np.nan, 10, 12]),
        (np.int8([-1, -2, 4]), 0, {"_FillValue": -1, "_Unsigned": "true"}, [np.nan, 254, 4]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*chunks, which are read as zeros")
def test_fill_values_and_packing(stored, fill, attributes, expected, version, path):
    write_zarr(path, stored[:, None], (1, 1), fill_value=fill, attributes=attributes, zarr_format=version)
    np.testing.assert_array_equal(cells_of(path)[:, 0], expected)


def test_what_xarray_packed(version, path):
    ARRAY.to_zarr(
        path, zarr_format=version, encoding={"x": {"dtype": "int16", "scale_factor": 0.001, "_FillValue": -32768}}
    )
    np.testing.assert_allclose(cells_of(path), X, atol=0.00051)


def test_zeros_that_xarray_already_lost_are_reported(path):
    group = zarr.open_group(path, zarr_format=2)
    group.create_array("x", data=np.eye(3), fill_value=0, attributes={"_ARRAY_DIMENSIONS": ["row", "column"]})
    with pytest.warns(dm.DataWarning, match="every 0 in 'x' into NaN.*store's path"):
        dm.open_table(xr.open_zarr(path, consolidated=False))


def test_rows_appended_after_consolidation(version, path):
    ARRAY[:100].drop_vars("id").to_zarr(path, zarr_format=version, consolidated=True)
    stale = zarr.open_group(path, mode="r")
    zarr.open_array(path / "x", mode="r+").append(X[100:])
    for source in (path, stale, stale["x"]):
        np.testing.assert_array_equal(cells_of(source), X)


def test_a_store_rewritten_under_the_same_path(path, client):
    model = fit(write_zarr(path, X))
    kept = model.impute(path).persist()
    kept.compute()
    write_zarr(path, X + 100, overwrite=True)
    np.testing.assert_allclose(fit(path).means_, model.means_ + 100)
    np.testing.assert_allclose(model.impute(path).compute(), model.impute(X + 100))


def test_a_mistyped_path_creates_nothing(path):
    with pytest.raises(FileNotFoundError, match="Check the path"):
        dm.open_table(path)
    assert os.listdir(path.parent) == []


def test_a_store_that_has_gone_does_not_read_as_fill(path):
    table = dm.open_table(write_zarr(path, X, fill_value=0))
    shutil.move(path, path.with_name("elsewhere"))
    with pytest.raises(FileNotFoundError, match=r"data\.zarr cannot be opened on host"):
        fit(table)


def test_dates_are_not_numbers(version, path):
    ARRAY.to_dataset("band").assign(when=("id", np.arange(300).astype("M8[D]"))).to_zarr(path, zarr_format=version)
    with pytest.raises(ValueError, match=r"'when' .dates or times"):
        dm.open_table(path)


@pytest.fixture
def served(tmp_path):
    """The folder's URL, and a list of statuses: with one in it, that is the answer to a request for a listing."""
    refusal = []

    class Handler(SimpleHTTPRequestHandler):
        def list_directory(self, path):
            return self.send_error(*refusal) if refusal else super().list_directory(path)

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}", refusal
        server.shutdown()


@pytest.mark.parametrize("status", [None, 403, 404])
def test_columns_keep_their_names_over_http(status, served, version, tmp_path):
    url, refusal = served
    refusal += [status] if status else []
    ARRAY.to_zarr(tmp_path / "described", zarr_format=version, consolidated=True)
    ARRAY.to_zarr(tmp_path / "bare", zarr_format=version, consolidated=False)
    for table in (dm.open_table(f"{url}/described"), dm.open_table(f"{url}/bare", variable="x")):
        assert table.columns == tuple(NAMES)
        np.testing.assert_array_equal(cells_of(table), X)
    if status:
        with pytest.raises(ValueError, match=r"cannot be listed.*variable="):
            dm.open_table(f"{url}/bare")


def test_a_zip_store_is_found_from_any_folder_and_opened_only_when_read(version, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with zarr.storage.ZipStore("data.zip", mode="w") as store:
        array = zarr.create_array(store, data=X, zarr_format=version)
        with pytest.raises(ValueError, match="open for writing"):
            dm.open_table(array)
    with zarr.storage.ZipStore("data.zip", mode="r") as store:
        sent = pickle.dumps(dm.open_table(zarr.open_array(store, mode="r")).cells)
    monkeypatch.chdir("/")
    np.testing.assert_array_equal(pickle.loads(sent)[:, :], X)
    os.remove(tmp_path / "data.zip")
    cells = pickle.loads(sent)  # an error here would end a worker
    with pytest.raises(FileNotFoundError, match=r"data\.zip cannot be opened on host"):
        cells[:, :]
