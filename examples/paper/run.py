"""Repeat the study of Serafini, Murphy and Scrucca. Needs the `plot` extra. docs/paper.md has the results.

    python examples/paper/run.py FOLDER

Fits that FOLDER/results.csv already has are not run again, so the study can be stopped and extended.
"""

import argparse
import itertools
import sys
from collections import defaultdict
from pathlib import Path

import dask
import designs
import pandas as pd
from distributed import Client, LocalCluster, as_completed
from figures import write_report
from methods import METHODS, is_occasional, replicate
from tqdm import tqdm

STUDIES = {"known": designs.SYNTHETIC, "G": designs.SYNTHETIC, "both": designs.SYNTHETIC, "diabetes": designs.DIABETES}
KEY = ["study", "setting", "replicate", "method"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--known", type=int, default=1000, help="replicates with the model known (default: 1000)")
    parser.add_argument("--g", type=int, default=100, help="with G chosen by BIC (default: 100)")
    parser.add_argument("--both", type=int, default=30, help="with G and the model chosen (default: 30)")
    parser.add_argument("--diabetes", type=int, default=100, help="of the diabetes study (default: 100)")
    parser.add_argument(
        "--imputed",
        type=float,
        default=0.1,
        help="the share of them with the costly baseline, and with the methods that the paper lacks (default: 0.1)",
    )
    parser.add_argument("--imputations", type=int, default=50, help="for the baseline (default: 50)")
    parser.add_argument("--workers", type=int, help="processes (default: one for each core)")
    options = parser.parse_args()

    options.folder.mkdir(parents=True, exist_ok=True)
    file = options.folder / "results.csv"
    done = set(pd.read_csv(file)[KEY].itertuples(index=False)) if file.exists() else set()
    counts = {study: getattr(options, study.lower()) for study in STUDIES}
    wanted = [
        (study, setting, number, method)
        for study, count in counts.items()
        for setting, number, method in itertools.product(STUDIES[study], range(count), METHODS)
        if not is_occasional(study, method) or number < options.imputed * count
    ]
    jobs = defaultdict(list)
    for *data_set, method in (fit for fit in wanted if fit not in done):
        jobs[tuple(data_set)].append(method)

    if jobs:
        where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        with (
            dask.config.set({"distributed.worker.profile.enabled": False}),
            LocalCluster(n_workers=options.workers, threads_per_worker=1, **where) as cluster,
            Client(cluster) as client,
        ):
            # All studies advance at one pace, so that a run cut short has some of each.
            futures = [
                client.submit(replicate, *job, methods, options.imputations, priority=-1000 * job[2] // counts[job[0]])
                for job, methods in jobs.items()
            ]
            for future in tqdm(as_completed(futures), total=len(futures), file=sys.stderr, disable=None):
                records = pd.DataFrame(future.result())
                records.to_csv(file, mode="a", header=not file.exists(), index=False, float_format="%.6g")

    print(write_report(pd.read_csv(file).merge(pd.DataFrame(wanted, columns=KEY)), options.folder))


if __name__ == "__main__":
    main()
