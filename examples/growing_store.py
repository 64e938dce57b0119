"""A year in the life of a store of readings. Each month adds rows, which are checked, added to the model and labelled.

From August on, one kind of site reads 0.4 degrees too warm. In April, a third of all readings are lost.

    python examples/growing_store.py
"""

import calendar
import json
import subprocess
import sys

import numpy as np
import xarray as xr
from matplotlib import pyplot

QUANTITIES = ["temperature", "humidity", "wind", "ozone"]
SITES = np.array([[11, 78, 5.5, 48], [15, 62, 2.5, 36], [7, 70, 7.5, 66]])  # coast, town and hills
SPREADS = np.array([1.6, 6, 1.1, 7])


def readings(month: int, n_rows: int = 20_000) -> xr.Dataset:
    generator = np.random.default_rng(month)
    site = generator.choice(3, n_rows, p=[0.3, 0.5, 0.2])
    weather = generator.normal(size=(n_rows, 1)) * [0.6, -0.6, 0.3, 0.5]
    values = SITES[site] + SPREADS * (weather + 0.8 * generator.normal(size=(n_rows, 4)))
    values[:, 0] += 0.4 * (site == 1) * (month >= 8)
    values[generator.random(values.shape) < (0.35 if month == 4 else 0.1)] = np.nan
    return xr.Dataset({name: ("row", column) for name, column in zip(QUANTITIES, values.T, strict=True)})


def distmmcem(line: str) -> subprocess.CompletedProcess[str]:
    done = subprocess.run([sys.executable, "-m", "distmmcem", *line.split()], capture_output=True, text=True)
    if done.returncode not in (0, 3):
        sys.exit(done.stderr)
    return done


def main(last_month: int) -> None:
    readings(1).to_zarr("readings.zarr", mode="w", consolidated=False)
    distmmcem("fit readings.zarr -g 3 --seed 0 -o model.json --overwrite")
    distmmcem("predict model.json readings.zarr -o labels.zarr --append --overwrite")
    largest = {}
    for month in range(2, last_month + 1):
        readings(month).to_zarr("readings.zarr", append_dim="row", consolidated=False)
        checked = distmmcem("drift model.json readings.zarr --fail-above 0.15 --json")
        changes = [each for each in json.loads(checked.stdout) if each["what"] != "missing"]
        top, has_drifted = changes[0], checked.returncode == 3
        largest[calendar.month_abbr[month]] = abs(top["size"])
        # After a real change, the old rows describe a world that is gone.
        distmmcem(f"update model.json readings.zarr --forget {0.95 if has_drifted else 0}")
        labelled = distmmcem("predict model.json readings.zarr -o labels.zarr --append").stderr.strip()
        found = "no drift"
        if has_drifted:
            found = f"the {top['what']} of {top['column']} in cluster {top['cluster']} "
            found += f"went from {top['fitted']:.1f} to {top['now']:.1f}"
        print(f"{calendar.month_abbr[month]}: {found}. {labelled}", flush=True)

    figure, axes = pyplot.subplots(figsize=(6, 2.6), layout="constrained")
    axes.bar(list(largest), list(largest.values()))
    axes.axhline(0.15, color="black", linestyle="--")
    axes.set(ylabel="size of the surest change")
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig("drift.png", dpi=110)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 12)
