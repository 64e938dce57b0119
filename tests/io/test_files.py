"""Parquet, Dask DataFrames, NetCDF, .npy, and grids."""

import dask.array as da
import dask.dataframe as dd
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import distmmcem as dm
from distmmcem.io.table import grids
from tests.helpers import OCEAN, assert_same_fit, cells_of, fit, make_data

pytestmark = [
    pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore::zarr.errors.UnstableSpecificationWarning"),
    pytest.mark.usefixtures("brief_searches"),
]

X = make_data(300)[0]
FRAME = pd.DataFrame(X, columns=list("abcd"))
ROWS = OCEAN.transpose("time", "lat", "lon", "depth").values.reshape(-1, 3)


def test_parquet_files_and_folders(tmp_path):
    FRAME.set_axis(np.arange(300) * 3).to_parquet(tmp_path / "one.parquet", row_group_size=70)
    FRAME.astype("Float64").to_parquet(tmp_path / "no-suffix")
    dd.from_pandas(FRAME, npartitions=12).to_parquet(tmp_path / "folder")  # part.10 comes after part.2
    for name in ("one.parquet", "no-suffix", "folder"):
        assert dm.open_table(tmp_path / name).columns == tuple("abcd")
        np.testing.assert_array_equal(cells_of(tmp_path / name), X)
    assert_same_fit(fit(tmp_path / "folder"), fit(X))
    (FRAME + 1).to_parquet(tmp_path / "one.parquet")
    np.testing.assert_array_equal(cells_of(tmp_path / "one.parquet"), X + 1)

    FRAME.assign(year=np.arange(300) // 100 + 9).to_parquet(tmp_path / "hive", partition_cols=["year"])
    np.testing.assert_array_equal(cells_of(dm.open_table(tmp_path / "hive", columns=list("abcd"))), X)
    np.testing.assert_array_equal(cells_of(dd.read_parquet(tmp_path / "folder")[["b"]]), X[:, [1]])
    np.testing.assert_array_equal(dm.open_table(tmp_path / "folder").cells[13:211, :], X[13:211])

    (tmp_path / "cut.parquet").write_bytes((tmp_path / "one.parquet").read_bytes()[:500])
    with pytest.raises(ValueError, match="cannot be read as Parquet"):
        dm.open_table(tmp_path / "cut.parquet")


def test_dask_dataframes(client):
    frame = FRAME.assign(note="x", d=np.arange(300) % 5)
    lazy, frame = (each.query("index < 75 or index > 160") for each in (dd.from_pandas(frame, npartitions=4), frame))
    with pytest.raises(ValueError, match=r"'note' \(text\)"):
        dm.open_table(lazy)
    model = fit(dm.open_table(lazy, columns=list("abcd")), 2)
    assert_same_fit(model, fit(frame[list("abcd")], 2))
    assert isinstance(model.predict(lazy), da.Array)
    filled = model.impute(lazy)
    assert isinstance(filled, dd.DataFrame)
    pd.testing.assert_frame_equal(filled.compute(), model.impute(frame), check_dtype=False)


def test_npy(tmp_path):
    for name, array in {
        "c": X,
        "f": np.asfortranarray(X),
        "big": X.astype(">f8"),
        "records": FRAME.to_records(index=False),
    }.items():
        np.save(tmp_path / name, array)
        np.testing.assert_array_equal(cells_of(dm.open_table(tmp_path / f"{name}.npy", columns=[3, 1])), X[:, [3, 1]])
    model = fit(dm.open_table(tmp_path / "c.npy", columns=[3, 1]), 2)
    np.testing.assert_array_equal(model.predict(tmp_path / "c.npy").compute(), model.predict(X[:, [3, 1]]))
    np.save(tmp_path / "objects", X.astype(object))
    with pytest.raises(ValueError, match="cannot be read as numbers"):
        dm.open_table(tmp_path / "objects.npy")


def test_netcdf_packing_and_cells_never_written(tmp_path):
    with netCDF4.Dataset(tmp_path / "x.nc", "w") as file:
        file.createDimension("row", 3)
        file.createVariable("plain", "f4", "row")[:2] = [0, 1]
        packed = file.createVariable("packed", "i2", "row", fill_value=-1)
        packed.scale_factor, packed.add_offset = 0.5, 100.0
        packed[1:] = [101, 102.5]
    np.testing.assert_array_equal(cells_of(tmp_path / "x.nc"), [[0, np.nan], [1, 101], [np.nan, 102.5]])


@pytest.fixture(params=["memory", "lazy", "dataset", "netcdf", "zarr 2", "zarr 3"])
def ocean(request, tmp_path, small_blocks):
    kind = request.param
    if kind == "netcdf":
        OCEAN.to_netcdf(tmp_path / "ocean")
    elif kind.startswith("zarr"):
        OCEAN.chunk(time=2, lat=5, depth=2).to_zarr(tmp_path / "ocean", zarr_format=int(kind[-1]))
    sources = {"memory": OCEAN, "lazy": OCEAN.chunk(time=2, lat=5, depth=1), "dataset": OCEAN.to_dataset()}
    return dm.open_table(sources.get(kind, tmp_path / "ocean"), feature_dim="depth")


def test_a_grid_gives_labels_on_the_grid_and_none_on_land(ocean):
    np.testing.assert_array_equal(cells_of(ocean), ROWS)
    model, land = fit(ocean, 2), OCEAN.isnull().all("depth")
    assert_same_fit(model, fit(ROWS, 2))
    labels, filled = model.predict(ocean), model.impute(ocean)
    np.testing.assert_array_equal(labels, np.where(land, np.nan, model.predict(ROWS).reshape(land.shape)))
    assert np.isnan(np.asarray(model.predict_proba(ocean))[land.values]).all()
    if isinstance(labels, xr.DataArray):
        xr.testing.assert_equal(labels.isnull(), land)
        xr.testing.assert_equal(filled.isnull(), land.broadcast_like(OCEAN).transpose(*OCEAN.dims))
        xr.testing.assert_equal(filled.where(OCEAN.notnull()), OCEAN)
    else:
        assert isinstance(labels, da.Array)
        assert filled.shape == (*land.shape, 3)


def test_a_model_finds_its_dimension_again():
    model = fit(dm.open_table(OCEAN, feature_dim="depth"), 2)
    xr.testing.assert_equal(model.predict(OCEAN), model.predict(dm.open_table(OCEAN, feature_dim="depth")))


@pytest.mark.parametrize("most", [1, 7, 40, 200, 10**6])
def test_slabs_are_runs_of_rows(most):
    numbered = np.arange(4 * 5 * 6 * 2).reshape(4, 5, 6, 2)
    blocks = da.from_array(numbered, grids.slab_shape(numbered.shape, most)).blocks.ravel()
    np.testing.assert_array_equal(np.concatenate([block.compute().ravel() for block in blocks]), numbered.ravel())
