"""Real programs for tests to start, on loopback."""

import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

BIN = Path(sys.executable).parent


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def wait_until(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.02)


@contextmanager
def running(*command, env=None, **options):
    """The process, which is killed afterwards together with its children."""
    environment = {**os.environ, "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}", **(env or {})}
    options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, **options}
    with subprocess.Popen(list(map(str, command)), env=environment, text=True, **options) as process:
        try:
            yield process
        finally:
            for member in family(process):
                with suppress(psutil.NoSuchProcess):
                    member.kill()


def family(process):
    if process.poll() is not None:
        return []
    parent = psutil.Process(process.pid)
    return [parent, *parent.children(recursive=True)]


def listening(process):
    """The addresses on which a process and its children accept connections."""
    return {each.laddr for member in family(process) for each in member.net_connections() if each.status == "LISTEN"}


def scheduler(port, *more):
    return running("dask", "scheduler", "--host=127.0.0.1", f"--port={port}", "--dashboard-address=127.0.0.1:0", *more)


def worker(address, *more, **options):
    common = ["--host=127.0.0.1", "--dashboard-address=127.0.0.1:0", "--nthreads=1", "--no-nanny"]
    return running("dask", "worker", address, *common, *more, **options)
