import json
import os
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

import distmmcem as dm
from distmmcem.cli.wording import for_terminal
from distmmcem.model.parameters import Parameters
from tests.helpers import assert_same_fit, assert_same_parameters, fit, run_cli


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    path = tmp_path_factory.mktemp("cli") / "data.zarr"
    run_cli("simulate", path, "--rows", 30_000, "--columns", 4, "-g", 3)
    return path


@pytest.mark.parametrize("mechanism", ["mcar", "mar"])
def test_a_simulation_has_its_holes_and_its_truth(mechanism, tmp_path):
    path = tmp_path / "data.zarr"
    run_cli("simulate", path, "-n", 400_000, "-d", 4, "--missing", 0.3, "--mechanism", mechanism, "--seed", 2)
    dataset = xr.open_zarr(path).load()
    missing, first = dataset["data"].isnull().values, dataset["data"].values[:, 0]
    assert missing.mean() == pytest.approx(0.3, abs=0.002)
    assert missing[:, 0].any() == (mechanism == "mcar")
    dependence = np.corrcoef(first[~missing[:, 0]], missing[~missing[:, 0], 1])[0, 1]
    assert dependence > 0.3 if mechanism == "mar" else abs(dependence) < 0.01

    model = fit(path)
    assert_same_parameters(model, Parameters.from_lists(dataset.attrs["truth"]), 0.03)
    assert (model.predict(path) == dataset["component"].values).mean().compute() > 0.8


def test_the_command_of_the_manual_on_a_local_cluster(store, tmp_path):
    command = f"fit {store} -g 3 --covariance VVV --method exact --seed 0 --columns x2,x0 --json --workers 2 --progress"
    done = subprocess.run(
        [sys.executable, "-m", "distmmcem", *command.split(), "--output", tmp_path / "model.json"],
        capture_output=True,
        text=True,
        check=True,
    )
    summary, model = json.loads(done.stdout), dm.load(tmp_path / "model.json")
    assert summary == model.summary()
    assert summary["columns"] == ["x2", "x0"]
    assert "iteration 2" in done.stderr
    assert_same_fit(model, fit(dm.open_table(store, columns=["x2", "x0"]), method="exact"))


def test_joining_a_scheduler(store, cluster):
    before = cluster.scheduler.n_tasks
    result = run_cli("fit", store, "-g", 3, "--seed", 0, "--scheduler", cluster.scheduler_address, "--json")
    assert json.loads(result.stdout)["log_likelihood"] == pytest.approx(fit(store).log_likelihood_, rel=1e-12)
    assert cluster.scheduler.n_tasks > before


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("-g 0", 1, "--components must be a whole number"),
        ("-g 2 --covariance XYZ", 1, "Unknown --covariance 'XYZ'"),
        ("-g 2 --columns x0,nope", 1, "no column 'nope'"),
        ("-g 2 --method em", 2, "'em' is not one of"),
        ("-g 2 --workers 1 --scheduler tcp://127.0.0.1:1", 2, "only one of"),
        ("-g 2 -o no/such/model.json", 1, "does not exist"),
        ("", 2, "Missing option '-g'"),
    ],
)
def test_a_mistake_takes_a_line_or_two(store, arguments, status, message):
    result = run_cli("fit", store, *arguments.split(), status=status)
    assert result.stdout == ""
    assert message in result.stderr
    assert len(result.stderr.splitlines()) <= 2


def test_nothing_is_replaced_unasked(store, tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    assert "--overwrite" in run_cli("fit", store, "-g", 1, "-o", tmp_path / "notes.txt", status=1).stderr
    assert "inside" in run_cli("fit", store, "-g", 1, "-o", store / "zarr.json", "--overwrite", status=1).stderr
    assert "never replaced" in run_cli("simulate", tmp_path, "--overwrite", status=1).stderr
    assert (tmp_path / "notes.txt").read_text() == "mine"

    path = tmp_path / "new.zarr"
    run_cli("simulate", path, "-n", 10)
    assert "--overwrite" in run_cli("simulate", path, status=1).stderr
    run_cli("simulate", path, "-n", 20, "--overwrite")
    assert dm.open_table(path).shape == (20, 10)
    assert sorted(os.listdir(tmp_path)) == ["new.zarr", "notes.txt"]


def test_help_imports_nothing_heavy():
    code = "import sys, distmmcem.cli; print({'numpy', 'dask', 'numba'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_messages_name_flags_and_leave_the_users_text():
    assert for_terminal("Column 'max_iter' of /a/n_init/b: raise max_iter, or set columns= or mask='m'.") == (
        "Column 'max_iter' of /a/n_init/b: raise --max-iter, or set --columns or --mask 'm'."
    )
