"""What goes into an output: results in batches, in row order, and columns carried over from the input."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa

from distmmcem.common.arrays import Json, Source
from distmmcem.io.formats.cf.layout import GridLayout
from distmmcem.io.formats.cf.variables import Variable
from distmmcem.io.table.table import Records, Table, TabularLayout

Batch = dict[str, Source]
"""An array for each result: NumPy's or, for a column that has a type of its own, one of pandas."""


@dataclass(frozen=True)
class Result:
    """One value for each row, or several along `dim`, which a flat file spreads over `columns`."""

    name: str
    dim: str | None = None
    columns: Sequence[str] = ()
    coordinate: Variable | None = None  # along `dim`
    whole: bool = False  # integers, though held as floats to have NaN
    attributes: Json = field(default_factory=dict)
    input_dims: tuple[str, ...] = ()  # of the variable that it stands for, in their order there
    is_flag: bool = False  # tells which cells of another were filled
    complete: bool = False  # it has no holes, so that a store can hold its truths as such


@dataclass(frozen=True, eq=False)
class Output:
    table: Table  # that the rows belong to
    results: list[Result]
    carried: list[str]  # columns of the input to copy
    batches: Iterator[Batch]
    integers: Callable[[bool, Sequence[Result]], Mapping[str, pa.DataType]] = lambda with_holes, together: {}
    """The columns of the results that hold whole numbers, and their types. Finding out may take a pass.

    It is told whether integers may have holes, and the results whose columns must share a type.
    """
    copies: Sequence[Iterator[Batch]] = ()
    """Multiple imputations. The `batches` are then the incomplete table."""

    def with_carried(self, batches: Iterator[Batch]) -> Iterator[tuple[pd.DataFrame, Batch]]:
        layout = self.table.layout
        records = None
        if self.carried and isinstance(layout, TabularLayout | GridLayout):
            records = Records(layout.records(self.carried), self.carried)
        for batch in batches:
            n_rows = len(next(iter(batch.values())))
            yield pd.DataFrame(index=range(n_rows)) if records is None else records.take(n_rows), batch

    def frames(self, integers: Mapping[str, pa.DataType]) -> Iterator[pd.DataFrame]:
        """Flat. Copies follow the incomplete table in the long form of R's mice: `.imp` counts them, and `.id` rows."""
        if not self.copies:
            yield from self._frames(self.batches, integers)
            return
        for number, batches in enumerate([self.batches, *self.copies]):
            done = 0
            for frame in self._frames(batches, integers):
                counts = pd.DataFrame({".imp": number, ".id": 1 + done + np.arange(len(frame))})
                renamed = {name: free_name(name, [".imp", ".id", *frame.columns]) for name in (".imp", ".id")}
                yield pd.concat([counts, frame.rename(columns=renamed).reset_index(drop=True)], axis=1)
                done += len(frame)

    def _frames(self, batches: Iterator[Batch], integers: Mapping[str, pa.DataType]) -> Iterator[pd.DataFrame]:
        """Results that are columns of the input stand where they stood there, and any flags after them."""
        made = [name for result in self.results for name in result.columns or [result.name]]
        renamed = {name: free_name(name, [*made, *self.carried]) for name in self.carried if name in made}
        original = getattr(self.table.layout, "names", [])
        order = [*(renamed.get(name, name) for name in self.carried), *made]
        n_first = len(order) - sum(len(result.columns) for result in self.results if result.is_flag)
        if not renamed and set(order[:n_first]) <= set(original):
            order[:n_first] = sorted(order[:n_first], key=original.index)
        for carried, batch in self.with_carried(batches):
            columns: dict[Hashable, object] = dict(carried.rename(columns=renamed).items())
            for result in self.results:
                values = batch[result.name]
                if not isinstance(values, np.ndarray):
                    columns[result.columns[0]] = values
                    continue
                for name, column in zip(result.columns or [result.name], np.atleast_2d(values.T), strict=True):
                    kind = pa.int64() if result.whole and values.dtype.kind == "f" else integers.get(name)
                    columns[name] = column if kind is None else _as_type(column, kind)
            yield pd.DataFrame(columns)[order]


def _as_type(values: np.ndarray, kind: pa.DataType) -> pd.arrays.ArrowExtensionArray:
    return pd.arrays.ArrowExtensionArray(pa.array(values, from_pandas=True).cast(kind))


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
