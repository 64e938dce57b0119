"""Fit on a cluster that is already running: python running_cluster.py ADDRESS STORE

Every worker must have distmmcem and see STORE at the same path. To try it on one machine:

    dask scheduler --host 127.0.0.1 --dashboard-address 127.0.0.1:8787 &
    dask worker tcp://127.0.0.1:8786 --host 127.0.0.1 --dashboard-address 127.0.0.1:0 &
    distmmcem simulate data.zarr
    python running_cluster.py tcp://127.0.0.1:8786 data.zarr
"""

import sys

import dask.array as da
from distributed import Client

import distmmcem as dm

address, store = sys.argv[1:]
with Client(address):
    gmm = dm.GaussianMixture(3, random_state=0).fit(store)
    print(gmm.summary())
    print("Rows in each component:", da.bincount(gmm.predict(store), minlength=3).compute())
