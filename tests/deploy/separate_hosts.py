"""A fit on hosts that share no disk and no network stack, one of which is cut off in the middle of a pass.

    sudo .venv/bin/python tests/deploy/separate_hosts.py

Each host is a network namespace with a /tmp of its own: a mock of S3, the scheduler, two workers and the client. Their
switch is in a namespace too, so this machine's own network is not touched.
It needs root and iproute2, and skips without.
"""

import os
import shutil
import subprocess
import sys
import threading
from contextlib import ExitStack
from pathlib import Path

HOSTS = {name: f"10.213.0.{k}" for k, name in enumerate(["store", "scheduler", "w1", "w2", "client"], 1)}
SCHEDULER, DATA = f"tcp://{HOSTS['scheduler']}:8786", "s3://bucket/data.zarr"
ENVIRONMENT = {
    "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
    "AWS_ACCESS_KEY_ID": "dummy",
    "AWS_SECRET_ACCESS_KEY": "dummy",
    "AWS_EC2_METADATA_DISABLED": "true",
    "FSSPEC_S3_ENDPOINT_URL": f"http://{HOSTS['store']}:9000",
    "DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": "10s",  # Dask's own waits for a silent host are minutes
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT": "10s",
    "DASK_DISTRIBUTED__COMM__TIMEOUTS__TCP": "15s",
}


def ip(command):
    subprocess.run(["ip", *command.split()], check=True, capture_output=True)


def build_network(prefix, stack):
    for name in ("switch", *HOSTS):
        ip(f"netns add {prefix}{name}")
        stack.callback(ip, f"netns delete {prefix}{name}")
    ip(f"-n {prefix}switch link add bridge up type bridge")
    for name, address in HOSTS.items():
        ip(f"-n {prefix}switch link add {name} up master bridge type veth peer name eth0 netns {prefix}{name}")
        ip(f"-n {prefix}{name} address add {address}/24 dev eth0")
        for link in ("lo", "eth0"):
            ip(f"-n {prefix}{name} link set {link} up")


def start(prefix, name, command, stack, **options):
    private = ["sh", "-c", 'mount -t tmpfs tmpfs /tmp && cd /tmp && exec "$@"', "sh"]
    process = subprocess.Popen(["ip", "netns", "exec", prefix + name, *private, *command], env=ENVIRONMENT, **options)
    stack.enter_context(process)
    stack.callback(process.kill)
    return process


def main():
    prefix = f"distmmcem{os.getpid()}-"
    with ExitStack() as stack:
        try:
            build_network(prefix, stack)
        except (OSError, subprocess.CalledProcessError) as error:
            print(f"Skipped: network namespaces cannot be made here ({error}).")
            return 0
        commands = {
            "store": f"moto_server --host {HOSTS['store']} --port 9000",
            "scheduler": f"dask scheduler --host {HOSTS['scheduler']} --dashboard-address 127.0.0.1:0",
        }
        for name in ("w1", "w2"):
            commands[name] = f"dask worker {SCHEDULER} --host {HOSTS[name]} --name {name} --nthreads 1 --no-nanny"
            commands[name] += " --dashboard-address 127.0.0.1:0"
        for name, command in commands.items():
            start(prefix, name, command.split(), stack, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        return start(prefix, "client", [sys.executable, Path(__file__).resolve(), prefix], stack).wait(600)


def cut_off_while_it_works(client, prefix, files, ended, cuts):
    """After the first checkpoint, when it has tasks in hand."""
    (address,) = (each for each in client.nthreads() if HOSTS["w2"] in each)
    while not ended.wait(0.02) and not files.exists("bucket/state.json"):
        files.invalidate_cache()
    while not ended.wait(0.01):
        if busy := len(client.processing()[address]):
            ip(f"-n {prefix}switch link set w2 down")
            cuts.append(busy)
            return


def on_the_client(prefix):
    import numpy as np
    import pandas as pd
    import s3fs
    import xarray as xr
    from distributed import Client

    import distmmcem as dm

    def command(*words):
        subprocess.run([shutil.which("distmmcem"), *words], check=True)

    with Client(SCHEDULER, timeout=60) as client:
        client.wait_for_workers(2, 60)
        (files := s3fs.S3FileSystem(skip_instance_cache=True)).mkdir("bucket")
        command("simulate", DATA, "--rows=3000000", "-g4")
        ended, cuts = threading.Event(), []
        watcher = threading.Thread(
            target=cut_off_while_it_works, args=(client, prefix, files, ended, cuts), daemon=True
        )
        watcher.start()
        model = dm.GaussianMixture(4, memory="stream", checkpoint="s3://bucket/state.json", random_state=0).fit(DATA)
        ended.set()
        assert cuts, "the fit ended before the worker could be cut off"
        assert len(client.nthreads()) == 1
        model.save("s3://bucket/model.json")
    print(f"A worker was cut off with {cuts[0]} task(s) in hand.")
    command("predict", "s3://bucket/model.json", DATA, "-o", "s3://bucket/labels.zarr", "--scheduler", SCHEDULER)
    command("impute", "s3://bucket/model.json", DATA, "-o", "s3://bucket/filled.parquet/", "--scheduler", SCHEDULER)

    files.invalidate_cache()
    rows = xr.open_zarr(DATA)["data"].to_pandas()
    alone = dm.GaussianMixture(4, random_state=0).fit(rows)
    assert (model.n_iter_, model.n_passes_) == (alone.n_iter_, alone.n_passes_)
    for name in ("weights_", "means_", "covariances_"):
        np.testing.assert_allclose(getattr(model, name), getattr(alone, name), 1e-8, 1e-10)
    np.testing.assert_array_equal(xr.open_zarr("s3://bucket/labels.zarr")["label"], model.predict(rows))
    np.testing.assert_allclose(
        pd.read_parquet("bucket/filled.parquet", filesystem=files), model.impute(rows), 1e-6, 1e-6
    )
    print("The fit, the labels and the filled values are those of one undisturbed machine.")


if __name__ == "__main__":
    sys.exit(on_the_client(sys.argv[1]) if len(sys.argv) > 1 else main())
