"""Land cover from a year of cloudy satellite images: from a Zarr store to labels and a filled cube, on two workers.

python examples/cloudy_cube.py [PIXELS ALONG A SIDE]
"""

import sys
import time

import numpy as np
import xarray as xr
from distributed import Client
from made_up import cloudy_cube
from matplotlib import pyplot
from sklearn.metrics import adjusted_rand_score

import distmmcem as dm


def main(side: int) -> None:
    cloudy, truth, cover = cloudy_cube(side)
    cloudy = cloudy.dropna("time", how="all")  # nothing can be learnt about a date that clouds hide everywhere
    packed = {"greenness": {"dtype": "int16", "scale_factor": 1e-4, "_FillValue": -32768}}
    cloudy.chunk(y=50).to_zarr("cube.zarr", mode="w", encoding=packed, consolidated=False)

    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"):
        cube = xr.open_zarr("cube.zarr", consolidated=False)["greenness"]
        began = time.perf_counter()
        gmm = dm.GaussianMixture(6, n_factors="auto", random_state=0).fit(dm.open_table(cube, feature_dim="time"))
        print(f"Fitted {cube.size:,} cells in {time.perf_counter() - began:.0f} s.", *gmm.notes_, sep="\n")
        gmm.predict(cube).to_zarr("labels.zarr", mode="w", consolidated=False)
        gmm.impute(cube).to_zarr("filled.zarr", mode="w", consolidated=False)

    labels = xr.open_zarr("labels.zarr", consolidated=False)["label"].values
    filled = xr.open_zarr("filled.zarr", consolidated=False)["greenness"].load()
    print(f"Adjusted Rand index with the true cover: {adjusted_rand_score(cover.ravel(), labels.ravel()):.3f}")
    for name, values in {"the mixture": filled, "each date's mean": cloudy.fillna(cloudy.mean(["y", "x"]))}.items():
        error = np.sqrt(((values - truth) ** 2).where(cloudy.isnull()).mean())
        print(f"Error under the clouds, by {name}: {error:.3f}")

    date = int(abs(cloudy.isnull().mean(["y", "x"]) - 0.5)[16:32].argmin("time")) + 16
    greens, classes = {"cmap": "YlGn", "vmin": 0, "vmax": 1}, {"cmap": "tab10", "vmin": 0, "vmax": 9}
    panels = {"A date with clouds": (cloudy[date], greens), "The same, filled": (filled[date], greens)}
    panels |= {"Labels": (labels, classes), "True cover": (cover, classes)}
    figure, grid = pyplot.subplots(1, 4, figsize=(12, 3.3), layout="constrained")
    for axes, (title, (image, style)) in zip(grid, panels.items(), strict=True):
        axes.imshow(image, interpolation="nearest", **style)
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig("map.png", dpi=80)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 150)
