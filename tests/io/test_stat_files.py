"""Stata, SPSS and SAS files."""

import struct
import sys
from datetime import date
from functools import partial

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import distmmcem as dm
from distmmcem.io.formats import readstat
from distmmcem.io.places import scratch
from tests.helpers import cells_of, make_data, run_cli

X = make_data(60, 2)[0].round(3)
DAYS = [None] * 30 + [date(2024, 5, 6)] * 30
FRAME = pd.DataFrame(X, columns=["A", "B"]).assign(ID=[f"{i:03}" for i in range(60)], DAY=DAYS)
WRITERS = {
    **{f"dta {version}": partial(pyreadstat.write_dta, version=version) for version in (8, 12, 15)},
    "sav": pyreadstat.write_sav,
    "packed sav": partial(pyreadstat.write_sav, row_compress=True),
    "zsav": partial(pyreadstat.write_sav, compress=True),
    "por": pyreadstat.write_por,
    **{f"xport {version}": partial(pyreadstat.write_xport, file_format_version=version) for version in (5, 8)},
}
if hasattr(pyreadstat, "write_sas7bdat"):
    WRITERS["sas7bdat"] = pyreadstat.write_sas7bdat


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("n_cells", [14, 40, 1000])
@pytest.mark.parametrize("kind", WRITERS)
def test_in_pieces_and_out_of_core(kind, n_cells, monkeypatch):
    monkeypatch.setattr(readstat, "_PIECE_CELLS", n_cells)
    monkeypatch.setattr(scratch, "MOST_BYTES_IN_MEMORY", 10 * n_cells)
    WRITERS[kind](FRAME, "data")
    table = dm.open_table("data", columns=["B", "A"])
    assert isinstance(table.cells, np.ndarray) == (n_cells == 1000)
    np.testing.assert_allclose(cells_of(table), X[:, ::-1], rtol=1e-14)
    pieces = list(table.layout.records(["ID", "DAY"]))
    assert all(piece.dtypes.equals(pieces[0].dtypes) for piece in pieces)
    others = pd.concat(pieces)
    assert (others["ID"].tolist(), others["DAY"].tolist()) == (FRAME["ID"].tolist(), [pd.NA] * 30 + DAYS[30:])
    with pytest.raises(ValueError, match=r"'ID' \(text\), 'DAY' \(dates or times\)"):
        dm.open_table("data")


def test_spss_codes_and_ranges():
    frame = pd.DataFrame({"age": [31, 99, 97, -1, 45], "score": [99, 2, 9, 3, np.nan]})
    declared = {"age": [{"lo": 97, "hi": 99}, -1], "score": [9]}
    pyreadstat.write_sav(frame, "data", missing_ranges=declared, variable_value_labels={"score": {2: "low"}})
    np.testing.assert_array_equal(cells_of("data").T, [[31, np.nan, np.nan, np.nan, 45], [99, 2, np.nan, 3, np.nan]])


def test_statas_lettered_values_in_every_type(tmp_path):
    frame = pd.DataFrame({code: np.array([77, 5], code) for code in "bhifd"})
    frame.assign(f=np.float32([77, -9.9])).to_stata("data", write_index=False, byteorder="<")
    dot_a = struct.pack("<bhiIQ", 102, 32742, 2147483622, 0x7F000800, 0x7FE0010000000000)
    (tmp_path / "data").write_bytes((tmp_path / "data").read_bytes().replace(struct.pack("<bhifd", *[77] * 5), dot_a))
    table = dm.open_table("data", missing_values=-9.9)
    np.testing.assert_array_equal(table.cells, [[np.nan] * 5, [5, 5, 5, np.nan, 5]])


def test_sas_special_missing_values(tmp_path):
    pyreadstat.write_xport(pd.DataFrame({"X": [1.0, 2, 3, 4]}), "data")
    contents = (tmp_path / "data").read_bytes()
    for value, mark in {b"\x41\x20": b"A\0", b"\x41\x30": b"_\0"}.items():
        contents = contents.replace(value + bytes(6), mark + bytes(6))
    (tmp_path / "data").write_bytes(contents)
    np.testing.assert_array_equal(cells_of("data")[:, 0], [1, np.nan, np.nan, 4])
    (tmp_path / "data").write_bytes(contents + contents[240:])
    with pytest.raises(ValueError, match="library of several SAS tables"):
        dm.open_table("data")


def test_the_command_line_leaves_out_dates_in_any_format_and_carries_them():
    formats = {"month": "%tm", "day": "%tdnn/dd/YY"}
    pyreadstat.write_dta(FRAME.assign(month=np.arange(60), day=366), "data", variable_format=formats)
    assert "'DAY', 'month', 'day' (dates or times)" in run_cli("fit", "data", "-g1", "-o", "model.json").stderr
    run_cli("impute", "model.json", "data", "-o", "out.csv")
    out = pd.read_csv("out.csv", dtype={"ID": str})
    np.testing.assert_allclose(out[["A", "B"]], dm.load("model.json").impute(X), atol=1e-12)
    assert (out["ID"].tolist(), set(out["day"])) == (FRAME["ID"].tolist(), {"1961-01-01"})


@pytest.mark.parametrize("kind", ["dta 15", "sav", "packed sav", "zsav"])
def test_a_file_that_is_cut_short(kind, tmp_path):
    WRITERS[kind](FRAME, "data")
    (tmp_path / "data").write_bytes((tmp_path / "data").read_bytes()[:-500])
    with pytest.raises(ValueError, match=r"cannot be read as S|cut short"):
        dm.open_table("data", columns="A")


def test_without_the_extra(monkeypatch):
    pyreadstat.write_sav(FRAME, "data")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(ImportError, match=r"SPSS files needs pyreadstat.*extra 'stat'"):
        dm.open_table("data")
