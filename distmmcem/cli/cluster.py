"""Starting a local cluster, or joining one."""

import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING

import click

from distmmcem.cli.options import Given, together
from distmmcem.common.interrupts import starting_deaf_processes

if TYPE_CHECKING:
    from distributed import Client, LocalCluster

_FILE = click.Path(exists=True, dir_okay=False)

options = together(
    click.option("--workers", type=click.IntRange(1), help="Start a local cluster of this many processes."),
    click.option("--memory-limit", metavar="SIZE", help="For each of those workers, such as 2GB."),
    click.option("--scheduler", metavar="ADDRESS", help="Join the cluster at tcp://HOST:PORT or tls://HOST:PORT."),
    click.option("--scheduler-file", metavar="FILE", help="Join the cluster that wrote this file."),
    click.option("--tls-ca-file", type=_FILE, help="The certificate authority of a TLS cluster."),
    click.option("--tls-cert", type=_FILE, help="This client's certificate."),
    click.option("--tls-key", type=_FILE, help="Its private key, unless the certificate file holds it."),
    click.option(
        "--wait",
        type=click.FloatRange(0, min_open=True),
        metavar="SECONDS",
        help="How long to wait for the scheduler [default: 15] and for a first worker [default: 60].",
    ),
)


@dataclass(frozen=True)
class ClusterChoice:
    workers: int | None
    memory_limit: str | None
    scheduler: str | None
    scheduler_file: str | None
    tls_ca_file: str | None
    tls_cert: str | None
    tls_key: str | None
    wait: float | None

    @classmethod
    def take(cls, options: Given) -> "ClusterChoice":
        """Removes the cluster's options from `options`."""
        choice = cls(*(options.pop(field.name) for field in fields(cls)))
        if sum(each is not None for each in (choice.workers, choice.scheduler, choice.scheduler_file)) > 1:
            raise click.UsageError("Give only one of --workers, --scheduler and --scheduler-file.")
        if choice.memory_limit and not choice.workers:
            raise click.UsageError("--memory-limit is for the workers that --workers starts.")
        if choice.tls_ca_file or choice.tls_cert or choice.tls_key:
            if not (choice.scheduler or choice.scheduler_file):
                raise click.UsageError("The --tls options are for --scheduler or --scheduler-file.")
            if not (choice.tls_ca_file and choice.tls_cert):
                raise click.UsageError("TLS needs both --tls-ca-file and --tls-cert.")
        return choice

    @contextmanager
    def connected(self) -> Iterator[None]:
        """With no option, Dask's threads do the work."""
        with ExitStack() as stack:
            if self.wait is not None:
                import dask

                from distmmcem.engine.cluster import WORKER_TIMEOUT

                stack.enter_context(dask.config.set({WORKER_TIMEOUT: self.wait}))
            if self.workers:
                from distributed import Client

                with starting_deaf_processes():
                    stack.enter_context(Client(stack.enter_context(self._start())))
            elif self.scheduler or self.scheduler_file:
                stack.enter_context(stack.enter_context(self._join()).as_current())
            yield

    def _start(self) -> "LocalCluster":
        from dask.system import CPU_COUNT
        from distributed import LocalCluster

        assert self.workers is not None
        return LocalCluster(
            n_workers=self.workers,
            threads_per_worker=1 if self.memory_limit else max(1, CPU_COUNT // self.workers),
            memory_limit=self.memory_limit or "auto",
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,
        )

    def _join(self) -> "Client":
        import json
        import time

        from distributed import Client, Security

        timeout = self.wait or 15
        address = self.scheduler
        deadline = time.monotonic() + timeout
        while address is None:  # Dask itself would wait for the file for ever
            try:
                with open(os.fspath(self.scheduler_file or "")) as file:
                    address = json.load(file)["address"]
            except (OSError, ValueError, KeyError, TypeError) as error:
                if time.monotonic() > deadline:
                    raise ConnectionError(
                        f"{self.scheduler_file} did not name a scheduler within {timeout:g} s ({error}). Start "
                        "`dask scheduler --scheduler-file` with that path, or raise --wait."
                    ) from None
                time.sleep(0.2)
        security = None
        if self.tls_cert:
            security = Security(
                tls_ca_file=self.tls_ca_file,
                tls_client_cert=self.tls_cert,
                tls_client_key=self.tls_key,
                require_encryption=True,
            )
        try:
            # A default client that fails to connect would stay the default.
            return Client(address, timeout=timeout, security=security, set_as_default=False)
        except (OSError, TypeError, RuntimeError) as error:
            cause = str(error).partition("\n")[0] or "no answer"
            raise ConnectionError(
                f"Cannot connect to the scheduler at {address} ({cause}). Check "
                "that it is running there; a TLS cluster needs a tls:// address, --tls-ca-file, and a --tls-cert "
                "signed by its authority."
            ) from None
