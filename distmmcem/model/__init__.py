"""The mathematics on small arrays: parameters, statistics, the M-steps and the criteria. No Dask, no I/O."""
