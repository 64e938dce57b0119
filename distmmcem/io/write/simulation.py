"""A Zarr store of rows from a known mixture, with holes, written chunk by chunk."""

import itertools
import warnings

import dask
import numpy as np
import zarr

from distmmcem.common.arrays import Json
from distmmcem.common.blas import one_blas_thread
from distmmcem.common.progress import current_progress
from distmmcem.io.marks import MARK
from distmmcem.io.places.staging import PathLike, staged
from distmmcem.model.parameters import Parameters
from distmmcem.model.sampling import sample_rows
from distmmcem.model.simulation import Holes

_CHUNK_CELLS = 2**20


def write_simulation(path: PathLike, n_rows: int, truth: Parameters, holes: Holes, dtype: str, seed: int) -> None:
    n_columns = truth.means.shape[1]
    chunk_rows = min(n_rows, max(1, _CHUNK_CELLS // n_columns))
    attributes: Json = {**MARK, "truth": truth.as_lists()}
    progress, written = current_progress(), itertools.count(chunk_rows, chunk_rows)
    with staged(path) as draft, one_blas_thread():
        group = zarr.open_group(draft, mode="w-", attributes=attributes)
        names = group.create_array("column", shape=(n_columns,), dtype=str, dimension_names=["column"])
        names[:] = np.array([f"x{j}" for j in range(n_columns)], object)
        data = group.create_array(
            "data",
            shape=(n_rows, n_columns),
            chunks=(chunk_rows, n_columns),
            dtype=dtype,
            fill_value=np.nan,
            dimension_names=["row", "column"],
        )
        components = group.create_array(
            "component", shape=(n_rows,), chunks=(chunk_rows,), dtype="int16", dimension_names=["row"]
        )

        def write_chunk(first: int) -> None:
            generator = np.random.default_rng([seed, 1 + first])
            rows, labels = sample_rows(truth, min(chunk_rows, n_rows - first), generator)
            rows[holes.draw(rows, generator)] = np.nan
            data[first : first + len(rows)] = rows.astype(dtype)
            components[first : first + len(rows)] = labels
            progress.stage(f"Writing: {min(next(written), n_rows):,} of {n_rows:,} rows")

        dask.compute(*map(dask.delayed(write_chunk), range(0, n_rows, chunk_rows)), scheduler="threads")
        with warnings.catch_warnings():  # xarray wants consolidated metadata, which format 3 does not yet specify
            warnings.filterwarnings("ignore", "Consolidated metadata")
            zarr.consolidate_metadata(draft)
