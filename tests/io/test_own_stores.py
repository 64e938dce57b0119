"""What the commands write shows damage, keeps its mode, and is whole or absent."""

import collections
import os
import resource
import signal
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import zarr
from zarr.storage import LocalStore

import distmmcem as dm
from distmmcem.io.formats.zarr import bands
from distmmcem.io.places import staging
from distmmcem.io.write import netcdf
from distmmcem.io.write import zarr as zarr_output
from tests.helpers import cells_of, fit, make_data, run_cli
from tests.processes import BIN, running, wait_until

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")

X = make_data(3000, 2)[0]
FRAME = pd.DataFrame(X, columns=["a", "b"])


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.to_parquet("t.parquet")


def hidden():
    return list(Path().glob(".*"))


@pytest.mark.parametrize("name", ["out.zarr", "out.nc", "out.parquet"])
def test_a_flipped_bit_is_an_error_that_names_the_file(name):
    run_cli("convert", "t.parquet", name)
    file = Path(name, "data/c/0/0") if name == "out.zarr" else Path(name)
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    file.write_bytes(content)
    assert name in run_cli("convert", name, "copy.csv", status=1).stderr


def test_a_lost_chunk_is_an_error_though_one_of_holes_alone_is_none():
    (FRAME * np.nan).to_parquet("empty.parquet")
    run_cli("convert", "empty.parquet", "out.zarr")
    assert np.isnan(cells_of("out.zarr")).all()
    Path("out.zarr/data/c/0/0").unlink()
    with pytest.raises(OSError, match=r"out.zarr/data lacks 1 of its 1 chunks"):
        dm.open_table("out.zarr")


@pytest.mark.parametrize(("name", "store"), [("out.zarr", zarr_output.Group), ("out.nc", netcdf._File)])
def test_a_store_that_was_not_finished_is_refused(name, store, monkeypatch):
    monkeypatch.setattr(store, "finish", lambda *_: None)
    run_cli("convert", "t.parquet", name)
    for source in (name, *[f"{name}/data"] * (name == "out.zarr")):
        with pytest.raises(ValueError, match=r"cut short or is still under way|neither a Zarr store"):
            dm.open_table(source)


@pytest.mark.parametrize("name", ["out.zarr", "out.nc", "out.csv", "out.parquet"])
@pytest.mark.usefixtures("brief_searches")
def test_a_model_applies_to_the_converted_copy_of_its_table(name):
    generator, odd = (
        np.random.default_rng(0),
        ["mg/L", "mg_L", "row", "..", "two  spaces", "zarr.json", "/", "-x", "größe"],
    )
    frame = pd.DataFrame(generator.normal(size=(60, len(odd))).round(2), columns=odd)
    kinds = {"a/b": ["=u", "v"], "yes": [True, False], "code": [7, 9], "day": ["2020-01-01", "2020-01-02"]}
    frame = frame.assign(**{name: generator.choice(levels, 60) for name, levels in kinds.items()})
    frame.assign(limit=["<0.5" if k % 9 == 0 else 1 + k / 7 for k in range(60)]).to_csv("t.csv", index=False)
    model = fit("t.csv", 1, categorical=list(kinds), method="exact")
    run_cli("convert", "t.csv", name, f"--categorical={','.join(kinds)}")
    np.testing.assert_allclose(model.score_samples(name), model.score_samples("t.csv"))
    assert dm.open_table(name, categorical=list(kinds)).columns == tuple(model.feature_names_in_)


@pytest.mark.parametrize(("name", "mode"), [("out.csv", 0o640), ("out.nc", 0o600), ("out.zarr", 0o750)])
def test_what_replaces_an_output_has_its_mode_and_is_private_before(name, mode, monkeypatch):
    run_cli("convert", "t.parquet", name)
    assert Path(name).stat().st_mode & 0o666 == Path("t.parquet").stat().st_mode & 0o666
    Path(name).chmod(mode)
    with staging.staged(name, name == "out.zarr") as draft:
        assert draft.stat().st_mode & 0o077 == 0
        (draft / "zarr.json").write_text('{"attributes": {"created_by": "distmmcem"}}') if draft.is_dir() else None
    run_cli("convert", "t.parquet", name, "--overwrite")
    assert Path(name).stat().st_mode & 0o777 == mode


@pytest.mark.parametrize("name", ["out.zarr", "out.nc", "out.csv", "out.parquet"])
def test_a_write_that_fails_names_its_output(name):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    done = subprocess.run([BIN / "distmmcem", "convert", "t.parquet", name], preexec_fn=limit, capture_output=True)
    assert (done.returncode, hidden()) == (1, [])
    assert f"{name} could not be written" in done.stderr.decode()


@pytest.mark.parametrize("moment", ["chunk", "removal"])
def test_ctrl_c_leaves_nothing_hidden(moment, monkeypatch, request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    run_cli("convert", "t.parquet", "out.zarr")
    owner, name = (LocalStore, "set") if moment == "chunk" else (staging.shutil, "rmtree")
    original = getattr(owner, name)

    def interrupted(*arguments, **options):
        if moment == "removal" or "/c/" in arguments[1]:
            os.kill(os.getpid(), signal.SIGINT)
        return original(*arguments, **options)

    monkeypatch.setattr(owner, name, interrupted)
    assert run_cli("convert", "t.parquet", "out.zarr", "--overwrite", status=130).stderr == "Interrupted.\n"
    assert not hidden()
    np.testing.assert_array_equal(cells_of("out.zarr"), X)


def test_ctrl_c_from_a_terminal_reaches_no_worker():
    np.save("t.npy", np.tile(X, (1500, 1)))
    options = {"stderr": subprocess.PIPE, "start_new_session": True}
    options["preexec_fn"] = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    with running("distmmcem", "convert", "t.npy", "out.csv", "--workers=2", **options) as process:
        wait_until(lambda: any(each.stat().st_size for each in hidden()))
        os.killpg(process.pid, signal.SIGINT)
        assert process.communicate(timeout=60)[1] == "Interrupted.\n"
    assert not hidden()


@pytest.fixture
def reads(monkeypatch):
    counts, get = collections.Counter(), LocalStore.get

    async def counted(store, key, *arguments, **options):
        counts[key] += key.startswith("c/")
        return await get(store, key, *arguments, **options)

    monkeypatch.setattr(LocalStore, "get", counted)
    return counts


@pytest.mark.parametrize("chunks", [(1, 61, 97), (2, 40, 50)])
@pytest.mark.usefixtures("small_blocks")
def test_a_cube_with_a_chunk_for_each_date_is_read_once_in_a_pass(chunks, reads, monkeypatch):
    rows = make_data(61 * 97, 5)[0]
    options = {"chunks": chunks, "fill_value": np.nan, "dimension_names": ["time", "y", "x"]}
    array = zarr.create_array("cube.zarr", data=rows.T.reshape(5, 61, 97), **options)
    table, model = dm.open_table("cube.zarr", columns=[4, 0, 1], feature_dim="time"), fit(rows[:500, :3], 1)
    for shift in (0, 1):  # nothing is kept from one pass for the next
        array[:] = (rows + shift).T.reshape(5, 61, 97)
        reads.clear()
        found = np.asarray(model.score_samples(table)).ravel()
        assert max(reads.values()) == 1
        observed = ~np.isnan(found)
        np.testing.assert_allclose(found[observed], model.score_samples(rows[:, [4, 0, 1]] + shift)[observed])
    reads.clear()
    run_cli("convert", "cube.zarr", "out.zarr", "--feature-dim=time")
    assert max(reads.values()) <= 2
    np.testing.assert_array_equal(cells_of("out.zarr"), rows + 1)

    monkeypatch.setattr(bands, "_MOST_BANDS", 10**15)  # as if the disk were full
    np.testing.assert_array_equal(np.asarray(model.score_samples(table)).ravel(), found)
