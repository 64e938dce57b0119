"""What goes into an output: results in batches, in row order, and columns carried over from the input."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from distmmcem.common.arrays import Json
from distmmcem.io.read.layouts import GridLayout, TabularLayout
from distmmcem.io.table import Table

Batch = dict[str, np.ndarray]
"""An array for each result."""


@dataclass(frozen=True)
class Result:
    """One value for each row, or several along `dim`, which a flat file spreads over `columns`."""

    name: str
    dim: str | None = None
    columns: Sequence[str] = ()
    coordinate: np.ndarray | xr.Variable | None = None  # along `dim`
    whole: bool = False  # integers, though held as floats to have NaN
    attributes: Json = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Output:
    table: Table  # that the rows belong to
    results: list[Result]
    carried: list[str]  # columns of the input to copy
    batches: Iterator[Batch]

    def with_carried(self) -> Iterator[tuple[pd.DataFrame, Batch]]:
        layout = self.table.layout
        records = (
            layout.records(self.carried) if self.carried and isinstance(layout, TabularLayout | GridLayout) else None
        )
        spare: list[pd.DataFrame] = []
        for batch in self.batches:
            n_rows = len(next(iter(batch.values())))
            if records is None:
                yield pd.DataFrame(index=range(n_rows)), batch
                continue
            while sum(map(len, spare)) < n_rows:
                if (more := next(records, None)) is None:
                    raise RuntimeError("The input changed while it was being read. Run the command again.")
                spare.append(more)
            joined = pd.concat(spare, ignore_index=True)
            spare = [joined.iloc[n_rows:]]
            yield joined.iloc[:n_rows], batch

    def frames(self) -> Iterator[pd.DataFrame]:
        """Flat. Results that are columns of the input stand where they stood there."""
        made = [name for result in self.results for name in result.columns or [result.name]]
        renamed = {name: free_name(name, [*made, *self.carried]) for name in self.carried if name in made}
        original = getattr(self.table.layout, "names", [])
        order = [*(renamed.get(name, name) for name in self.carried), *made]
        if not renamed and set(order) <= set(original):
            order.sort(key=original.index)
        for carried, batch in self.with_carried():
            columns: dict[Hashable, object] = dict(carried.rename(columns=renamed).items())
            for result in self.results:
                values = batch[result.name]
                if result.dim is not None:
                    columns |= dict(zip(result.columns, values.T, strict=True))
                else:
                    columns[result.name] = (
                        pd.array(values, "Int64") if result.whole and values.dtype.kind == "f" else values
                    )
            yield pd.DataFrame(columns)[order]


def require_flat(frame: pd.DataFrame) -> None:
    """Only Parquet holds lists and bytes."""
    for name, dtype in frame.dtypes.items():
        kind = getattr(dtype, "pyarrow_dtype", None)
        if kind is not None and (pa.types.is_nested(kind) or "binary" in str(kind)):
            raise ValueError(f"Column {name!r} holds {kind}. Write Parquet, or name the columns to carry with --keep.")


def free_name(name: str, taken: Sequence[str]) -> str:
    while name in taken:
        name += "_input"
    return name
