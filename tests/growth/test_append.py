"""`--append`, on this machine and in a bucket, and cubes that come back as they went in."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from fsspec.implementations.local import LocalFileSystem
from zarr.storage import LocalStore

import distmmcem as dm
from tests.helpers import OCEAN, fit, make_data, run_cli

pytestmark = [pytest.mark.usefixtures("brief_searches"), pytest.mark.filterwarnings("ignore:Consolidated metadata")]
FRAME = pd.DataFrame(make_data(900, 3)[0], columns=list("abc")).assign(
    id=[f"r{k}" for k in range(900)], kind=np.array(["x", "y", None] * 300)
)
COMMANDS = {
    "predict": ["predict", "model.json", "--keep=id"],
    "impute": ["impute", "model.json", "--flag", "--keep=id"],
    "copies": ["impute", "model.json", "--copies=2", "--seed=1"],
}


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fit(FRAME[:300].drop(columns="id"), categorical=["kind"]).save("model.json")


def grow(source, n_rows):
    frame = FRAME[:n_rows]
    if source == "t.zarr":
        columns = {
            name: ("row", own.fillna("").to_numpy(object) if name in ("id", "kind") else own)
            for name, own in frame.items()
        }
        xr.Dataset(columns).to_zarr(source, mode="w", encoding={name: {"chunks": 128} for name in columns})
    elif source == "t.csv":
        frame.to_csv(source, index=False)
    else:
        frame.to_parquet(source, row_group_size=128)
    return source


def read(name, **options):
    if name.endswith(".zarr"):
        return xr.open_zarr(name, **options).to_dataframe().reset_index()
    frame = pd.read_parquet(name, **options)
    return frame.sort_values([".imp", ".id"], ignore_index=True) if ".imp" in frame else frame


def files(folder):
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in Path(folder).rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", ["out.zarr", "out.parquet"])
@pytest.mark.parametrize("source", ["t.zarr", "t.parquet", "t.csv"])
@pytest.mark.parametrize("command", COMMANDS.values(), ids=COMMANDS)
def test_appending_gives_what_one_run_does_and_twice_changes_nothing(command, source, name):
    for n_rows, said in (300, "Wrote 300"), (301, "Appended 1 "), (900, "Appended 599"):
        assert said in run_cli(*command, grow(source, n_rows), "-o", name, "--append").stderr
    before = files(name)
    assert "has all 900 rows already" in run_cli(*command, source, "-o", name, "--append").stderr
    assert files(name) == before
    run_cli(*command, source, "-o", f"whole.{name}")
    pd.testing.assert_frame_equal(read(name), read(f"whole.{name}"), rtol=1e-12)


def test_only_the_new_chunks_are_read(monkeypatch):
    run_cli("predict", "model.json", grow("t.zarr", 640), "-o", "out.zarr")
    grow("t.zarr", 900)
    for chunk in (1, 2, 3):
        Path(f"t.zarr/a/c/{chunk}").write_bytes(b"damaged")
    run_cli("predict", "model.json", "t.zarr", "-o", "out.zarr", "--append")
    np.testing.assert_array_equal(xr.open_zarr("out.zarr")["label"], dm.load("model.json").predict(FRAME))


@pytest.mark.parametrize("name", ["out.zarr", "out.parquet"])
def test_a_kill_at_any_write_shows_no_half_rows_and_the_next_run_ends_the_work(name, monkeypatch):
    command, writes = ["predict", "model.json", "t.parquet", "-o", name, "--append"], []
    owner, method = (LocalStore, "set") if name == "out.zarr" else (LocalFileSystem, "mv")
    original, expected = getattr(owner, method), dm.load("model.json").score_samples(FRAME)

    def append(n_writes, status):
        def counted(*arguments, **options):
            if len(writes) >= n_writes:
                raise RuntimeError("killed")  # nothing more is written, as after a kill
            writes.append(arguments)
            return original(*arguments, **options)

        run_cli(*command[:2], grow("t.parquet", 300), *command[3:], "--overwrite")
        grow("t.parquet", 900)
        writes.clear()
        with monkeypatch.context() as patch:
            patch.setattr(owner, method, counted)
            run_cli(*command, status=status)

    append(999, 0)
    whole = read(name)
    for count in range(len(writes)):
        append(count, 1)
        if name == "out.zarr":
            views = [zarr.open_group(name, mode="r", use_consolidated=each)["log_density"][:] for each in (None, False)]
        else:
            views = [read(name)["log_density"]]
        for seen in views:
            assert len(seen) in (300, 900)
            np.testing.assert_allclose(seen, expected[: len(seen)], 1e-12)
        run_cli(*command)
        pd.testing.assert_frame_equal(read(name), whole)
        assert not list(Path(name).glob("_rows*"))


@pytest.mark.parametrize("name", ["out.zarr", "out.parquet"])
def test_another_model_or_source_is_refused_unless_forced_and_an_updated_model_is_not(name):
    def append(*flags, model="model.json", status=1):
        return run_cli("predict", model, "t.parquet", "-o", name, "--append", *flags, status=status).stderr

    grow("t.parquet", 300)
    append(status=0)
    before = files(name)
    fit(FRAME.drop(columns="id"), categorical=["kind"]).save("other.json")
    FRAME[::-1].to_parquet("t.parquet", index=False)
    assert "made from other data" in append()
    grow("t.parquet", 200)
    assert "and the data only 200" in append("--force")
    grow("t.parquet", 600)
    assert "made by another model" in append(model="other.json")
    assert "other columns" in append("--outliers", "--force")
    assert files(name) == before
    run_cli("update", "model.json", "t.parquet")
    assert "Appended 300" in append(status=0)
    grow("t.parquet", 900)
    assert "Appended 300" in append("--force", model="other.json", status=0)


def test_what_cannot_be_appended_to():
    command = ["predict", "model.json", grow("t.parquet", 300), "-o"]
    assert "for Zarr and for folders" in run_cli(*command, "out.csv", "--append", status=1).stderr
    run_cli(*command, "out.parquet")
    assert "is one file" in run_cli(*command, "out.parquet", "--append", status=1).stderr
    assert "needs MODEL" in run_cli("impute", "t.parquet", "-o", "x.zarr", "--append", status=2).stderr


@pytest.mark.parametrize("name", ["out.zarr", "out.parquet/"])
def test_fractions_are_never_cut_to_fit_whole_numbers(name):
    frame = pd.DataFrame({"a": [1, 2, 3, 5, 4], "b": [2, 1, 5, 3, None]})
    fit(frame, 1).save("model.json")
    frame[:4].astype(int).to_csv("t.csv", index=False)
    run_cli("impute", "model.json", "t.csv", "-o", name)
    frame.to_csv("t.csv", index=False)
    assert "do not fit" in run_cli("impute", "model.json", "t.csv", "-o", name, "--append", status=1).stderr
    assert dm.open_table(name).shape[0] == 4


@pytest.mark.parametrize("flags", [[], ["--like-input"]])
def test_a_grid_grows_along_its_first_dimension(flags):
    OCEAN[:2].to_zarr("t.zarr")
    run_cli("fit", "t.zarr", "-g2", "--feature-dim=depth", "-o", "model.json", "--overwrite")
    run_cli("impute", "model.json", "t.zarr", "-o", "out.zarr", "--append", *flags)
    OCEAN[2:].to_zarr("t.zarr", append_dim="time")
    run_cli("impute", "model.json", "t.zarr", "-o", "out.zarr", "--append", *flags)
    found, expected = xr.open_zarr("out.zarr")["temperature"], dm.load("model.json").impute(OCEAN)
    xr.testing.assert_allclose(found, expected if flags else expected.transpose(..., "depth"))


def test_a_cube_that_has_grown_by_a_date():
    cube = OCEAN.isel(depth=0, drop=True)
    cube[:4].to_zarr("t.zarr")
    run_cli("fit", "t.zarr", "-g2", "--feature-dim=time", "-o", "model.json", "--overwrite")
    run_cli("predict", "model.json", "t.zarr", "-o", "out.zarr")
    cube[4:].to_zarr("t.zarr", append_dim="time")
    for command in (["predict", "-o", "out.zarr", "--append"], ["update"], ["drift"]):
        said = run_cli(*command, "model.json", "t.zarr", status=1).stderr
        assert "grown by columns, from 4 to 5" in said
        assert "fit a new one" in said


@pytest.mark.parametrize("command", [["impute", "model.json"], ["convert", "--feature-dim=depth"]])
@pytest.mark.parametrize("name", ["out.zarr", "out.nc"])
def test_variables_come_back_in_their_own_order_and_type(command, name):
    store = xr.Dataset(
        {"t": OCEAN.astype("f4"), "s": (OCEAN**2).fillna(OCEAN), "p": OCEAN[:, ::-1].copy(data=OCEAN.values[::-1])}
    )
    packed = {"dtype": "int16", "scale_factor": np.float32(0.25), "_FillValue": -32768}
    store.to_zarr("t.zarr", encoding={"p": packed})
    run_cli("fit", "t.zarr", "-g1", "--feature-dim=depth", "-o", "model.json", "--overwrite")
    run_cli(*command, "t.zarr", "-o", name, "--like-input")
    with xr.open_dataset(name, engine="zarr" if name == "out.zarr" else None) as found:
        for key, given in xr.open_zarr("t.zarr").items():
            assert found[key].dims == given.dims
            assert found[key].dtype == given.dtype or key == "p"
            xr.testing.assert_allclose(found[key].where(given.notnull()), given)
    assert sorted(os.listdir()) == sorted(["model.json", name, "t.zarr"])
