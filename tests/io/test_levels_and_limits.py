"""Categorical columns and cells such as <0.5: every source against one literal table, on the way in and out."""

import itertools
import warnings
from dataclasses import replace
from types import SimpleNamespace

import dask.array as da
import dask.dataframe as dd
import deltalake
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest
import xarray as xr
import zarr

import distmmcem as dm
from distmmcem.analysis import exports
from distmmcem.analysis.ranges import constant_columns
from distmmcem.engine.rows import Rows
from distmmcem.io.formats.text import parsing
from distmmcem.io.options import ReadOptions
from distmmcem.io.places import scratch
from distmmcem.io.source import make_options, read_source
from distmmcem.io.table.levels import as_frame
from distmmcem.io.table.rows import in_blocks
from distmmcem.io.write.writers import write_output
from distmmcem.model.domain import Domain

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:The data type")

NAN = np.nan
FRAME = pd.DataFrame(
    {
        "a": [1.5, NAN, 3.5, 4.5, 5.5, 6.5],
        "colour": ["red", "red", None, "green", "blue", "green"],
        "grade": [10, 2, 2, NAN, 10, 7],
        "lead": ["<0.5", "1.25", None, ">= 100", "\u22642", "3"],
        "smokes": [True, False, True, True, False, False],
    }
)
NAMES = tuple(FRAME.columns)
NAMED = ["colour", "grade", "smokes"]
LEVELS = {1: ("blue", "green", "red"), 2: (2, 7, 10), 4: (False, True)}
CELLS = np.array(
    [
        [1.5, 2, 2, 0.5, 1],
        [NAN, 2, 0, 1.25, 0],
        [3.5, NAN, 0, NAN, 1],
        [4.5, 1, NAN, 100, 1],
        [5.5, 0, 2, 2, 0],
        [6.5, 1, 1, 3, 0],
    ]
)
SIDES = [[-1], [0], [0], [1], [-1], [0]]
IMPUTED = np.where(np.isnan(CELLS), [9, 0, 1, 8, 0], CELLS)
IMPUTED[[0, 3, 4], 3] = 0.25, 120, 1.5
FILLED = {
    "a": [1.5, 9, 3.5, 4.5, 5.5, 6.5],
    "colour": ["red", "red", "blue", "green", "blue", "green"],
    "grade": [10, 2, 2, 7, 10, 7],
    "lead": [0.25, 1.25, 8, 120, 1.5, 3],
    "smokes": [True, False, True, True, False, False],
}
MODEL = {"colour": ("blue", "red", "white"), "grade": (2, 7), "smokes": (False, True)}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(name, write):
    write(name)
    return name


def text(contents):
    with open("t.csv", "w", encoding="utf-8") as file:
        file.write(contents)
    return "t.csv"


def dataset():
    columns = {name: FRAME[name].to_numpy() for name in ("a", "grade", "smokes")}
    columns |= {name: FRAME[name].fillna("").to_numpy(object) for name in ("colour", "lead")}
    return xr.Dataset({name: ("row", columns[name]) for name in NAMES})


def in_parts(suffix, write):
    for k in range(3):
        write(FRAME[2 * k : 2 * k + 2], f"part{k}.{suffix}")
    return f"part*.{suffix}"


def commas():
    return FRAME.assign(lead=FRAME["lead"].str.replace(".", ",", regex=False))


SOURCES = {
    "pandas": lambda: FRAME,
    "objects": lambda: FRAME.astype(object),
    "nullable": lambda: FRAME.convert_dtypes(),
    "categories": lambda: FRAME.astype({"colour": pd.CategoricalDtype(["red", "unused", "green", "blue"])}),
    "arrow": lambda: pa.Table.from_pandas(FRAME),
    "dask frame": lambda: dd.from_pandas(FRAME, 1),
    "dask partitions": lambda: dd.from_pandas(FRAME, 6),
    "dask categories": lambda: dd.from_pandas(FRAME, 3).astype({"colour": "category"}),
    "polars": lambda: pl.from_pandas(FRAME),
    "polars enum": lambda: pl.from_pandas(FRAME).cast({"colour": pl.Enum(["red", "green", "blue"])}),
    "polars lazy": lambda: pl.from_pandas(FRAME).lazy().cast({"colour": pl.Categorical}),
    "csv": lambda: saved("t.csv", lambda name: FRAME.to_csv(name, index=False)),
    "csv with commas": lambda: saved("t.csv", lambda name: commas().to_csv(name, index=False, sep=";", decimal=",")),
    "csv parts": lambda: in_parts("csv", lambda part, name: part.to_csv(name, index=False, na_rep="NA")),
    "excel": lambda: saved("t.xlsx", lambda name: FRAME.to_excel(name, index=False)),
    "parquet": lambda: saved("t.parquet", lambda name: FRAME.to_parquet(name, row_group_size=4)),
    "parquet parts": lambda: in_parts(
        "parquet", lambda part, name: part.astype({"colour": "category"}).to_parquet(name)
    ),
    "delta": lambda: saved("t", lambda name: deltalake.write_deltalake(name, FRAME)),
    "xarray": dataset,
    "xarray lazy": lambda: dataset().chunk(row=2),
    "zarr": lambda: saved("t.zarr", dataset().chunk(row=4).compute().to_zarr),
    "netcdf": lambda: saved("t.nc", dataset().to_netcdf),
}
every_source = pytest.mark.parametrize("kind", SOURCES)


@pytest.fixture(params=["small", "large"])
def size(request, monkeypatch):
    if request.param == "large":
        monkeypatch.setattr(scratch, "MOST_BYTES_IN_MEMORY", 10)
        monkeypatch.setattr(parsing, "_BATCH_CELLS", 4)


def read(source, **options):
    return read_source(source, ReadOptions(**options))


def for_model(source, levels=MODEL, columns=NAMES):
    return read(source, columns=columns, levels=levels, for_model=True)


def cells(rows):
    return np.asarray(rows[:, :])


def assert_is_the_table(table):
    assert table.columns == NAMES
    assert repr(dict(table.levels)) == repr(LEVELS)
    np.testing.assert_array_equal(cells(table.cells), CELLS)
    np.testing.assert_array_equal(in_blocks(table.cells, (1, 4, 1)).compute(), CELLS)
    assert table.sides.columns == (3,)
    np.testing.assert_array_equal(cells(table.sides.values), SIDES)


def columns_of(result):
    if isinstance(result, np.ndarray | da.Array):
        return dict(zip(NAMES, np.asarray(result).T.tolist(), strict=True))
    if isinstance(result, pl.DataFrame | pl.LazyFrame):
        return result.lazy().collect().to_dict(as_series=False)
    result = result.compute() if hasattr(result, "compute") else result
    return {name: np.asarray(result[name]).tolist() for name in NAMES}


def like(table, values):
    return values if isinstance(table.cells, np.ndarray) and not table.from_file else da.from_array(values, (4, -1))


@every_source
def test_every_source_gives_one_table_and_takes_it_back(kind, size):
    table = dm.open_table(SOURCES[kind](), categorical=NAMED)
    assert_is_the_table(table)
    assert columns_of(table.layout.per_cell(like(table, IMPUTED), imputed=True)) == FILLED
    assert columns_of(table.layout.in_order(like(table, IMPUTED), [0, 1, 2, 3, 4])) == FILLED
    deviations = columns_of(table.layout.per_cell(like(table, IMPUTED / 4), imputed=False))
    np.testing.assert_array_equal(list(deviations.values()), IMPUTED.T / 4)


@every_source
def test_auto_takes_text_and_truths(kind):
    table = dm.open_table(source := SOURCES[kind](), categorical="auto")
    assert repr(dict(table.levels)) == repr({1: LEVELS[1], 4: LEVELS[4]})
    assert (table.sides.columns, table.left_out) == ((3,), {})
    alone = dm.open_table(source, ["smokes", "colour"], categorical="auto")
    np.testing.assert_array_equal(cells(alone.cells), CELLS[:, [4, 1]])


@every_source
def test_a_models_levels_are_kept_and_so_are_other_values(kind, size):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = for_model(SOURCES[kind]())
        found = cells(table.cells)
        cells(table.cells)
    said = sorted(str(each.message) for each in caught if each.category is dm.DataWarning)
    assert len(said) == 2
    assert "'colour' holds 'green'" in said[0]
    assert "count as missing" in said[1]
    np.testing.assert_array_equal(found[:, 1:3].T, [[1, 1, NAN, -1, 0, -1], [-1, 0, 0, NAN, -1, 1]])
    values = np.where(np.isnan(found), [9, 2, 1, 8, 0], found)
    filled = columns_of(table.layout.per_cell(like(table, values), imputed=True))
    assert filled["colour"] == ["red", "red", "white", "green", "blue", "green"]
    assert filled["grade"] == FILLED["grade"]


@pytest.mark.parametrize("kind", ["parquet parts", "dask partitions", "zarr", "netcdf", "xarray lazy", "delta"])
def test_lazy_sources_on_a_cluster(kind, client, tmp_path):
    source = SOURCES[kind]()
    table = dm.open_table(str(tmp_path / source) if isinstance(source, str) else source, categorical=NAMED)
    assert not isinstance(table.cells, np.ndarray)
    assert_is_the_table(table)
    assert columns_of(table.layout.per_cell(like(table, IMPUTED), imputed=True)) == FILLED


@pytest.mark.parametrize("kind", ["pandas", "objects", "nullable", "categories", "dask partitions", "dask categories"])
def test_pandas_columns_keep_their_types(kind):
    source = SOURCES[kind]()
    table = dm.open_table(source, categorical=NAMED)
    result = table.layout.per_cell(like(table, IMPUTED), imputed=True)
    for frame in (result, result.compute() if hasattr(result, "compute") else result):
        assert list(map(str, frame.dtypes[NAMED])) == list(map(str, source.dtypes[NAMED]))
        assert frame.dtypes["lead"] == np.float64


@pytest.mark.parametrize("kind", ["polars", "polars enum", "polars lazy"])
def test_polars_columns_keep_their_types(kind):
    table = dm.open_table(source := SOURCES[kind](), categorical=NAMED)
    result = table.layout.per_cell(IMPUTED, imputed=True)
    assert dict(result.collect_schema()) == {**source.collect_schema(), "lead": pl.Float64}


def test_bins_and_dates_can_be_levels():
    days = pd.to_datetime(["2024-01-02", None, "2024-01-01"])
    frame = pd.DataFrame({"bin": pd.cut([1, 7, NAN], [0, 5, 10]), "day": days})
    table = dm.open_table(frame, categorical=["bin", "day"])
    result = table.layout.per_cell(np.nan_to_num(table.cells), imputed=True)
    assert result.dtypes.equals(frame.dtypes)
    assert (result["bin"][2], result["day"][1]) == (pd.Interval(0, 5), days[2])


NUMBERS = np.array([[10, 3], [2, 4], [-9, 3], [10, 3]])
ARRAYS = {
    "numpy": lambda: NUMBERS,
    "float32": lambda: NUMBERS.astype(np.float32),
    "text": lambda: NUMBERS.astype(str),
    "dask": lambda: da.from_array(NUMBERS, (1, 1)),
    "npy": lambda: saved("t.npy", lambda name: np.save(name, NUMBERS)),
    "zarr": lambda: zarr.create_array("t.zarr", data=NUMBERS, chunks=(3, 1)),
    "xarray": lambda: xr.DataArray(NUMBERS),
}


@pytest.mark.parametrize("kind", ARRAYS)
def test_numbers_in_arrays_can_be_levels(kind):
    table = dm.open_table(ARRAYS[kind](), missing_values={0: -9}, categorical=[0])
    assert repr(table.levels) == repr({0: ("10", "2") if kind == "text" else (2, 10)})
    ten = table.levels[0].index("10" if kind == "text" else 10)
    np.testing.assert_array_equal(cells(table.cells), [[ten, 3], [1 - ten, 4], [NAN, 3], [ten, 3]])
    result = table.layout.per_cell(np.nan_to_num(cells(table.cells), nan=ten), imputed=True)
    assert np.asarray(result, float).tolist() == [[10, 3], [2, 4], [10, 3], [10, 3]]


def test_an_array_of_levels_keeps_its_type():
    for array in (NUMBERS, NUMBERS > 3, xr.DataArray(NUMBERS > 3)):
        table = dm.open_table(array, categorical=[0, 1])
        result = table.layout.per_cell(table.cells, imputed=True)
        assert result.dtype == array.dtype
        np.testing.assert_array_equal(result, array)


@pytest.mark.parametrize(
    "wrap", [np.asarray, np.ndarray.tolist, lambda rows: da.from_array(rows, (2, 2)), xr.DataArray]
)
def test_arrays_of_objects(wrap):
    table = dm.open_table(wrap(FRAME.to_numpy(object)), categorical=[1, 2, 4])
    assert_is_the_table(replace(table, columns=NAMES))
    assert columns_of(np.asarray(table.layout.per_cell(like(table, IMPUTED), imputed=True))) == FILLED


def test_stat_files(size):
    pyreadstat.write_sav(FRAME.astype({"smokes": int}), "t.sav", variable_value_labels={"grade": {2: "poor"}})
    table = dm.open_table("t.sav", categorical=NAMED)
    assert table.levels == LEVELS
    np.testing.assert_array_equal(cells(table.cells), CELLS)
    assert list(dm.open_table("t.sav", categorical="auto").levels) == [1]
    assert read("t.sav", lenient=True).left_out == {"colour": "text", "lead": "limits such as <0.5"}


@pytest.mark.parametrize("kind", ["pandas", "dask partitions", "polars", "polars lazy", "xarray", "zarr", "netcdf"])
def test_masked_cells_and_codes_are_no_levels(kind, size):
    mask = np.zeros(FRAME.shape, bool)
    mask[4, 1] = mask[0, 3] = True
    codes = ["RED", {"grade": 7}, 100, 3]
    table = dm.open_table(SOURCES[kind](), mask=mask, missing_values=codes, categorical=NAMED)
    assert table.levels == {1: ("green",), 2: (2, 10), 4: (False, True)}
    np.testing.assert_array_equal(cells(table.cells)[:, 1], [NAN, NAN, NAN, 0, NAN, 0])
    np.testing.assert_array_equal(cells(table.cells)[:, 3], [NAN, 1.25, NAN, 100, 2, NAN])
    np.testing.assert_array_equal(cells(table.sides.values).ravel(), [0, 0, 0, 1, -1, 0])


@pytest.mark.parametrize("as_file", [None, "t.csv", "t.parquet"])
def test_auto_leaves_out_what_has_no_levels(as_file):
    frame = pd.DataFrame({"id": [f"p{k}" for k in range(600)], "ward": [f"w{k % 201}" for k in range(600)]})
    frame = frame.assign(day=["2024-01-01", "2024-01-02"] * 300, site="a", sex=["f", " m "] * 300, x=np.arange(600.0))
    frame = frame.assign(when=pd.Timestamp("2024-01-01"), age=["<50", ">=50"] * 300)
    frame.to_csv("t.csv", index=False)
    frame.to_parquet("t.parquet", row_group_size=100)
    table = dm.open_table(as_file or frame, categorical="auto")
    assert (table.columns, table.levels) == (("sex", "x", "age"), {0: ("f", "m"), 2: ("<50", ">=50")})
    assert table.left_out == {
        **dict.fromkeys(["id", "ward"], "identifiers"),
        **dict.fromkeys(["day", "when"], "dates or times"),
        "site": "constant",
    }
    assert for_model(table, {"site": ("a", "b")}, ("site", "x")).levels == {0: ("a", "b")}
    with pytest.raises(ValueError, match="'ward' has more than 200 different values"):
        dm.open_table(as_file or frame, ["ward"], categorical=["ward"])
    with pytest.raises(ValueError, match=r"No column is left.*'id' \(identifiers\)"):
        dm.open_table(as_file or frame, ["id"], categorical="auto")


@pytest.mark.parametrize(
    ("written", "levels"),
    [
        (["1.0", "2", "10"], (1, 2, 10)),
        (["0.50", "2", "2.0"], (0.5, 2.0)),
        (["01", "02", "10"], ("01", "02", "10")),
        (["1.1", "1.10", "2"], ("1.1", "1.10", "2")),
        (["TRUE", "false", "True"], (False, True)),
        (["1", "2", "3+"], ("1", "2", "3+")),
        (["None", "NA", "'+"], ("+", "None")),
    ],
)
def test_a_text_files_levels_have_one_type(written, levels):
    source = text("x,k\n" + "".join(f"0.5,{cell}\n" for cell in written))
    assert repr(dm.open_table(source, categorical="k", header=True).levels[1]) == repr(levels)


def test_a_frame_has_its_own_words_and_floats():
    frame = pd.DataFrame({"k": ["NA", "None", " ", "NA"], "f": np.float32([0.1, 0.2, 0.1, NAN])})
    assert dm.open_table(frame, categorical=["k", "f"]).levels == {0: ("NA", "None"), 1: (0.1, 0.2)}


def test_levels_that_look_alike():
    assert dm.open_table(
        pd.DataFrame({"k": ["\u00e9t\u00e9", "e\u0301te\u0301", "Aa", "AA"]}), categorical=0
    ).levels == {0: ("AA", "Aa", "\u00e9t\u00e9")}
    with pytest.warns(dm.DataWarning, match="'NORTH', 'North', which are kept apart"):
        dm.open_table(pd.DataFrame({"k": ["North", "NORTH"]}), categorical=0)


def test_levels_are_matched_across_types():
    frame = pd.DataFrame({"a": ["2", "1.0", None], "b": [2, 1, 1], "c": ["TRUE", "false", None], "d": NAN})
    table = for_model(frame, {"a": (1, 2), "b": ("1", "2"), "c": (False, True), "d": ("u", "v")}, tuple("abcd"))
    np.testing.assert_array_equal(table.cells, [[1, 1, 1, NAN], [0, 0, 0, NAN], [NAN, 0, NAN, NAN]])
    result = table.layout.per_cell(np.nan_to_num(table.cells), imputed=True).to_dict("list")
    assert result == {"a": ["2", "1.0", "1"], "b": [2, 1, 1], "c": ["TRUE", "false", "False"], "d": ["u"] * 3}


def test_a_model_finds_its_levels_without_names():
    assert for_model(NUMBERS[:2], {"k": (2, 10)}, ("k", "x")).levels == {0: (2, 10)}
    assert for_model(pd.DataFrame(NUMBERS[:2], columns=["k", "x"]), {"0": (2, 10)}, None).levels == {0: (2, 10)}


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (FRAME, {}, r"rules out 'colour' \(text\).*categorical="),
        (FRAME, {"categorical": ["color"]}, "categorical= names 'color', which the data lacks"),
        (FRAME, {"categorical": ["colour"], "columns": ["a"]}, "not among the chosen columns"),
        (FRAME, {"categorical": ["lead"], "censored": ["lead"]}, "in both"),
        (FRAME, {"censored": ["colour"]}, "'colour' must hold numbers, but 'red'"),
        (pd.DataFrame({"x": ["1", "2", "oops", "2"]}), {"categorical": "auto"}, "'oops' among numbers"),
        (pd.DataFrame({"x": ["1", "2", "NA", "2"]}), {"categorical": "auto"}, "'NA' among numbers"),
        ("a;b\n1,5;<0.5\n2,5;1.5\n3,5;\n", {"categorical": "auto"}, "'<0.5' among numbers"),
        (pd.DataFrame({"x": ["1", "<2", "n.d."]}), {}, "'n.d.' among numbers"),
        (pd.DataFrame({"x": ["1", ">1,000"]}), {"censored": ["x"]}, "'>1,000' is not a number"),
        (pd.DataFrame({"x": ["<1", "<2"]}), {}, "limits such as <0.5.*censored="),
        (pd.DataFrame({"x": [NAN, NAN]}), {"categorical": ["x"]}, "has no levels"),
        (pd.DataFrame({"x": [1, np.inf]}), {"categorical": ["x"]}, "holds inf"),
        ("a,b\n1,2\n3,4\n5,oops\n", {"categorical": "auto"}, "row 3.*'oops' is not a number.*categorical="),
        ("a,b\n1,2\n" + "3,<1\n" * 20 + "5,oops\n", {"categorical": "auto"}, "'oops' among numbers"),
        ('a,b\n1,2\n3,">1,000"\n', {}, "decimal mark or a thousands separator"),
        ("<0.5,<2\n1,2\n<0.5,4\n5,6\n", {}, "header or a row of data"),
        ("yes,no\nno,yes\nyes,no\n", {"categorical": "auto"}, "header or a row of data"),
    ],
)
def test_bad_input(source, options, message):
    with pytest.raises(ValueError, match=message):
        read(text(source) if isinstance(source, str) else source, **options)


def test_the_layout_of_files_of_words_and_limits():
    table = dm.open_table(text("age,sex\n" + "under 18 years,f\n18 or more,m\nunknown,m\n" * 2), categorical="auto")
    assert table.levels == {0: ("18 or more", "under 18 years", "unknown"), 1: ("f", "m")}
    table = dm.open_table(text("a;b\n1;<0,5\n2;3\n4;> 7\n"))
    assert table.cells.tolist() == [[1, 0.5], [2, 3], [4, 7]]
    assert dm.open_table(text("a,b\n1,<0.5\n2,3\n4,5\n"), missing_values="<0.5").sides is None


@pytest.mark.parametrize("name", ["t.csv", "t.parquet"])
def test_the_command_line_leaves_out_a_column_that_is_mostly_limits(name):
    frame = pd.DataFrame({"a": np.arange(30.0), "b": ["<1"] * 29 + ["2"]})
    frame.to_csv("t.csv", index=False)
    frame.to_parquet("t.parquet")
    for categorical in ((), "auto"):
        table = read(name, lenient=True, categorical=categorical)
        assert (table.left_out, table.sides) == ({"b": "limits such as <0.5"}, None)
    for table in (read(name), read(name, lenient=True, censored=["b"]), for_model(name, {}, ("a", "b"))):
        assert cells(table.sides.values).sum() == -29


def test_an_open_table_is_read_again_only_if_it_must_be():
    table = dm.open_table(FRAME, categorical=["colour"])
    assert dm.open_table(table) is dm.open_table(table, categorical=[1]) is table
    assert for_model(table, {"colour": LEVELS[1]}) is table
    assert_is_the_table(whole := dm.open_table(table, categorical=[2, "smokes"]))
    auto = dm.open_table(table, categorical="auto")
    assert dm.open_table(auto, categorical="auto") is auto
    assert list(auto.levels) == [1, 4]
    assert for_model(whole, {"colour": ("blue", "green", "pink", "red")}).cells[0].tolist() == [1.5, 3, 10, 0.5, 1]
    assert for_model(whole, {"grade": LEVELS[2]}, ("grade", "lead")).cells[0].tolist() == [2, 0.5]
    assert dm.open_table(table.without("a"), categorical=[1]).levels == {0: LEVELS[1], 1: LEVELS[2]}
    assert dm.open_table(dm.open_table(NUMBERS, [1]), categorical=[0]).levels == {0: (3, 4)}


@pytest.mark.filterwarnings("ignore::distmmcem.DataWarning")
@pytest.mark.parametrize("kind", ["pandas", "parquet"])
def test_narrower_tables(kind):
    table = for_model(SOURCES[kind](), {"colour": ("red",), "grade": LEVELS[2], "smokes": LEVELS[4]})
    assert constant_columns(Rows(table)) == {1: 0}
    narrow = table.without("colour")
    assert (narrow.levels, narrow.sides.columns) == ({1: LEVELS[2], 3: LEVELS[4]}, (2,))
    assert narrow.without("lead").sides is None
    filled = np.column_stack([IMPUTED[:, 0], np.nan_to_num(np.asarray(table.cells[:, :])[:, 1]), IMPUTED[:, 2:]])
    filled = columns_of(table.layout.per_cell(like(table, filled), imputed=True))
    assert filled == FILLED | {"colour": ["red", "red", "red", "green", "blue", "green"]}


def test_coded_rows_as_a_frame():
    assert as_frame(IMPUTED, NAMES, LEVELS).to_dict("list") == FILLED
    assert [dtype.kind for dtype in as_frame(IMPUTED, NAMES, LEVELS).dtypes] == list("fOifb")
    assert as_frame(CELLS, NAMES, LEVELS).isna().equals(FRAME.isna())


def imputation(table, filled):
    """Fills the table with given values, in two batches."""
    before = cells(table.cells).copy()
    if table.sides:
        before[:, table.sides.columns] = np.where(cells(table.sides.values), NAN, before[:, table.sides.columns])

    def stream(*_):
        return iter(np.split(np.stack([before, filled], axis=1), [1]))

    filler = SimpleNamespace(domain=Domain.of(filled, filled.min(0), filled.max(0)), encoding=Rows(table).encoding)
    return SimpleNamespace(
        table=table, filler=filler, bounds=None, chosen=None, stream_means=stream, stream_copy=stream
    )


def written(name):
    if name.endswith((".zarr", ".nc")):
        with xr.open_dataset(name, engine="zarr" if name.endswith("zarr") else None) as store:
            return {key: each.values.tolist() for key, each in store.data_vars.items()}
    return (pd.read_csv(name) if name.endswith("csv") else pd.read_parquet(name)).to_dict("list")


OUTPUTS = ["out.csv", "out.parquet", "out.zarr", "out.nc"]


@pytest.mark.parametrize(
    ("kind", "name"), list(itertools.product(["csv with commas", "parquet parts", "zarr"], OUTPUTS))
)
def test_outputs(kind, name, size):
    table = dm.open_table(SOURCES[kind](), categorical=NAMED)
    write_output(name, exports.imputations(imputation(table, IMPUTED), None, exports.Shape(0, 0, True)))
    found = written(name)
    as_text = kind.startswith("csv") and name != "out.csv"
    assert {key: found[key] for key in NAMES} == FILLED | (
        {"smokes": list(map(str, FILLED["smokes"]))} if as_text else {}
    )
    assert found["lead_filled"] == [True, False, True, True, True, False]
    assert found["colour_filled"] == [False, False, True, False, False, False]

    write_output(
        name := f"copies.{name}",
        exports.imputations(imputation(table, IMPUTED), None, exports.Shape(2, 0, False)),
    )
    found = {key: pd.Series(np.ravel(np.array(values, object))) for key, values in written(name).items()}
    assert found["colour"][-12:].tolist() == FILLED["colour"] * 2
    assert found["lead"].isna().sum() == (4 if ".imp" in found else 0)

    write_output(name := f"converted.{name}", exports.conversion(table, None))
    again = read(name, categorical=NAMED, censored=["lead"] * name.endswith("parquet"), lenient=True)
    np.testing.assert_array_equal(cells(again.cells), CELLS)
    np.testing.assert_array_equal(cells(again.sides.values), SIDES)


def test_outputs_leave_cells_as_they_were():
    with pytest.warns(dm.DataWarning):
        table = for_model(
            text("x,k a/b,n\n1.5,TRUE,1\n2,FALSE,3+\n3,NA,\n"), {"k a/b": LEVELS[4], "n": (1, 2)}, ("x", "k a/b", "n")
        )
    job = imputation(table, np.nan_to_num(table.cells, nan=1))
    for name in OUTPUTS:
        write_output(name, exports.imputations(job, None, exports.Shape(0, 0, False)))
    with open("out.csv") as file:
        assert file.read() == "x,k a/b,n\n1.5,TRUE,1\n2,FALSE,3+\n3,TRUE,2\n"
    assert pq.read_table("out.parquet")["n"].to_pylist() == written("out.nc")["n"] == ["1", "3+", "2"]
    assert written("out.zarr")["k a_b"] == ["TRUE", "FALSE", "TRUE"]


@pytest.mark.parametrize("as_text", [False, True])
def test_a_variable_of_levels_on_a_grid(as_text):
    values = np.array([[[5, 7], [7, 7]], [[-1, -1], [5, -1]]])
    grid = xr.DataArray(values.astype(str).astype(object) if as_text else values, {"k": ["u", "v"]}, ("y", "x", "k"))
    grid.to_dataset(name="answers").to_zarr("t.zarr")
    options = make_options(feature_dim="k", missing_values=-1, categorical=["answers"])
    table = read_source("t.zarr", options)
    np.testing.assert_array_equal(cells(table.cells), [[0, 0], [1, 0], [NAN, NAN], [0, NAN]])
    filled = np.array([[0, 0], [1, 0], [NAN, NAN], [0, 0]])
    expected = [[[5, 7], [7, 7]], [[NAN, NAN], [5, 7]]]
    in_memory = read_source(grid.rename("answers").to_dataset(), options)
    np.testing.assert_array_equal(in_memory.layout.per_cell(filled, imputed=True).astype(float), expected)
    write_output("out.zarr", exports.imputations(imputation(table, filled), None, exports.Shape(0, 0, False)))
    found = np.array(written("out.zarr")["answers"], object)
    np.testing.assert_array_equal(np.where(found == "", NAN, found).astype(float), expected)
