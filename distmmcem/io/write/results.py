"""What goes into an output: results in batches, in row order, and columns carried over from the input."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise, starmap
from typing import NamedTuple, Protocol, TypeVar

import numpy as np
import pandas as pd
import pyarrow as pa

from distmmcem.common.arrays import Json, Source
from distmmcem.io.formats.cf.layout import GridLayout
from distmmcem.io.formats.cf.variables import Variable
from distmmcem.io.places.place import Place
from distmmcem.io.table.table import Records, Table, TabularLayout

_TASK_CELLS, _FEWEST_ROWS = 2**23, 2**14  # that a worker writes in one task

Found = TypeVar("Found")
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
    input_type: np.dtype | None = None  # if it is to have that variable's floating type and order of dimensions
    is_flag: bool = False  # tells which cells of another were filled
    complete: bool = False  # it has no holes, so that a store can hold its truths as such


@dataclass
class Tally:
    """What is found while rows are made, wherever that happens."""

    counts: Counter[str] = field(default_factory=Counter)
    doubts: set[str] = field(default_factory=set)  # to warn of


@dataclass(frozen=True)
class Span:
    """A run of an output's rows."""

    rows: range
    tally: Tally = field(default_factory=Tally)


Batches = Callable[[Span], Iterator[Batch]]


class Workers(Protocol):
    """A cluster whose workers can read the table."""

    def count(self, check: Callable[[], bool]) -> int: ...
    def map(self, function: Callable[[range], Found], runs: list[range]) -> Iterable[Found]: ...


class Earlier(NamedTuple):
    """An output that is to be appended to."""

    n_rows: int
    provenance: Json | None


@dataclass(frozen=True, eq=False)
class Output:
    table: Table  # that the rows belong to
    results: list[Result]
    carried: list[str]  # columns of the input to copy
    batches: Batches
    integers: Callable[[bool, Sequence[Result]], Mapping[str, pa.DataType]] = lambda with_holes, together: {}
    """The columns of the results that hold whole numbers, and their types. Finding out may take a pass.

    It is told whether integers may have holes, and the results whose columns must share a type.
    """
    copies: Sequence[Batches] = ()
    """Multiple imputations. The `batches` are then the incomplete table."""
    provenance: Json | None = None  # what it is made from
    grows: bool = False  # rows will be appended
    workers: Workers | None = None

    @property
    def grid(self) -> dict[str, int]:
        """The dimensions along which the rows lie, and their sizes."""
        if isinstance(layout := self.table.layout, GridLayout):
            return {layout.dim_name(dim): size for dim, size in layout.rows.items()}
        return {"row": self.table.shape[0]}

    def growing(self) -> "Output":
        """With types that the later rows will fit too."""
        return replace(self, grows=True, integers=lambda with_holes, together: {})

    def spread(
        self, place: Place | None, span: Span, write: Callable[[range], tuple[Found, Tally]], unit: int = 1
    ) -> list[Found]:
        """The workers `write` runs of rows, if the `place` is a URL that they see. Runs end at multiples of `unit`."""
        rows, found = span.rows, []
        if self.workers and place and not place.is_local and (count := self.workers.count(place.is_there)):
            length = min(_TASK_CELLS // self.table.shape[1], max(len(rows) // (2 * count), _FEWEST_ROWS))
            length = unit * max(length // unit, 1)
            cuts = [rows.start, *range(rows.start - rows.start % length + length, rows.stop, length), rows.stop]
            done = self.workers.map(partial(_if_seen, place, write), list(starmap(range, pairwise(cuts))))
        else:
            done = [write(rows)]
        for value, tally in done:
            found.append(value)
            span.tally.counts.update(tally.counts)
            span.tally.doubts.update(tally.doubts)
        return found

    def with_carried(self, batches: Batches, span: Span) -> Iterator[tuple[pd.DataFrame, Batch]]:
        layout = self.table.layout
        records = None
        if self.carried and isinstance(layout, TabularLayout | GridLayout):
            records = Records(layout.records_from(self.carried, span.rows.start), self.carried)
        for batch in batches(span):
            n_rows = len(next(iter(batch.values())))
            yield pd.DataFrame(index=range(n_rows)) if records is None else records.take(n_rows), batch

    def frames(self, integers: Mapping[str, pa.DataType], span: Span) -> Iterator[pd.DataFrame]:
        """Flat. Copies follow the incomplete table in the long form of R's mice: `.imp` counts them, and `.id` rows."""
        if not self.copies:
            yield from self._frames(self.batches, integers, span)
            return
        for number, batches in enumerate([self.batches, *self.copies]):
            done = span.rows.start
            for frame in self._frames(batches, integers, span):
                counts = pd.DataFrame({".imp": number, ".id": 1 + done + np.arange(len(frame))})
                renamed = {name: free_name(name, [".imp", ".id", *frame.columns]) for name in (".imp", ".id")}
                yield pd.concat([counts, frame.rename(columns=renamed).reset_index(drop=True)], axis=1)
                done += len(frame)

    def _frames(self, batches: Batches, integers: Mapping[str, pa.DataType], span: Span) -> Iterator[pd.DataFrame]:
        """Results that are columns of the input stand where they stood there, and any flags after them."""
        made = [name for result in self.results for name in result.columns or [result.name]]
        renamed = {name: free_name(name, [*made, *self.carried]) for name in self.carried if name in made}
        original = getattr(self.table.layout, "names", [])
        order = [*(renamed.get(name, name) for name in self.carried), *made]
        n_first = len(order) - sum(len(result.columns) for result in self.results if result.is_flag)
        if not renamed and set(order[:n_first]) <= set(original):
            order[:n_first] = sorted(order[:n_first], key=original.index)
        for carried, batch in self.with_carried(batches, span):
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


def _if_seen(place: Place, write: Callable[[range], Found], rows: range) -> Found:
    """A worker may have joined since the others were asked."""
    if not place.is_there():
        raise FileNotFoundError(f"A worker cannot see {place.name}. Give every worker access to it.")
    return write(rows)


def other_types(place: Place, cause: str) -> ValueError:
    return ValueError(
        f"The new rows do not fit the columns or the types that {place.name} has ({cause}). It is as it was. Write it "
        "anew with --append --overwrite, which gives it types that later rows fit."
    )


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


def as_strings(column: pd.Series) -> pd.Series:
    """Durations go one by one: pandas 2 cuts the text of Arrow's off at 21 characters, and with it their unit."""
    return (column.astype(object) if column.dtype.kind == "m" else column).astype("string")
