"""Results to Zarr, NetCDF, Parquet or CSV, batch by batch in row order, so that memory stays bounded."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from distmmcem.io.places.addresses import PathLike, without_secrets
from distmmcem.io.places.staging import staged
from distmmcem.io.write import netcdf
from distmmcem.io.write.results import Output
from distmmcem.io.write.text import write_csv


def find_writer(path: PathLike) -> Callable[[Path, Output], None]:
    writers = {".zarr": _write_zarr, ".nc": netcdf.write_netcdf, ".parquet": _write_parquet, ".csv": write_csv}
    if (writer := writers.get(Path(path).suffix.lower())) is None:
        raise ValueError(
            f"The format of {without_secrets(str(path))} is not clear. End its name in .zarr, .nc, .parquet or .csv."
        )
    if writer is netcdf.write_netcdf:
        netcdf.library()  # before any long work
    return writer


def write_output(path: PathLike, output: Output) -> None:
    writer = find_writer(path)
    with staged(path, folder=writer is _write_zarr) as draft:
        writer(draft, output)


def _write_zarr(path: Path, output: Output) -> None:
    from distmmcem.io.write.zarr import write_zarr  # Zarr is slow to load

    write_zarr(path, output)


def _write_parquet(path: Path, output: Output) -> None:
    frames = output.frames(output.integers(True, ()))
    # Without pandas' notes on types, some of which it cannot read back.
    first = pa.Table.from_pandas(_plain(next(frames)), preserve_index=False).replace_schema_metadata()
    with pq.ParquetWriter(path, first.schema, write_page_checksum=True) as writer:
        writer.write_table(first)
        for frame in frames:
            writer.write_table(pa.Table.from_pandas(_plain(frame), first.schema, preserve_index=False))


def _plain(frame: pd.DataFrame) -> pd.DataFrame:
    """With types that are the same in every batch."""
    vague = [
        name for name, dtype in frame.dtypes.items() if dtype == np.object_ or isinstance(dtype, pd.CategoricalDtype)
    ]
    return frame.astype(dict.fromkeys(vague, "string"))
