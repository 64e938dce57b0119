"""A Zarr store of rows from a known mixture, with holes, written chunk by chunk."""

import itertools
import warnings
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import zarr
from scipy.optimize import brentq
from scipy.special import expit

from distmmcem.arrays import Flags, Floats
from distmmcem.blas import one_blas_thread
from distmmcem.io.outputs import MARK
from distmmcem.io.staging import PathLike, staged
from distmmcem.model.sampling import sample_rows
from distmmcem.model.values import Parameters
from distmmcem.report.progress import current_progress

_CHUNK_CELLS = 2**20


def random_mixture(n_components: int, n_columns: int, separation: float, seed: int) -> Parameters:
    """Means are normal with standard deviation `separation`; variances are about 1. In canonical order."""
    generator = np.random.default_rng(seed)
    weights = generator.uniform(1, 2, n_components)
    means = separation * generator.standard_normal((n_components, n_columns))
    roots = generator.standard_normal((n_components, n_columns, n_columns))
    covariances = 0.5 * (roots @ roots.mT / n_columns + np.eye(n_columns))
    return Parameters(weights / weights.sum(), means, covariances).reordered(np.argsort(means[:, 0]))


@dataclass(frozen=True, eq=False)
class Holes:
    """A cell is missing with probability expit(intercept + slope * first column), or never in `complete` columns."""

    intercept: float
    slope: float
    complete: int

    @classmethod
    def of(cls, mechanism: str, share: float, truth: Parameters) -> "Holes":
        """With a `share` of all cells missing on average."""
        n_columns = truth.means.shape[1]
        if share == 0 or mechanism == "mcar":
            return cls(np.log(share / (1 - share)) if share else -np.inf, 0.0, 0)
        if share >= (n_columns - 1) / n_columns:
            raise ValueError(
                f"Under MAR the first column is complete, so less than {(n_columns - 1) / n_columns:.3g} of the cells "
                f"of {n_columns} column(s) can be missing. Lower --missing or add columns."
            )
        # Gauss-Hermite quadrature over the first column's distribution.
        nodes, node_masses = np.polynomial.hermite_e.hermegauss(40)
        values = truth.means[:, :1] + np.sqrt(truth.covariances[:, 0, :1]) * nodes
        masses = np.outer(truth.weights, node_masses / node_masses.sum())
        centre = (masses * values).sum()
        slope = 1 / np.sqrt((masses * (values - centre) ** 2).sum())
        wanted = share * n_columns / (n_columns - 1)
        level = brentq(lambda level: (masses * expit(level + slope * (values - centre))).sum() - wanted, -800, 800)
        return cls(level - slope * centre, slope, 1)

    def draw(self, rows: Floats, generator: np.random.Generator) -> Flags:
        missing: Flags = generator.random(rows.shape) < expit(self.intercept + self.slope * rows[:, :1])
        missing[:, : self.complete] = False
        return missing


def write_simulation(path: PathLike, n_rows: int, truth: Parameters, holes: Holes, dtype: str, seed: int) -> None:
    n_columns = truth.means.shape[1]
    chunk_rows = min(n_rows, max(1, _CHUNK_CELLS // n_columns))
    attributes: dict[str, Any] = {
        **MARK,
        "truth": truth.as_lists(),
    }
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
