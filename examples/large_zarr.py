"""A store that need not fit in memory: fit it with a checkpoint, and stream the results to disk."""

import subprocess
import sys

import distmmcem as dm

n_rows = sys.argv[1] if len(sys.argv) > 1 else "5000000"
subprocess.run([sys.executable, "-m", "distmmcem", "simulate", "large.zarr", "--rows", n_rows, "-g3"], check=True)

gmm = dm.GaussianMixture(3, method="exact", checkpoint="state.json", random_state=0).fit("large.zarr")
print(gmm.summary())
gmm.save("model.json")

gmm.predict("large.zarr").to_zarr("labels.zarr")  # a lazy Dask array, written block by block
gmm.impute("large.zarr").to_zarr("filled.zarr")
