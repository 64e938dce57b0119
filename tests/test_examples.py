"""The examples, run as a user would run them."""

import re
import runpy
import subprocess
import sys

import pandas as pd
import pytest
import zarr
from click.testing import CliRunner
from matplotlib import pyplot

from distmmcem.cli import main
from tests.helpers import ROOT, make_data, write_zarr


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(script, *arguments):
    command = [sys.executable, ROOT / "examples" / script, *map(str, arguments)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


@pytest.fixture
def run_here(monkeypatch, capsys):
    """In this process, which has the libraries. Not for a script that starts workers, since they import it."""

    def run_here(script, *arguments):
        monkeypatch.setattr(sys, "argv", [script, *map(str, arguments)])
        runpy.run_path(str(ROOT / "examples" / script), run_name="__main__")
        return capsys.readouterr().out

    yield run_here
    pyplot.close("all")


def test_demo():
    printed = run("demo.py", 200_000)
    assert re.search(r"Gentoo +0 +123 +0", printed)
    assert float(re.search(r"error in the means: (\S+)", printed)[1]) < 0.05


def test_dataframe(run_here, tmp_path):
    assert "Chinstrap" in run_here("dataframe.py")
    assert (tmp_path / "pairs.png").read_bytes().startswith(b"\x89PNG")


def test_large_zarr(run_here):
    run_here("large_zarr.py", 150_000)
    assert zarr.open_array("filled.zarr").shape == (150_000, 10)


def test_running_cluster(run_here, cluster, tmp_path):
    store = write_zarr(tmp_path / "data.zarr", make_data()[0])
    assert "Rows in each component" in run_here("running_cluster.py", cluster.scheduler_address, store)


def test_one_model_for_each_group(cluster):
    printed = run("groups.py", cluster.scheduler_address)
    assert dict(re.findall(r"^(\w+) +\d+ +(\d) ", printed, re.M)) == {"east": "1", "north": "2", "south": "3"}


def test_gridded(run_here):
    assert re.search(r"^o+#+o+$", run_here("gridded.py"), re.M)


def test_multiple_imputation(run_here):
    deleted, fixed, full = map(float, re.findall(r" ([\d.]+)$", run_here("multiple_imputation.py", 100), re.M))
    assert deleted < 0.1
    assert fixed < 0.9 <= full


def test_the_papers_study(tmp_path):
    printed = run("paper/run.py", "out", "--known=1", "--g=0", "--both=0", "--diabetes=0", "--imputations=3")
    assert "Model known: 1 replicates" in printed
    assert re.search(r"density better than imputation .* \*\*held\*\*", printed)
    assert re.search(r"unbalanced and overlap .* \*\*undecided\*\*", printed)
    kl = pd.read_csv("out/results.csv").groupby("method")["kl"].median()
    assert kl["complete"] < kl["MMCEM2"] < kl["imputation"]
    assert (tmp_path / "out/kl.png").exists()


def test_the_ocean(tmp_path):
    assert float(re.search(r"index: (\S+)", run("ocean.py"))[1]) > 0.95
    assert (tmp_path / "profiles.png").exists()


def test_the_cloudy_cube(tmp_path):
    printed = run("cloudy_cube.py")
    assert float(re.search(r"true cover: (\S+)", printed)[1]) > 0.9
    ours, by_means = map(float, re.findall(r"^Error.*: (\S+)$", printed, re.M))
    assert ours < by_means / 2
    assert (tmp_path / "map.png").exists()


def test_a_year_in_a_store_s_life(run_here, monkeypatch):
    def in_this_process(command, **options):
        result = CliRunner().invoke(main, command[3:], catch_exceptions=False)
        return subprocess.CompletedProcess(command, result.exit_code, result.stdout, result.stderr)

    monkeypatch.setattr(subprocess, "run", in_this_process)
    months = run_here("growing_store.py").splitlines()
    assert [line[:3] for line in months if "no drift" not in line] == ["Aug"]
    assert "the mean of temperature" in months[6]
    assert zarr.open_group("labels.zarr", mode="r")["label"].shape == (240_000,)
