"""What a file holds comes through, or is spoken of."""

import datetime as dt
import gzip
import pickle
from decimal import Decimal
from pathlib import PureWindowsPath

import numcodecs
import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import xarray as xr
import xopen
import zarr

import distmmcem as dm
from distmmcem.io.places.addresses import local_path, without_secrets
from tests.helpers import cells_of, make_data, run_cli

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:Numcodecs codecs are not in")

X = make_data(40, 2, missing=0)[0].round(3)
FRAME = pd.DataFrame(X, columns=["a", "b"])


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def model_of(columns):
    size = len(columns)
    return dm.GaussianMixture.from_parameters([0.5, 0.5], [[0] * size, [2] * size], [np.eye(size)] * 2, columns)


def test_a_first_row_that_counts_is_spoken_of_if_it_could_be_data(tmp_path):
    (tmp_path / "t.csv").write_text("0,1,2,3\n" + "4,1,0,2\n1,1,3,5\n" * 5)
    with pytest.warns(dm.DataWarning, match="counts 0, 1, 2.*header=False"):
        assert dm.open_table("t.csv").shape == (10, 4)
    assert dm.open_table("t.csv", header=False).shape == (11, 4)
    pd.DataFrame(np.hstack([X, X])).to_csv("t.csv", index=False)
    assert dm.open_table("t.csv").shape == (40, 4)


def test_a_number_sign_is_part_of_a_name_and_models_of_the_releases_apply():
    FRAME.set_axis(["# of visits", "# calls"], axis=1).to_csv("t.csv", index=False)
    assert dm.open_table("t.csv").columns == ("# of visits", "# calls")
    for source in ("t.csv", dm.open_table("t.csv")):
        np.testing.assert_array_equal(model_of(["calls", "of visits"]).impute(source), X[:, ::-1])
    np.savetxt("t.csv", X, delimiter=",", header="a,b")
    assert dm.open_table("t.csv").columns == ("a", "b")


def test_a_merged_cell_counts_in_each_of_its_rows():
    book = openpyxl.Workbook()
    for row in [[None, "Trial"], [None, "a", "b"], *([None, *row] for row in X.tolist())]:
        book.active.append(row)
    for cells in ("B1:C1", "B3:B6"):
        book.active.merge_cells(cells)
    book.save("t.xlsx")
    with pytest.warns(dm.DataWarning, match=r"merged cells 'B3:B6'\."):
        found = cells_of("t.xlsx")
    np.testing.assert_array_equal(found[:, 0], [*[X[0, 0]] * 4, *X[4:, 0]])


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(("code", "stored"), [(255, 227.5), (120.2, 120.2)])
def test_a_code_under_a_filter_that_packs(version, code, stored):
    """The first cannot be packed, and so is a packed integer. The second is rounded as it is stored."""
    values = np.array([[stored, 100.5], [101, 127.5]])
    config = {"offset": 100, "scale": 2, "dtype": "<f8", "astype": "u1"}
    codec = numcodecs.FixedScaleOffset if version == 2 else zarr.codecs.numcodecs.FixedScaleOffset
    options = {"zarr_format": version, "attributes": {"missing_value": code}}
    zarr.create_array("t.zarr", data=values, filters=[codec(**config)], **options)
    np.testing.assert_array_equal(cells_of("t.zarr"), [[np.nan, 100.5], [101, 127.5]])


@pytest.mark.parametrize("options", [{"zarr_format": 2, "fill_value": None}, {}, {"shards": (20, 2)}])
def test_chunks_that_were_never_written_are_spoken_of(options):
    array = zarr.create_array("t.zarr", shape=X.shape, chunks=(10, 2), dtype="f8", **options)
    array[:20] = X[:20]
    with pytest.warns(dm.DataWarning, match=r"t.zarr lacks (2 of its 4|1 of its 2) chunks.*missing_values=0"):
        dm.open_table("t.zarr")
    assert np.isnan(cells_of(dm.open_table("t.zarr", missing_values=0))[20:]).all()
    array[20:] = X[20:]
    np.testing.assert_array_equal(cells_of("t.zarr"), X)


@pytest.mark.parametrize("write", [pyreadstat.write_sav, pyreadstat.write_xport])
def test_a_duration_keeps_its_days_and_a_time_of_day_stays_one(write):
    frame = FRAME[:3].assign(took=[-60, 90_000, np.nan], at=[0, 86_399, np.nan], who=list("xyz"))
    write(frame, "t", variable_format={"took": "TIME8", "at": "TIME8"})
    run_cli("convert", "t", "out.parquet", "--columns=a,b", "--keep=took,at,who")
    found = pq.read_table("out.parquet").to_pydict()
    assert found["took"] == [dt.timedelta(seconds=-60), dt.timedelta(hours=25), None]
    assert (found["at"], found["who"]) == ([dt.time(0), dt.time(23, 59, 59), None], list("xyz"))


def test_guarding_against_formulas_joins_no_two_values_and_can_be_undone():
    values = ["=x", "'=x", "''=x", " +y", "' +y", "'-5", "-5", "'plain"]
    FRAME.assign(k=values * 5).to_parquet("t.parquet")
    run_cli("convert", "t.parquet", "once.csv", "--keep=k")
    run_cli("convert", "once.csv", "twice.csv", "--keep=k")
    run_cli("convert", "twice.csv", "back.parquet", "--keep=k")
    assert pd.read_csv("once.csv")["k"].nunique() == len(values)
    assert pd.read_parquet("back.parquet")["k"].tolist() == values * 5
    FRAME.assign(k=["=x", "'=x"] * 20).to_csv("foreign.csv", index=False)
    assert dm.open_table("foreign.csv", categorical="k").levels == {2: ("'=x", "=x")}


ENDS = {
    "i8": pa.array([-128, 127, None], pa.int8()),
    "i64": pa.array([1 - 2**63, 2**63 - 1, None]),
    "u64": pa.array([0, 2**64 - 1, None], pa.uint64()),
    "f32": pa.array([-3.4028235e38, 1e-45, None], pa.float32()),
    "f64": pa.array([1.7976931348623157e308, 5e-324, None]),
    "money": pa.array([Decimal("-99999999999999999999.99"), Decimal("0.01"), None]),
    "ns": pa.array([-(2**63) + 1001, 2**63 - 1, None], pa.timestamp("ns")),
    "us": pa.array([dt.datetime.min, dt.datetime.max, None]),
    "day": pa.array([dt.date.min, dt.date.max, None]),
    "took": pa.array([-(2**62) - 1, 2**62 + 1, None], pa.duration("ns")),
    "at": pa.array([dt.time.min, dt.time.max, None]),
}


@pytest.mark.parametrize("ending", ["parquet", "csv", "zarr", "nc"])
def test_carried_columns_at_the_ends_of_their_types(ending):
    pq.write_table(pa.table({"x": [0.5, 1.5, 2.5], **ENDS}), "t.parquet")
    run_cli("convert", "t.parquet", path := f"out.{ending}", "--columns=x", f"--keep={','.join(ENDS)}")
    if ending == "parquet":
        assert pq.read_table(path).select(list(ENDS)).equals(pa.table(ENDS))
        return
    if ending == "csv":
        found = pd.read_csv(path, dtype=str, keep_default_na=False).map(lambda text: text.lstrip("'"))
    else:
        found = xr.load_dataset(path, decode_cf=False, engine="zarr" if ending == "zarr" else None)
    for name, column in ENDS.items():
        values, code = np.asarray(found[name]).tolist(), getattr(found[name], "attrs", {}).get("missing_value")
        assert values[2] in ("", code) or np.isnan(values[2]), name
        assert code not in values[:2], name
        for value, wanted in zip(values[:2], column[:2], strict=True):
            assert as_type(value, wanted.type) == wanted, name


def test_a_value_that_marks_holes_in_a_store_is_refused_beside_them():
    pq.write_table(pa.table({"x": [0.5, 1.5], "k": [-(2**63), None]}), "t.parquet")
    assert "'k' has holes" in run_cli("convert", "t.parquet", "out.zarr", "--keep=k", status=1).stderr


def as_type(value, kind):
    if pa.types.is_timestamp(kind) and isinstance(value, str):
        return pa.scalar(np.datetime64(value, kind.unit), kind)
    if pa.types.is_duration(kind):
        return pa.scalar(pd.Timedelta(value), kind)
    if pa.types.is_time(kind):
        return pa.scalar(dt.time.fromisoformat(value), kind)
    if pa.types.is_date(kind) and isinstance(value, int):
        return pa.scalar(value, pa.timestamp("us")).cast(kind)
    return pa.scalar(value).cast(kind, safe=not pa.types.is_floating(kind))


def test_a_whole_number_that_no_float_holds_is_spoken_of():
    FRAME.assign(big=2**53 + 1 + 2 * np.random.default_rng(0).permutation(40)).to_parquet("t.parquet")
    assert "'big'" in run_cli("convert", "t.parquet", "out.parquet").stderr


@pytest.mark.parametrize(("name", "packing"), [("t.csv", "zst"), ("t.csv.gz", None), ("t.csv.xz", "gz")])
def test_compression_goes_by_the_contents(name, packing, tmp_path):
    with xopen.xopen("packed", "wt", format=packing, threads=0) as file:
        FRAME.to_csv(file, index=False)
    (tmp_path / "packed").rename(name)
    np.testing.assert_array_equal(cells_of(name), X)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("n_rows", [2, 40_000])
@pytest.mark.filterwarnings("ignore:.*read as Windows-1252")
def test_short_and_long_files_in_each_encoding(encoding, n_rows, tmp_path):
    for pad in ("", "x", "xx"):
        text = f"Größe{pad},é\n" + "1.5,éééé\n2.5,€\n" * (n_rows // 2)
        (tmp_path / "t.csv").write_bytes(gzip.compress(text.encode(encoding), 1))
        table = dm.open_table("t.csv", categorical="é")
        assert (table.columns, table.levels) == ((f"Größe{pad}", "é"), {1: ("éééé", "€")})


def dated_cube():
    days = np.array(["2023-01-01", "2023-01-17", "2023-02-02"], "M8[ns]")
    return xr.DataArray(make_data(20, 3)[0].T.reshape(3, 4, 5), {"time": days}, ("time", "y", "x"), "ndvi")


@pytest.mark.parametrize(
    "names",
    [
        ["2023-01-01", "2023-01-17", "2023-02-02"],
        ["0", "16", "32"],
        ["1672531200000000000", "1673913600000000000", "1675296000000000000"],
    ],
)
def test_dates_name_columns_alike_however_they_are_opened_and_as_the_releases_did(names):
    cube, model = dated_cube(), model_of(names[::-1])
    cube.to_zarr("t.zarr"), cube.to_netcdf("t.nc")
    expected = model.score_samples(cube.values.reshape(3, -1).T[:, ::-1])
    for source in ("t.zarr", "t.nc", xr.open_zarr("t.zarr")["ndvi"]):
        table = dm.open_table(source, feature_dim="time")
        assert table.columns == ("2023-01-01", "2023-01-17", "2023-02-02")
        np.testing.assert_allclose(np.asarray(model.score_samples(table)).ravel(), expected)
    assert b"Renamed" not in pickle.dumps(dm.GaussianMixture(scales="auto").fit(table))


@pytest.mark.parametrize("path", [r"C:\data\my t.csv", r"\\server\share\t.csv", r"d:t.csv"])
def test_windows_paths_are_paths(path):
    path = PureWindowsPath(path)
    spellings = [str(path), path.as_posix(), path.as_posix().replace(":/", "://")]
    spellings += [f"file:///{path.as_posix().replace(' ', '%20')}"] * (path.drive == "C:")
    assert {PureWindowsPath(local_path(each)) for each in spellings} == {path}


def test_urls_are_no_paths_and_are_shown_without_their_secrets():
    assert [local_path(each) for each in ("s3://a/b", "simplecache::s3://a/b", "file:/a%20b")] == [None, None, "/a b"]
    text = "ftp://me:p@ss@host/a?.csv and 'https://h/a b?sig=1&x=y' failed"
    assert without_secrets(text) == "ftp://host/a?.csv and 'https://h/a b' failed"
