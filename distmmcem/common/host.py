"""Where this code is running, and where its Dask graphs should."""

import logging
import socket
from contextlib import suppress

import dask
from distributed import Client, get_worker

_BY_CLIENT = (None, "distributed", "dask.distributed")


def current_client() -> Client | None:
    """The client that `dask.compute` would use, if it is connected.

    Dask goes on naming one that failed to connect, until it is collected, and one closed inside its `with` block.
    """
    client = dask.config.get("scheduler", None)
    if client in _BY_CLIENT:
        with suppress(ValueError):
            client = Client.current()
    if not isinstance(client, Client):
        return None
    if client.status == "connecting":
        logging.getLogger("distmmcem").warning("The Dask client is not connected; working on this machine's threads.")
    return client if client.status == "running" else None


def local_scheduler() -> str | None:
    """For work without a client; None for the user's own choice. Dask's setting can outlive the client that made it."""
    chosen = dask.config.get("scheduler", None)
    return "threads" if chosen in _BY_CLIENT or isinstance(chosen, Client) else None


def whereabouts() -> str:
    """For a message about a file that may be visible on one machine and not on another."""
    try:
        return f"worker {get_worker().address}"
    except ValueError:
        return f"host {socket.gethostname()}"
