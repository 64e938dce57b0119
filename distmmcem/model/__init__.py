"""The mathematics on small arrays: parameters, statistics, the M-steps, the terms, the criteria. No Dask, no I/O."""
