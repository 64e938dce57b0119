import json
import os
import shutil
import signal
import subprocess

import dask.array as da
import numpy as np
import pandas as pd
import pytest

import distmmcem as dm
from distmmcem.report.progress import ProgressLine
from tests.helpers import DATA, METHODS, assert_same_fit, fit, make_data, run_cli, start_at, write_zarr
from tests.processes import running, wait_until

X, TRUTH = make_data(600, separation=1)
FRAME = pd.DataFrame(X, columns=list("abcd"))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "state.json"


def interrupt(*_):
    raise KeyboardInterrupt


@pytest.mark.parametrize("method", METHODS)
def test_stopping_after_every_single_pass_changes_nothing(method, path, monkeypatch):
    options = {"method": method, "covariance_type": "VVE", "n_warmup": 4, "patience": 3, "tol": 1e-5, **start_at(TRUTH)}
    expected = fit(X, **options)
    monkeypatch.setattr(ProgressLine, "iteration", interrupt)
    for stops in range(100):  # noqa: B007
        try:
            model = fit(X, checkpoint=path, **options)
            break
        except KeyboardInterrupt:
            continue
    assert stops > expected.n_iter_
    assert_same_fit(model, expected, 0)


def test_an_unseeded_fit_resumes_with_its_seed_on_another_chunking(path, monkeypatch, small_blocks):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(ProgressLine, "iteration", interrupt)
        fit(X, checkpoint=path, random_state=None)
    seed = json.loads(path.read_text())["identity"]["random_state"]
    assert_same_fit(fit(da.from_array(X, 77), checkpoint=path, random_state=None), fit(X, random_state=seed))


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (FRAME, {"n_components": 2, "tol": 0.1}, "n_components was 3 and is now 2; tol was 1e-06 and is now 0.1"),
        (FRAME, {"random_state": 1}, "random_state was 0 and is now 1"),
        (FRAME, {"means_init": TRUTH.means}, "means_init differs"),
        (FRAME[:-1], {}, "n_rows was 600 and is now 599"),
        (FRAME.rename(columns={"a": "z"}), {}, r"columns was \['a'"),
        (FRAME[::-1], {}, "values, their order or the sample weights differ"),
        (FRAME.assign(a=np.nextafter(X[:, 0], 9)), {}, "values, their order"),
        (FRAME, {"sample_weight": np.r_[2, np.ones(599)]}, "sample weights differ"),
    ],
)
def test_another_fits_checkpoint_is_refused_and_kept(data, options, message, path):
    fit(FRAME, checkpoint=path, max_iter=2, n_init=1)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"belongs to another fit.*{message}"):
        fit(data, checkpoint=path, max_iter=2, n_init=1, **options)
    assert path.read_bytes() == before


def test_another_file_is_not_taken_for_a_checkpoint(path):
    path.write_text("my notes")
    with pytest.raises(ValueError, match="not a distmmcem checkpoint"):
        fit(X, checkpoint=path)
    assert path.read_text() == "my notes"


def test_version_1_resumes(path):
    """checkpoint_v1.json is never written again. It was cut off after 3 of these 6 iterations."""
    rows = np.loadtxt(DATA / "checkpoint_v1_rows.csv", delimiter=",")
    shutil.copy(DATA / "checkpoint_v1.json", path)
    saved = json.loads(path.read_text())["runs"][0]
    model = fit(rows, 2, max_iter=6, random_state=None, checkpoint=path)
    assert model.history_[:3].tolist() == saved["history"]
    assert model.n_iter_ == 6
    assert model.log_likelihood_ >= max(saved["history"])


def test_a_full_disk_leaves_the_last_checkpoint_good(path, monkeypatch):
    def sync(descriptor, calls=iter(range(99))):  # noqa: B008
        if next(calls) == 4:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", sync)
    with pytest.raises(OSError, match=r"disk is full.*state\.json"):
        fit(X, checkpoint=path)
    assert os.listdir(path.parent) == [path.name]
    assert_same_fit(fit(X, checkpoint=path), fit(X), 0)


@pytest.mark.parametrize(("number", "status"), [(signal.SIGKILL, -9), (signal.SIGINT, 130)])
def test_the_command_resumes_after_a_signal(number, status, cluster, path, tmp_path):
    store, output = write_zarr(tmp_path / "x.zarr", X), tmp_path / "model.json"
    command = ["fit", store, "-g3", "--seed=0", "--warmup=60", "--checkpoint", path, "-o", output]
    command += ["--scheduler", cluster.scheduler_address]
    with running("distmmcem", *command, stderr=subprocess.PIPE, preexec_fn=default_interrupt) as driver:
        wait_until(lambda: path.exists() and len(json.loads(path.read_text())["runs"][0]["history"]) >= 3)
        driver.send_signal(number)
        assert driver.wait(60) == status
        assert "Traceback" not in driver.stderr.read()
    assert not output.exists()
    wait_until(lambda: not cluster.scheduler.tasks, 30)
    assert "Resuming from" in run_cli(*command).stderr
    assert_same_fit(dm.load(output), fit(X, n_warmup=60))


def default_interrupt():
    """A test run in the background inherits "ignore"."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
