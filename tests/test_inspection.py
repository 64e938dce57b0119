import subprocess
import sys

import dask.array as da
import numpy as np
import pytest

from distmmcem.analysis import overview
from distmmcem.analysis.overview import Overview
from tests.helpers import make_data, run_cli

X = make_data(6000, 3, missing=0.4)[0]


@pytest.mark.parametrize("empty", [0, 5700])
def test_the_overview_is_the_same_for_any_chunks(empty, small_blocks, monkeypatch):
    monkeypatch.setattr("distmmcem.common.sampling._SAMPLE_ROWS", (200, 200))
    monkeypatch.setattr(overview, "_PIECE_CELLS", 1000)
    cells = np.where(np.arange(6000)[:, None] < empty, np.nan, X)
    found, lazy = Overview.of(cells), Overview.of(da.from_array(cells, (777, 2)))
    for each in (found, lazy):
        assert each.n_rows == np.isfinite(cells).any(axis=1).sum()
        np.testing.assert_array_equal(each.n_observed, np.isfinite(cells).sum(axis=0))
        np.testing.assert_array_equal([each.lowest, each.highest], [np.nanmin(cells, 0), np.nanmax(cells, 0)])
        np.testing.assert_array_equal(each.extreme_rows, [np.nanargmin(cells, 0), np.nanargmax(cells, 0)])
        np.testing.assert_array_equal(each.sample.cells, cells[found.sample.positions])
    assert 150 < len(found.sample.cells) < 250
    assert abs(np.median(found.sample.positions) - (empty + 6000) / 2) < (6000 - empty) / 10


def test_inspecting_a_text_file_loads_none_of_the_slow_libraries(tmp_path):
    (tmp_path / "data.csv").write_text("a,b,c\n1,2,x\n3,,y\n")
    code = "import sys; from distmmcem.cli import main; main(['inspect', 'data.csv'], standalone_mode=False)\n"
    code += "assert not {'dask', 'numba', 'scipy', 'sklearn', 'xarray', 'zarr'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=tmp_path, stdout=subprocess.DEVNULL)


def test_an_infinite_value_shows_in_the_range_and_an_empty_column_has_none(tmp_path):
    (tmp_path / "data.csv").write_text("a,b,c\n1,-inf,\ninf,2,\n3,4,\n")
    lines = [line.split() for line in run_cli("inspect", str(tmp_path / "data.csv")).stdout.splitlines()[3:6]]
    assert lines == [["a", "0.0%", "1", "inf"], ["b", "0.0%", "-inf", "4"], ["c", "100.0%", "NaN", "NaN"]]
