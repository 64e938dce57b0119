"""The one form in which the rest of the package sees data."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import dask.array as da
import numpy as np

from distmmcem.errors import listed


class RowSource(Protocol):
    """(n, d) floats with NaN for missing: a NumPy array, a Dask array, or a reader such as `ZarrRows`."""

    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def dtype(self) -> np.dtype[Any]: ...
    def __getitem__(self, key: Any) -> Any: ...


class Layout:
    """Gives results the form of the input. This one leaves them as arrays."""

    @property
    def gridded(self) -> bool:
        """On a grid, a cell with nothing observed is a place without data, such as land, and its results are NaN."""
        return False

    def per_row(self, values: Any, name: str) -> Any:
        """Dress an (n,) or (n, G) result."""
        return values

    def per_cell(self, values: Any, *, imputed: bool) -> Any:
        """Dress an (n, d) result: the `imputed` table itself, or some other figure for each of its cells."""
        return values

    def stacked(self, tables: list[Any]) -> Any:
        """Several imputed tables as one result. NumPy hands Dask arrays on to Dask."""
        return np.stack(tables)


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Rows of numbers with holes, as `open_table` returns them. `shape` and `columns` are public."""

    cells: RowSource
    columns: tuple[str, ...] | None = None
    layout: Layout = field(default_factory=Layout)
    missing_values: tuple[float | str, ...] = ()
    origin: Any = None  # the source and the ReadOptions
    left_out: Mapping[str, str] = field(default_factory=dict)  # columns, and what they hold
    from_file: bool = False  # then results are lazy even if the numbers are in memory

    @property
    def shape(self) -> tuple[int, int]:
        return self.cells.shape[0], self.cells.shape[1]

    @property
    def labels(self) -> Sequence[str | int]:
        """What to call each column in a message."""
        return self.columns or range(self.shape[1])

    @property
    def names_used(self) -> dict[str, str]:
        """The variable, dimension and mask that were named to open it."""
        named = (
            {name: getattr(self.origin[1], name) for name in ("variable", "feature_dim", "mask")} if self.origin else {}
        )
        return {name: value for name, value in named.items() if isinstance(value, str)}

    def __repr__(self) -> str:
        return f"<Table of {self.shape[0]:,} rows x {self.shape[1]:,} columns: {listed(self.labels)}>"


@dataclass(frozen=True)
class TextOptions:
    """None means "find out"."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header: bool | None = None
    skip_rows: int = 0


@dataclass(frozen=True)
class ReadOptions:
    """The arguments of `open_table`."""

    columns: Sequence[Hashable] | None = None
    variable: str | None = None
    feature_dim: str | int | None = None
    mask: Any = None
    missing_values: tuple[float | str, ...] = ()
    storage_options: Mapping[str, Any] | None = None
    text: TextOptions = field(default_factory=TextOptions)
    lenient: bool = False  # leave out the columns that are not numbers, in place of an error
    spared: Sequence[str] = ()  # and these too
    numbered: bool = False  # as in a file or a DataFrame, columns without names are known by their numbers
    fitted: Mapping[str, str] = field(default_factory=dict)  # a model's `Table.names_used`, for data that has them
    for_model: bool = False  # `columns` are a fitted model's; a source without names is taken as it comes

    def refuse(self, what: str, *names: str) -> None:
        """An option that would be ignored is a mistake."""
        for name in names:
            if getattr(self, name) is not None:
                raise ValueError(f"{name}= does not apply to {what}. Leave it out.")

    def refuse_text_options(self, what: str) -> None:
        for name, value in vars(self.text).items():
            if value is not getattr(TextOptions, name):
                raise ValueError(f"{name}= is for text files and does not apply to {what}. Leave it out.")

    def choose(self, labels: Sequence[Hashable]) -> tuple[list[int], tuple[str, ...] | None]:
        """The positions of the wanted columns, and their names. Labels 0, 1, 2... are no names."""
        names, named = _as_names(labels)
        numbered = self.numbered and all(str(column).isdigit() for column in self.columns or ())
        if self.columns is None or (self.for_model and not named and not numbered):
            return self.name(labels, list(range(len(names))))
        return self.name(labels, self._find(names, named))

    def name(self, labels: Sequence[Hashable], positions: list[int]) -> tuple[list[int], tuple[str, ...] | None]:
        names, named = _as_names(labels)
        chosen, counts = tuple(names[position] for position in positions), Counter(names)
        if repeated := sorted({name for name in chosen if counts[name] > 1}):
            raise ValueError(f"More than one column is called {listed(repeated)}. Give them distinct names.")
        return positions, chosen if named or (self.numbered and list(chosen) != names) else None

    def _find(self, names: list[str], named: bool) -> list[int]:
        assert self.columns is not None
        places = {name: position for position, name in enumerate(names)}
        found = [places.get(str(wanted), _as_position(wanted, len(names))) for wanted in self.columns]
        if absent := [wanted for wanted, place in zip(self.columns, found, strict=True) if place is None]:
            has = f"Its columns are {listed(names, 30)}" if named else f"They are numbered 0 to {len(names) - 1}"
            remedy = "Pass data with the columns that the model was fitted on" if self.for_model else "Choose those"
            raise ValueError(f"The data has no column {listed(absent)}. {has}. {remedy}.")
        if len(set(found)) < len(found):
            raise ValueError(f"columns= names a column twice: {listed(self.columns)}. List each once.")
        return [place for place in found if place is not None]


def choose_numeric(
    labels: Sequence[Hashable], kinds: Sequence[str | None], options: ReadOptions, flags: Sequence[bool] = ()
) -> tuple[list[int], tuple[str, ...] | None, dict[str, str]]:
    """As `ReadOptions.choose`, for columns of mixed `kinds` (None for numbers), with those that were left out."""
    left_out = {}
    positions: list[int] = []
    if options.lenient and options.columns is None:
        kinds = [kind or ("true or false" if j < len(flags) and flags[j] else None) for j, kind in enumerate(kinds)]
        free = [j for j, label in enumerate(labels) if str(label) not in options.spared]
        left_out = {str(labels[j]): kind for j in free if (kind := kinds[j])}
        positions, names = options.name(labels, [j for j in free if not kinds[j]])
    if not positions:
        positions, names = options.choose(labels)
    require_numeric({str(labels[j]): kinds[j] for j in positions})
    return positions, names, left_out


def require_numeric(kinds: Mapping[str, str | None]) -> None:
    if found := describe_kinds({name: kind for name, kind in kinds.items() if kind}):
        raise ValueError(
            f"Only numbers can be fitted, which rules out {found}. Convert them, or choose others with columns=."
        )


def describe_kinds(kinds: Mapping[str, str]) -> str:
    groups = {kind: [name for name in kinds if kinds[name] == kind] for kind in kinds.values()}
    return ", ".join(f"{listed(names)} ({kind})" for kind, names in groups.items())


def some_columns(cells: Any, positions: list[int]) -> Any:
    if positions == list(range(cells.shape[1])):
        return cells
    return cells[:, positions] if isinstance(cells, np.ndarray | da.Array) else _SomeColumns(cells, positions)


@dataclass(frozen=True, eq=False)
class _SomeColumns:
    """Of a reader, which stays lazy."""

    rows: Any
    positions: list[int]
    ndim = 2

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows.shape[0], len(self.positions)

    @property
    def dtype(self) -> Any:
        return self.rows.dtype

    def __getattr__(self, name: str) -> Any:
        """The reader's hints on where to cut blocks."""
        if name not in ("aligned_rows", "lengths"):
            raise AttributeError(name)
        return getattr(self.rows, name)

    def __getitem__(self, key: tuple[slice, slice]) -> Any:
        return self.rows[key[0], :][:, self.positions[key[1]]]


def _as_names(labels: Sequence[Hashable]) -> tuple[list[str], bool]:
    names = [label.decode() if isinstance(label, bytes) else str(label) for label in labels]
    return names, any(isinstance(label, str | bytes) or label != place for place, label in enumerate(labels))


def _as_position(wanted: Hashable, n_columns: int) -> int | None:
    is_index = isinstance(wanted, int | np.integer) and not isinstance(wanted, bool)
    return int(wanted) if is_index and 0 <= wanted < n_columns else None  # type: ignore[call-overload,operator]
