"""Cluster made-up ocean temperature profiles on a (time, lat, lon, depth) grid with land and a sea floor."""

import numpy as np
import xarray as xr

import distmmcem as dm

generator = np.random.default_rng(0)
axes = {"time": np.arange(12), "lat": np.linspace(-60, 60, 25), "lon": np.arange(0, 360, 10), "depth": [0, 100, 500]}
ocean = xr.DataArray(generator.normal(size=[len(each) for each in axes.values()]), axes, name="temperature")
ocean += 4 + xr.where(abs(ocean["lat"]) < 30, 22, 8) * np.exp(-ocean["depth"] / 300)
floor = xr.where(abs(ocean["lon"] - 180) < 40, -1, xr.where(abs(ocean["lon"] - 180) < 70, 200, 4000))
ocean = ocean.where(ocean["depth"] < floor).chunk(time=3)

gmm = dm.GaussianMixture(2, random_state=0).fit(dm.open_table(ocean, feature_dim="depth"))
labels = gmm.predict(ocean)  # (time, lat, lon), lazy, NaN on land
print(gmm.summary())
for row in labels.isel(time=0).values[::-2]:
    print("".join("#" if np.isnan(label) else ".o"[int(label)] for label in row))
