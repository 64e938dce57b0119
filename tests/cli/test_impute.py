"""`impute` without a model, its copies and its flags."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import distmmcem as dm
from tests.helpers import OCEAN, fit, run_cli

pytestmark = pytest.mark.filterwarnings(
    "ignore:Consolidated metadata", "ignore::zarr.errors.UnstableSpecificationWarning"
)
NUMBERS = ["age", "score"]


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch, small_blocks):
    monkeypatch.chdir(tmp_path)
    generator = np.random.default_rng(0)
    age = generator.integers(18, 80, 200)
    frame = pd.DataFrame({"age": age, "score": np.exp(age / 20 + generator.normal(0, 0.3, 200))})
    frame = frame.mask(generator.random(frame.shape) < 0.2)
    frame.insert(1, "town", generator.choice(["Ayr", "Ely"], 200))
    frame.to_csv("data.csv", index=False)
    return frame


def test_one_command_gives_what_the_library_does_and_an_imputer_to_keep(table):
    said = run_cli("impute", "data.csv", "-o", "filled.csv", "--seed=0", "--flag", "--save=imputer.json").stderr
    imputer, filled = dm.GaussianMixtureImputer("auto", random_state=0).fit(table[NUMBERS]), pd.read_csv("filled.csv")
    assert list(filled) == ["age", "town", "score", "age_filled", "score_filled"]
    np.testing.assert_allclose(filled[NUMBERS], imputer.transform(table), rtol=1e-9)
    np.testing.assert_array_equal(filled[["age_filled", "score_filled"]], table[NUMBERS].isna())
    assert f"age    {imputer.errors_['age']:.2f}" in said
    assert f"0 of the {table.isna().sum().sum()} filled values lie outside" in said
    run_cli("impute", "imputer.json", "data.csv", "-o", "again.csv")
    pd.testing.assert_frame_equal(pd.read_csv("again.csv"), filled.iloc[:, :3])


def test_copies_in_the_long_form_and_along_a_dimension(table):
    run_cli("impute", "data.csv", "-o", "long.csv", "--seed=3", "--copies=2", "--save=imputer.json")
    expected, long = dm.load("imputer.json").sample_imputations(table, 2), pd.read_csv("long.csv")
    assert list(long) == [".imp", ".id", "age", "town", "score"]
    for number, copy in enumerate([table, *expected]):
        own = long[200 * number :][:200].reset_index(drop=True)
        assert (set(own[".imp"]), list(own[".id"])) == ({number}, list(range(1, 201)))
        pd.testing.assert_frame_equal(own[list(table)], table.assign(**copy[NUMBERS]))
    for ending in ("parquet", "zarr", "nc"):
        run_cli("impute", "imputer.json", "data.csv", "-o", f"copies.{ending}", "--seed=3", "--copies=2", "--flag")
    stored = pd.read_parquet("copies.parquet", dtype_backend="numpy_nullable")
    assert stored["age"].dtype == "Int64"
    np.testing.assert_allclose(stored[NUMBERS].astype(float), long[NUMBERS])
    for store in (xr.open_zarr("copies.zarr"), xr.load_dataset("copies.nc")):
        assert store["data"].dims == ("imputation", "row", "column")
        np.testing.assert_allclose(store["data"], [copy[NUMBERS] for copy in expected])
        np.testing.assert_array_equal(store["data_filled"][1], table[NUMBERS].isna())
        np.testing.assert_array_equal(store["town"], table["town"])


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_mice_reads_the_long_form():
    run_cli("impute", "data.csv", "-o", "long.csv", "--seed=0", "--copies=3")
    code = (
        "if (!requireNamespace('mice', quietly = TRUE)) quit(status = 3);"
        "fit <- mice::pool(with(mice::as.mids(read.csv('long.csv')), lm(score ~ age))); cat(fit$pooled$estimate[2])"
    )
    if (done := subprocess.run(["Rscript", "-e", code], capture_output=True, text=True, check=False)).returncode == 3:
        pytest.skip("needs mice")
    slopes = [np.polyfit(copy["age"], copy["score"], 1)[0] for _, copy in pd.read_csv("long.csv")[200:].groupby(".imp")]
    assert float(done.stdout) == pytest.approx(np.mean(slopes), rel=1e-6)


def test_a_grid_keeps_its_variables_and_its_land():
    OCEAN.to_dataset(name="temp").to_netcdf("in.nc")
    run_cli("impute", "in.nc", "--feature-dim=depth", "-o", "out.nc", "--copies=2", "--flag", "--seed=0")
    out, land = xr.load_dataset("out.nc"), OCEAN.isnull().all("depth")
    assert out["temp"].dims == out["temp_filled"].dims == ("imputation", *OCEAN.dims)
    assert (out["temp"].isnull() == land).all()
    assert (out["temp_filled"] == (OCEAN.isnull() & ~land)).all()


def test_with_a_mixture_it_counts_the_values_that_left_the_range(table):
    (model := fit(table[NUMBERS], 1)).save("model.json")
    filled = model.impute(table[NUMBERS])
    outside = ((filled < table[NUMBERS].min()) | (filled > table[NUMBERS].max())).sum().sum()
    assert outside > 0
    assert f"\n{outside} of the" in run_cli("impute", "model.json", "data.csv", "-o", "a.csv").stderr
    assert "\n0 of the" in run_cli("impute", "model.json", "data.csv", "-o", "b.csv", "--bounds=observed").stderr
    flags = ["--bounds=score=5:,age=:50", "--copies=1", "--seed=0"]
    said = run_cli("impute", "model.json", "data.csv", "-o", "c.csv", *flags).stderr
    assert "parameters fixed" in said
    drawn = pd.read_csv("c.csv")[200:].reset_index(drop=True)[table.isna()]
    assert (drawn["score"].min() > 5, drawn["age"].max()) == (True, 50)


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        (["data.csv", "--bounds=age=3"], 2, "like age=0:120"),
        (["data.csv", "--bounds=height=0:1"], 1, "names 'height'"),
        (["data.csv", "--labels=town"], 2, "Give its file as MODEL"),
        (["data.csv", "--save=data.csv"], 1, "in use"),
        (["model.json", "data.csv", "--columns=age"], 2, "for a new imputer"),
        (["model.json"], 2, "Missing argument 'DATA'"),
    ],
)
def test_mistakes(words, status, message):
    assert message in run_cli("impute", *words, "-o", "out.csv", status=status).stderr


def test_only_some_columns_are_filled(table):
    table.assign(town=table["town"].mask(table.index % 7 == 0)).to_csv("data.csv", index=False)
    for name, read in [("out.csv", pd.read_csv), ("out.parquet", pd.read_parquet)]:
        run_cli("impute", "data.csv", "-o", name, "--only=score", "--categorical=town", "--flag", "--effort=quick")
        out = read(name)
        assert out.isna().sum()[["age", "town", "score"]].tolist() == [table["age"].isna().sum(), 29, 0]
        assert out[["age_filled", "town_filled", "score_filled"]].sum().tolist() == [0, 0, table["score"].isna().sum()]
    assert "'height'" in run_cli("impute", "data.csv", "-o", "no.csv", "--only=height", status=1).stderr


def test_ordered_columns_are_categories_and_the_long_form_marks_their_holes_for_r(table):
    grade = pd.cut(table["score"], [0, 5, 20, np.inf], labels=["low", "mid", "high"])
    table.assign(grade=grade).to_csv("data.csv", index=False)
    words = ["--copies=1", "--flag", "--effort=quick", "--save=imputer.json"]
    run_cli("impute", "data.csv", "-o", "long.csv", "--ordered=grade=low<mid<high", *words)
    before, after = (part for _, part in pd.read_csv("long.csv", keep_default_na=False).groupby(".imp"))
    assert before["grade"].tolist() == grade.astype(object).fillna("NA").tolist()
    assert set(after["grade"]) == {"low", "mid", "high"}
    assert before["grade_filled"].tolist() == after["grade_filled"].tolist() == grade.isna().tolist()
    assert dm.load("imputer.json").ordered == {"grade": ["low", "mid", "high"]}


def test_an_ordered_type_is_filled_unasked_and_a_tick_box_stays_blank(table):
    grade = pd.cut(table["score"], [0, 5, 20, np.inf], labels=["low", "mid", "high"])
    table.assign(grade=grade, bus=np.where(table.index % 3, None, "Bus")).to_parquet("data.parquet")
    run_cli("impute", "data.parquet", "-o", "out.parquet", "--effort=quick", "--save=imputer.json")
    filled = pd.read_parquet("out.parquet")["grade"]
    assert set(filled) == {"low", "mid", "high"}
    for name in ("out.zarr", "out.nc"):
        run_cli("impute", "imputer.json", "data.parquet", "-o", name)
        assert xr.load_dataset(name)["grade"].values.tolist() == filled.tolist()
    run_cli("impute", "data.parquet", "-o", "long.csv", "--effort=quick", "--categorical=auto", "--copies=1")
    assert set(pd.read_csv("long.csv", keep_default_na=False)["bus"]) == {"", "Bus"}
