"""A Zarr store of rows from a known mixture, with holes, written chunk by chunk."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from dask.system import CPU_COUNT

from distmmcem.common.blas import one_blas_thread
from distmmcem.common.progress import current_progress
from distmmcem.io.places.addresses import PathLike
from distmmcem.io.places.targets import new_folder
from distmmcem.io.write.zarr import Group
from distmmcem.model.parameters import Parameters
from distmmcem.model.sampling import sample_rows
from distmmcem.model.simulation import Holes

_CHUNK_CELLS = 2**20


def write_simulation(path: PathLike, n_rows: int, truth: Parameters, holes: Holes, dtype: str, seed: int) -> None:
    n_columns = truth.means.shape[1]
    length = min(n_rows, max(1, _CHUNK_CELLS // n_columns))
    along, across = {"row": (n_rows, length)}, {"column": (n_columns, n_columns)}

    def write_chunk(first: int) -> int:
        generator = np.random.default_rng([seed, 1 + first])
        rows, labels = sample_rows(truth, min(length, n_rows - first), generator)
        rows[holes.draw(rows, generator)] = np.nan
        for name, values in {"data": rows.astype(dtype), "component": labels}.items():
            store.write(name, {"row": slice(first, first + length)}, values)
        return first + len(rows)

    with new_folder(path) as draft, one_blas_thread(), ThreadPoolExecutor(CPU_COUNT) as threads:
        store = Group(draft, {"truth": truth.as_lists()})
        for name, chunks, kind in ("column", across, "O"), ("data", along | across, dtype), ("component", along, "i2"):
            store.create(name, chunks, np.dtype(kind), None)
        store.write("column", {"column": slice(None)}, np.array([f"x{j}" for j in range(n_columns)], object))
        for done in threads.map(write_chunk, range(0, n_rows, length)):
            current_progress().stage(f"Writing: {done:,} of {n_rows:,} rows")
        store.finish([], [])
