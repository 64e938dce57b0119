"""Variables along dimensions, by the CF conventions: what Zarr, NetCDF and xarray have in common."""
