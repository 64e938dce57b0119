import base64
import csv
import json
import os
import re
import signal
import subprocess
import sys
import termios
from datetime import date
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import xarray as xr
import zarr

import distmmcem as dm
from distmmcem.analysis import exports
from distmmcem.cli import main
from distmmcem.io.formats.text import parsing
from tests.helpers import OCEAN, assert_same_fit, cells_of, fit, make_data, run_cli, write_zarr

pytestmark = [
    pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore::zarr.errors.UnstableSpecificationWarning"),
    pytest.mark.usefixtures("brief_searches"),
]

X = make_data(1500, 3)[0]
NAMES = ["a", "=b/c", "<script>d"]
FRAME = pd.DataFrame(X, columns=NAMES)
FRAME.insert(0, "code", [f"{i:05}" for i in range(1500)])
FRAME.insert(2, "label", ["=1+1", "-5", "NA", "@x", 'say "hi", twice', *"abcdefghij"] * 100)
READERS = {"csv": pd.read_csv, "parquet": pd.read_parquet, "zarr": xr.open_zarr, "nc": xr.load_dataset}


@pytest.fixture(scope="module")
def model():
    return fit(FRAME[NAMES])


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch, model, small_blocks):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(parsing, "_BATCH_CELLS", 1111)
    model.save("model.json")
    FRAME.to_csv("data.csv", index=False)
    FRAME.to_parquet("data.parquet", row_group_size=400)


def test_the_command_chooses_columns_and_says_so():
    frame = FRAME.assign(when=pd.Timestamp("2024-05-06"), same=1, none=np.nan, a=FRAME["a"].fillna(-999))
    frame.to_csv("messy.csv", index=False)
    result = run_cli("fit", "messy.csv", "-g1", "--json")
    assert json.loads(result.stdout)["columns"] == ["code", *NAMES]
    for part in ("'label' (text)", "'when' (dates or times)", "'same' (constant)", "'none' (empty)"):
        assert part in result.stderr
    assert "'code' looks like a row id" in result.stderr
    assert re.search(r"'a' holds -999.*--missing-values -999", result.stderr)

    frame.drop(columns="code").to_parquet("messy.parquet")
    result = run_cli("fit", "messy.parquet", "-g3", "--seed=0", "--missing-values", "-999", "-o", "new.json")
    assert "Warning" not in result.stderr
    assert_same_fit(dm.load("new.json"), fit(X))
    run_cli("impute", "new.json", "messy.parquet", "-o", "filled.parquet")  # the model remembers the code
    np.testing.assert_allclose(pd.read_parquet("filled.parquet")[NAMES], fit(X).impute(X), atol=1e-7)


def test_columns_without_names_are_found_again():
    np.savetxt("plain.txt", np.column_stack([np.ones(len(X)), X]))
    run_cli("fit", "plain.txt", "-g3", "--seed=0", "-o", "new.json")
    run_cli("predict", "new.json", "plain.txt", "-o", "out.csv")
    np.testing.assert_array_equal(pd.read_csv("out.csv")["label"], fit(X).predict(X))


def test_inspect():
    facts = json.loads(run_cli("inspect", "data.parquet", "--json").stdout)
    assert (facts["n_rows"], facts["left_out"]) == (1500, {"code": "text", "label": "text"})
    assert [each["missing_share"] for each in facts["columns"]] == pytest.approx(np.isnan(X).mean(axis=0))
    assert [each["share"] for each in facts["patterns"]] == pytest.approx(
        FRAME[NAMES].isna().value_counts(normalize=True).tolist()
    )
    assert re.search(r"1,500 rows x 3.*=b/c.*\(none\)", run_cli("inspect", "data.parquet").stdout, re.S)


@pytest.mark.parametrize("source", ["data.csv", "data.parquet"])
@pytest.mark.parametrize("kind", READERS)
def test_predict(source, kind, model):
    run_cli("predict", "model.json", source, "-o", f"out.{kind}", "--keep", "code,label")
    out, posteriors = READERS[kind](f"out.{kind}"), model.predict_proba(X)
    np.testing.assert_array_equal(out["label"], model.predict(X))
    np.testing.assert_allclose(
        out["posterior"] if kind in ("zarr", "nc") else out.filter(like="posterior_"), posteriors, atol=1e-12
    )
    np.testing.assert_allclose(out["uncertainty"], 1 - posteriors.max(axis=1), atol=1e-12)
    np.testing.assert_allclose(out["log_density"], model.score_samples(X), atol=1e-12)
    if kind != "csv":
        assert out["code"].values.tolist() == FRAME["code"].tolist()
        assert out["label_input"].values.tolist() == FRAME["label"].tolist()


def test_impute_gives_the_table_back_and_text_stays_text(model):
    run_cli("impute", "model.json", "data.csv", "-o", "out.csv")
    with open("out.csv", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["code", "a", "label", "'=b/c", "<script>d"]
    assert [row[0] for row in rows] == FRAME["code"].tolist()
    assert [row[2] for row in rows[:5]] == ["'=1+1", "-5", "NA", "'@x", 'say "hi", twice']
    filled = cells_of(dm.open_table("out.csv", columns=NAMES))
    np.testing.assert_array_equal(filled[~np.isnan(X)], X[~np.isnan(X)])
    np.testing.assert_allclose(filled, model.impute(X), atol=1e-12)


def test_how_each_type_is_written_as_csv():
    columns = {
        "x": [1.0, np.nan, 12345678901.5, -0.0, 1e22, 2.0**53],
        "single": np.float32([0.1, np.inf, np.nan, 3, 1e-7, 2.5]),
        "n": pd.array([2**60, None, -1, 0, 1, 2]),
        "flag": pd.array([True, None, False] * 2),
        "day": [date(2024, 5, 6), None] * 3,
        "a,b": ["two\nlines", None, "\u00a0+x", "-1.5", 'a "b"', "é"],
    }
    pd.DataFrame(columns).to_parquet("types.parquet")
    run_cli("convert", "types.parquet", "out.csv", "--columns=x", "--keep", 'single,n,flag,day,"a,b"')
    with open("out.csv", newline="", encoding="utf-8") as file:
        assert file.read().split("\r\n") == [
            'x,single,n,flag,day,"a,b"',
            '1,0.1,1152921504606846976,True,2024-05-06,"two\nlines"',
            ",inf,,,,",
            "12345678901.5,,-1,False,2024-05-06,'\u00a0+x",
            "0,3,0,True,,-1.5",
            '1e+22,1e-7,1,,2024-05-06,"a ""b"""',
            "9007199254740992,2.5,2,False,,é",
            "",
        ]
    run_cli("convert", "types.parquet", "one.csv", "--columns=x")
    np.testing.assert_array_equal(cells_of("one.csv")[:, 0], columns["x"])


def test_convert_and_the_index_comes_along(model):
    indexed = FRAME[NAMES].set_axis(pd.date_range("2024-01-01", periods=1500, freq="h", name="time"))
    indexed.to_parquet("indexed.parquet")
    run_cli("convert", "indexed.parquet", "out.zarr")
    np.testing.assert_array_equal(cells_of("out.zarr"), X)
    run_cli("impute", "model.json", "out.zarr", "-o", "filled.parquet")
    filled = pd.read_parquet("filled.parquet").set_index("time")
    np.testing.assert_array_equal(filled.index, indexed.index)
    np.testing.assert_allclose(filled, model.impute(X), atol=1e-12)


@pytest.mark.parametrize("source", ["ocean.nc", "ocean.zarr"])
def test_grids_keep_their_coordinates(source):
    packing = {"temperature": {"dtype": "int16", "scale_factor": 0.001, "_FillValue": -32768}}
    (OCEAN.to_netcdf if source.endswith("nc") else OCEAN.to_zarr)(source, encoding=packing)
    stored = xr.load_dataarray(source)
    run_cli("fit", source, "-g2", "--feature-dim=depth", "-o", "grid.json")
    model = dm.load("grid.json")
    for command, name in [("predict", "out.zarr"), ("predict", "out.csv"), ("impute", "filled.zarr")]:
        run_cli(command, "grid.json", source, "-o", name)
    labels = model.predict(stored)
    xr.testing.assert_equal(xr.open_zarr("out.zarr")["label"], labels)
    flat = pd.read_csv("out.csv", parse_dates=["time"]).set_index(["time", "lat", "lon"])
    xr.testing.assert_equal(flat["label"].to_xarray(), labels)
    filled = xr.open_zarr("filled.zarr")["temperature"]
    xr.testing.assert_allclose(filled.transpose(*OCEAN.dims), model.impute(stored))
    assert filled.attrs == {"units": "K"}
    run_cli("convert", source, "-o", "copy.zarr", "--feature-dim=depth")
    xr.testing.assert_equal(xr.open_zarr("copy.zarr")["temperature"].transpose(*OCEAN.dims), stored)
    assert dm.open_table("copy.zarr").shape == (840, 3)


def test_ids_survive_conversion():
    FRAME.assign(big=2**60 + np.arange(1500), icd=["250.10", "250.1", "1E5"] * 500).to_csv("ids.csv", index=False)
    run_cli("convert", "ids.csv", "out.zarr", "--keep", "code,big,icd")
    np.testing.assert_array_equal(cells_of("out.zarr"), X)
    first = xr.open_zarr("out.zarr").isel(row=0).load()
    assert [first[name].item() for name in ("code", "big", "icd")] == ["00000", str(2**60), "250.10"]


def test_parquet_columns_come_back_as_they_were():
    odd = {"list": [[1.0] * 2000] * 1500, "bytes": b"\xff", "day": date(2024, 5, 6), "n": pd.array([2**60, None] * 750)}
    FRAME.assign(**odd).set_axis(pd.RangeIndex(1001, 2501, name="patient")).to_parquet("odd.parquet")
    run_cli("impute", "model.json", "odd.parquet", "-o", "out.parquet")
    before, after = (pq.read_table(name) for name in ("odd.parquet", "out.parquet"))
    assert after.select(list(odd)).equals(before.select(list(odd)))
    assert after["patient"].to_pylist() == list(range(1001, 2501))
    assert "Write Parquet" in run_cli("impute", "model.json", "odd.parquet", "-o", "out.csv", status=1).stderr
    for kind in ("csv", "zarr"):
        run_cli("predict", "model.json", "odd.parquet", "-o", f"out.{kind}", "--keep", "day")
        assert pd.Timestamp(READERS[kind](f"out.{kind}")["day"].values[0]) == pd.Timestamp("2024-05-06")


def test_an_id_in_a_group_without_dimension_names():
    group = zarr.open_group("plain.zarr")
    for name, values in {"x": X[:, 0], "id": np.arange(1500)}.items():
        group.create_array(name, data=values)
    run_cli("fit", "plain.zarr", "-g1", "--columns=x", "-o", "new.json")
    run_cli("predict", "new.json", "plain.zarr", "-o", "out.csv", "--keep=id")
    assert pd.read_csv("out.csv")["id"].tolist() == list(range(1500))


def test_on_a_cluster(cluster, model):
    write_zarr("bare.zarr", X, (100, 3))
    run_cli("predict", "model.json", "bare.zarr", "-o", "out.zarr", "--scheduler", cluster.scheduler_address)
    np.testing.assert_array_equal(xr.open_zarr("out.zarr")["label"], model.predict(X))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("data.csv -o data.csv --overwrite", "which is in use"),
        ("d*.csv -o data.csv --overwrite", "which is in use"),
        ("data.csv -o link.csv --overwrite", "which is in use"),
        ("data.csv -o data.parquet", "--overwrite"),
        ("data.csv -o theirs.zarr --overwrite", "never replaced"),
        ("data.csv -o out.xlsx", "End its name in .zarr"),
        ("data.csv -o out.csv --keep nope", "no column 'nope' to keep"),
        ("other.csv -o out.csv", "no column '=b/c'"),
    ],
)
def test_refusals_change_nothing(arguments, message):
    os.symlink("data.csv", "link.csv")
    write_zarr("theirs.zarr", X)
    FRAME[["a", "code"]].to_csv("other.csv")
    before = {entry.name: entry.stat().st_mtime_ns for entry in os.scandir()}
    result = run_cli("predict", "model.json", *arguments.split(), status=1)
    assert message in result.stderr
    assert len(result.stderr.splitlines()) == 1
    assert {entry.name: entry.stat().st_mtime_ns for entry in os.scandir()} == before


@pytest.mark.parametrize("kind", READERS)
def test_an_interrupted_write_leaves_the_old_output_and_nothing_else(kind, monkeypatch):
    def interrupted(table, blocks, span):
        yield next(blocks)
        signal.raise_signal(signal.SIGTERM)

    command = ["predict", "model.json", "data.csv", "-o", f"out.{kind}", "--overwrite"]
    run_cli(*command)
    before = sorted(os.listdir())
    monkeypatch.setattr(exports, "_counted", interrupted)
    run_cli(*command, status=130)
    assert sorted(os.listdir()) == before
    assert len(READERS[kind](f"out.{kind}")["label"]) == 1500


def test_the_report_is_one_page_on_which_names_are_text():
    run_cli("select", "data.parquet", "-g1-4", "--covariance=EEE,VVV", "--seed=0", "-o", "best.json")
    run_cli("report", "best.json", "data.csv", "-o", "report.html")
    with open("report.html", encoding="utf-8") as file:
        page = file.read()
    assert page.count("src='data:image/png") == page.count("src=") == page.count("srcset='data:") == 5
    assert "&lt;script&gt;d" in page
    assert not re.search("<script|href=|http://|https://", page)
    assert f"{dm.load('best.json').means_[1, 0]:.5g}" in page


def test_progress_shows_in_a_terminal_and_not_in_a_pipe():
    code = "import time; from distmmcem.report.progress import current_progress, showing_progress\n"
    code += "with showing_progress(): current_progress().stage('Busy'); time.sleep(2)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, check=True).stderr == b""
    ours, theirs = os.openpty()
    termios.tcsetwinsize(theirs, (24, 80))
    subprocess.run([sys.executable, "-c", code], stderr=theirs, check=True)
    assert b"[00:01] Busy" in os.read(ours, 10_000)
    os.close(ours)
    os.close(theirs)


@pytest.mark.parametrize("command", ["", *main.commands])
def test_help_has_examples(command):
    assert re.search(rf"Examples?:\n +distmmcem {command}", run_cli(*command.split(), "--help").stdout)


def test_a_browser_draws_the_names_that_matplotlib_has_no_letters_for():
    frame = FRAME[NAMES].set_axis(["身長", "ऊँचाई", "<b>"], axis=1)
    frame.to_csv("other.csv", index=False)
    run_cli("report", "other.csv", "-o", "page.html", "-g2", "--refits=0", "--memory=stream", "--seed=0")
    pictures = re.findall(r"data:image/svg\+xml;base64,([^']*)", Path("page.html").read_text())
    texts = {text for each in pictures for text in ElementTree.fromstring(base64.b64decode(each)).itertext()}
    assert texts >= set(frame)
