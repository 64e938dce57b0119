"""Files at web addresses, from servers on this machine that do more or less of what a server can."""

import asyncio
import collections
import inspect
import io
import math
import pickle
import re
import shutil
import socket
import threading
import traceback
from contextlib import contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import quote

import deltalake
import numpy as np
import pandas as pd
import pytest
import tenacity
import zarr

import distmmcem as dm
from tests.helpers import cells_of, make_data, write_zarr

X = make_data(30, 3)[0].round(6)
FRAME = pd.DataFrame(X, columns=list("xyz"))
QUERY = "?key=a%2Fb&all=*"


class WholeFiles(SimpleHTTPRequestHandler):
    def log_message(self, *arguments):
        pass


class SignedRanges(WholeFiles):
    def send_head(self):
        if not self.path.replace("a/b", "a%2Fb").endswith(QUERY):
            return self.send_error(403)
        path, span = (
            Path(self.translate_path(self.path)),
            re.fullmatch(r"bytes=(\d+)-(\d+)", self.headers["Range"] or ""),
        )
        if not (span and path.is_file()):
            return super().send_head()
        part = path.read_bytes()[int(span[1]) : int(span[2]) + 1]
        self.send_response(206)
        self.send_header("Content-Length", str(len(part)))
        self.end_headers()
        return io.BytesIO(part)


class OneStream(WholeFiles):
    """The same text at every address, with no length."""

    def send_head(self):
        self.send_response(200)
        self.end_headers()
        return io.BytesIO(Path(self.directory, "t.csv").read_bytes())


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("web")
    FRAME.to_csv(folder / "t.csv", index=False)
    FRAME.to_csv(folder / "t.csv.zip", index=False)
    FRAME.to_parquet(folder / "t.parquet")
    FRAME.to_excel(folder / "t.xlsx", index=False)
    FRAME.to_stata(folder / "t.dta", write_index=False)
    np.save(folder / "t.npy", X)
    write_zarr(folder / "t.zarr", X)
    shutil.make_archive(folder / "t.zarr", "zip", folder, "t.zarr")
    deltalake.write_deltalake(folder / "delta", FRAME + 1)
    deltalake.write_deltalake(folder / "delta", FRAME, mode="overwrite")
    (folder / "parts").mkdir()
    FRAME[:9].to_parquet(folder / "parts/0.parquet")
    FRAME[9:].to_parquet(folder / "parts/1.parquet")
    return folder


@contextmanager
def serving(handler, folder):
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(handler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


@pytest.mark.parametrize("handler", [WholeFiles, SignedRanges])
@pytest.mark.parametrize("kind", ["csv", "csv.zip", "parquet", "xlsx", "dta", "npy", "zarr", "zarr.zip"])
def test_an_address_with_a_query(handler, kind, folder):
    with serving(handler, folder) as url:
        np.testing.assert_array_equal(cells_of(f"{url}/t.{kind}{QUERY}"), X)


def test_parquet_is_read_in_place_from_a_server_that_sends_parts(folder):
    with serving(SignedRanges, folder) as url:
        rows = pickle.loads(pickle.dumps(dm.open_table(f"{url}/t.parquet{QUERY}").cells))
        assert rows.files[0].fragment.path.startswith(url)
        np.testing.assert_array_equal(rows[:, :], X)


@pytest.mark.parametrize("name", ["parts", "parts/", "delta"])
def test_a_folder_that_the_server_lists(name, folder):
    with serving(WholeFiles, folder) as url:
        np.testing.assert_array_equal(cells_of(f"{url}/{name}"), X)


def test_a_server_that_answers_every_address_alike(folder):
    with serving(OneStream, folder) as url:
        np.testing.assert_array_equal(cells_of(f"{url}/export"), X)


def test_errors_name_the_cause_and_not_the_query(folder):
    (folder / "page").write_text("<!DOCTYPE html>\n<p>1,2\n")
    with serving(SignedRanges, folder) as url:
        for address, message in [
            ("t.csv?key=wrong", r"t.csv cannot be reached \(HTTP 403\)"),
            (f"typo.csv{QUERY}", "nothing at http.*typo.csv. Check"),
            (f"page{QUERY}", "page is a web page"),
        ]:
            with pytest.raises((OSError, ValueError), match=message) as caught:
                dm.open_table(f"{url}/{address}")
            assert "key=" not in str(caught.value)


def faulty(fault):
    """`fault(handler)` answers a request by itself if it returns True."""

    class Faulty(SignedRanges):
        def send_head(self):
            return None if fault(self) else super().send_head()

    return Faulty


def answer(handler, status, wait="0"):
    handler.send_response(status)
    handler.send_header("Retry-After", wait)
    handler.send_header("Content-Length", "0")
    handler.end_headers()
    return True


def hang_up(handler):
    handler.connection.shutdown(socket.SHUT_RDWR)
    return True


def break_off(handler):
    handler.send_response(206 if handler.headers["Range"] else 200)
    handler.send_header("Content-Length", "100000")
    handler.end_headers()
    return True


@pytest.fixture
def no_waits(monkeypatch):
    """The seconds that were asked for."""
    asked, sleep = [], asyncio.sleep

    def skipped_for_retries(seconds, *others):
        """Other threads' event loops sleep too."""
        if not inspect.currentframe().f_back.f_globals["__name__"].startswith("tenacity"):
            return sleep(seconds, *others)
        asked.append(seconds)
        return sleep(0)

    monkeypatch.setattr(asyncio, "sleep", skipped_for_retries)
    monkeypatch.setattr(tenacity.nap, "time", SimpleNamespace(sleep=asked.append))
    return asked


@pytest.mark.parametrize("fault", [partial(answer, status=429), partial(answer, status=502), hang_up, break_off])
@pytest.mark.parametrize("name", ["t.csv", "t.parquet", "t.zarr", "parts", "delta"])
def test_every_other_request_may_fail(name, fault, folder, no_waits):
    turns = collections.Counter()

    def every_other(handler):
        turns[key := (handler.command, handler.path)] += 1
        exists = Path(handler.translate_path(handler.path)).exists()
        return exists and handler.command == "GET" and turns[key] % 2 and fault(handler)

    with serving(faulty(every_other), folder) as url:
        np.testing.assert_array_equal(cells_of(f"{url}/{name}{QUERY}"), X)


@pytest.mark.parametrize(("status", "wait", "waits"), [(503, "7", [7] * 4), (503, "9999", [60] * 4), (403, "7", [])])
def test_a_server_is_asked_again_when_it_says_and_not_for_ever(status, wait, waits, folder, no_waits):
    with serving(faulty(lambda handler: "/c/" in handler.path and answer(handler, status, wait)), folder) as url:
        table = dm.open_table(f"{url}/t.zarr{QUERY}")
        with pytest.raises(OSError, match=rf"t\.zarr.*HTTP {status}"):
            table.cells[:1, :]
    assert [each for each in no_waits if each] == waits


def test_a_folder_that_cannot_be_listed_is_an_error(tmp_path):
    for name in ("open", "shut"):
        (tmp_path / "t" / name).mkdir(parents=True)
        FRAME.to_parquet(tmp_path / "t" / name / "0.parquet")
    shut = faulty(lambda handler: "/shut" in handler.path and answer(handler, 403))
    with serving(shut, tmp_path) as url, pytest.raises(OSError, match=r"t/shut.*403"):
        dm.open_table(f"{url}/t{QUERY}")


@pytest.mark.parametrize("name", ["t.csv", "t.parquet", "t.zarr", "parts", "delta"])
@pytest.mark.parametrize("status", [403, 404])
def test_no_traceback_has_a_secret_wherever_access_ends(name, status, folder):
    seen, allowed = [], [math.inf]
    ending = faulty(lambda handler: seen.append(handler) or (len(seen) > allowed[0] and answer(handler, status)))
    with serving(ending, folder) as url:
        address = f"{url.replace('//', '//me:hush@')}/{name}{QUERY}"
        cells_of(address)
        assert {each.headers["Authorization"] for each in seen} == {"Basic bWU6aHVzaA=="}
        shown = []
        for allowed[0] in range(len(seen)):
            seen.clear()
            try:
                cells_of(address)
            except (OSError, ValueError) as error:
                shown.append("".join(traceback.format_exception(error)))
    assert shown
    assert all(name in text.splitlines()[-1] for text in shown)
    assert not [text for text in shown if "hush" in text or "all=" in text]


def test_names_that_a_url_must_encode(tmp_path):
    names = ["a b", "50%", "x%20y", "why?", "no#1", "größe", "a+b&c"]
    group = zarr.open_group(tmp_path / "my data" / "t.zarr", mode="w")
    for name in names:
        group.create_array(name, data=np.arange(1.0, 4))
        (part := tmp_path / "my data" / "parts" / f"key={quote(name)}").mkdir(parents=True)
        FRAME[:1].to_parquet(part / f"{name}.parquet")
    with serving(WholeFiles, tmp_path) as url:
        for root in (f"{url}/my data", f"{url}/my%20data", (tmp_path / "my data").as_uri()):
            table = dm.open_table(f"{root}/t.zarr")
            assert sorted(table.columns) == sorted(names)
            assert table.cells[:, :].sum() == 6 * len(names)
            assert dm.open_table(f"{root}/parts", categorical="key").levels == {3: tuple(sorted(names))}


def test_a_model_is_loaded_from_an_address(folder):
    dm.GaussianMixture.from_parameters([1], [[3.0]], [[[1.0]]]).save(folder / "m.json")
    with serving(SignedRanges, folder) as url:
        assert dm.load(f"{url}/m.json{QUERY}").means_ == [[3]]
