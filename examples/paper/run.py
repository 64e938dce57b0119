"""Repeat the study of Serafini, Murphy and Scrucca. Needs the `plot` extra. docs/paper.md has the results.

    python examples/paper/run.py FOLDER --known 100 --g 6 --both 1 --diabetes 2

Replicates that FOLDER/results.csv already has are not run again, so the study can be stopped and extended.
"""

import argparse
import sys
from pathlib import Path

import dask
import designs
import pandas as pd
from distributed import Client, LocalCluster, as_completed
from figures import write_report
from methods import replicate
from tqdm import tqdm

STUDIES = {"known": designs.SYNTHETIC, "G": designs.SYNTHETIC, "both": designs.SYNTHETIC, "diabetes": designs.DIABETES}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--known", type=int, default=100, help="replicates with the model known (default: 100)")
    parser.add_argument("--g", type=int, default=10, help="with G chosen by BIC (default: 10)")
    parser.add_argument("--both", type=int, default=2, help="with G and the model chosen (default: 2)")
    parser.add_argument("--diabetes", type=int, default=5, help="of the diabetes study (default: 5)")
    parser.add_argument("--imputations", type=int, default=50, help="for the baseline (default: 50)")
    parser.add_argument("--workers", type=int, help="processes (default: one for each core)")
    options = parser.parse_args()

    options.folder.mkdir(parents=True, exist_ok=True)
    file = options.folder / "results.csv"
    done = set(pd.read_csv(file)[["study", "setting", "replicate"]].itertuples(index=False)) if file.exists() else set()
    counts = {study: getattr(options, study.lower()) for study in STUDIES}
    jobs = [
        (study, setting, number) for study in STUDIES for setting in STUDIES[study] for number in range(counts[study])
    ]
    jobs = [job for job in jobs if job not in done]

    if jobs:
        where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
        with (
            dask.config.set({"distributed.worker.profile.enabled": False}),
            LocalCluster(n_workers=options.workers, threads_per_worker=1, **where) as cluster,
            Client(cluster) as client,
        ):
            # All studies advance at one pace, so that a run cut short has some of each.
            futures = [
                client.submit(replicate, *job, options.imputations, priority=-1000 * job[2] // counts[job[0]])
                for job in jobs
            ]
            for future in tqdm(as_completed(futures), total=len(futures), file=sys.stderr, disable=None):
                pd.DataFrame(future.result()).to_csv(file, mode="a", header=not file.exists(), index=False)

    results = pd.read_csv(file)
    print(write_report(results[results["replicate"] < results["study"].map(counts)], options.folder))


if __name__ == "__main__":
    main()
