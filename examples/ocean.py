"""Regimes in temperature profiles that end at the sea floor, on a few factors. It draws them to profiles.png.

python examples/ocean.py
"""

import numpy as np
import xarray as xr
from made_up import ocean_profiles
from sklearn.metrics import adjusted_rand_score

import distmmcem as dm

cells, _, regimes = ocean_profiles()
depth = ("depth", np.linspace(0, 2000, cells.shape[1]).round(), {"units": "m"})
ocean = xr.DataArray(cells, {"depth": depth}, ("station", "depth"), "temperature", {"units": "\N{DEGREE SIGN}C"})

gmm = dm.GaussianMixture(6, n_factors="auto", random_state=0).fit(ocean)
print(f"{gmm.n_factors_} factors. Adjusted Rand index: {adjusted_rand_score(regimes, gmm.predict(ocean)):.3f}")
print(gmm.factor_scores(ocean).isel(station=slice(3), factor=slice(4)))
dm.plot_profiles(gmm, ocean).figure.savefig("profiles.png", dpi=90)
