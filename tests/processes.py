"""Real programs for tests to start, on loopback."""

import itertools
import os
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

BIN = Path(sys.executable).parent
_FIRST_PORT = 20_000 + 500 * int(os.environ.get("PYTEST_XDIST_WORKER", "gw0")[2:])
_PORTS = itertools.cycle(range(_FIRST_PORT, _FIRST_PORT + 500))


def free_port():
    """From this process's own range, below those that the system hands out: nobody takes it before it is used."""
    for port in _PORTS:
        with suppress(OSError), socket.create_server(("127.0.0.1", port)):
            return port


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
    connections = psutil.Process.net_connections if psutil.version_info >= (6,) else psutil.Process.connections
    return {each.laddr for member in family(process) for each in connections(member) if each.status == "LISTEN"}


def scheduler(port, *more):
    return running("dask", "scheduler", "--host=127.0.0.1", f"--port={port}", "--dashboard-address=127.0.0.1:0", *more)


def worker(address, *more, **options):
    common = ["--host=127.0.0.1", "--dashboard-address=127.0.0.1:0", "--nthreads=1", "--no-nanny"]
    return running("dask", "worker", address, *common, *more, **options)
