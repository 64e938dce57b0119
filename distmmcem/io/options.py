"""How to read a source, and which of its columns."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from distmmcem.common.arrays import Levels, Source
from distmmcem.common.validation import refuse_mask
from distmmcem.errors import DataWarning, listed, warn
from distmmcem.io.codes import Code, Codes, ColumnCode, EachColumn, codes_in


class Renamed(str):
    """A column's name, with its `former` ones: those that a release gave it, which models and programs still use."""

    former: tuple[str, ...] = ()

    @classmethod
    def of(cls, name: str, *former: str) -> "Renamed":
        (label := cls(name)).former = former
        return label


def places_of(labels: Sequence[Hashable]) -> dict[str, int]:
    """By every name that each has or had."""
    names = _as_names(labels)[0]
    former = {old: j for j, name in enumerate(names) for old in getattr(name, "former", ())}
    return former | {name: j for j, name in enumerate(names)}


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
    mask: Source = None
    missing_values: Codes = ()
    storage_options: Mapping[str, object] | None = None
    text: TextOptions = field(default_factory=TextOptions)
    exclude: Sequence[Hashable] = ()
    lenient: bool = False  # leave out the columns that are not numbers, in place of an error
    spared: Sequence[str] = ()  # and these too
    any_width: bool = False  # the table is not to be fitted, so it may have more columns than a model can
    numbered: bool = False  # as in a file or a DataFrame, columns without names are known by their numbers
    fitted: Mapping[str, str] = field(default_factory=dict)  # a model's `Table.names_used`, for data that has them
    for_model: bool = False  # `columns` are a fitted model's; a source without names is taken as it comes
    categorical: Literal["auto"] | Sequence[Hashable] = ()
    levels: Mapping[str, Levels] = field(default_factory=dict)  # a model's, by `model_labels`. Empty ones are found
    censored: Sequence[Hashable] = ()  # numbers, even if most or all cells are such as "<0.5"
    ordered: Sequence[Hashable] | None = None  # if given: categorical too, as is any column of an ordered type

    @property
    def expects_text(self) -> bool:
        return bool(self.categorical or self.levels or self.censored or self.ordered)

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
        if self.columns is None or (self.for_model and not self._finds_columns(named)):
            positions = list(range(len(names)))
        else:
            positions = self._find(self.columns, names, named)
        excluded = self.excluded(labels)
        if excluded and set(positions) <= excluded:
            raise ValueError("exclude= leaves no column. Keep at least one.")
        return self.name(labels, [position for position in positions if position not in excluded])

    def excluded(self, labels: Sequence[Hashable]) -> set[int]:
        """Their positions. A reader that has already narrowed its labels to `columns` may lack them."""
        names, named = _as_names(labels)
        wanted = [
            each
            for each in dict.fromkeys(self.exclude)
            if self.columns is None or str(each) in places_of(names) or isinstance(each, int)
        ]
        return set() if self.for_model and self.columns is not None else set(self._find(wanted, names, named))

    def not_excluded(self, labels: Sequence[Hashable]) -> list[int]:
        excluded = self.excluded(labels)
        return [j for j in range(len(labels)) if j not in excluded] or self.choose(labels)[0]

    def categories(self, labels: Sequence[Hashable], positions: list[int]) -> dict[int, Levels]:
        """Those of the chosen columns that are named as categorical, and their levels if they are given."""
        if not (self.levels or self.ordered) and self.categorical in ("auto", ()):
            return {}
        names, named = _as_names(labels)
        found = [] if self.categorical == "auto" else self._find_each(self.categorical, names, named, "categorical")
        found += self._find_each(self.ordered or (), names, named, "ordered")
        if absent := [names[j] for j in found if j not in positions]:
            raise ValueError(
                f"categorical= names {listed(absent)}, which is not among the chosen columns. Add it to columns=, or "
                "leave it out of categorical=."
            )
        if both := [names[j] for j in self.censored_among(labels) if j in found]:
            raise ValueError(f"Column {listed(both)} is in both categorical= and censored=. Name it in one.")
        given = self.levels_among(self._names(names, named, positions), len(positions))
        return dict.fromkeys(found, ()) | {positions[k]: levels for k, levels in given.items()}

    def censored_among(self, labels: Sequence[Hashable]) -> list[int]:
        """Their positions. For a model, every column that is not categorical may have limits."""
        return (
            self._find_each(self.censored, *_as_names(labels), "censored")
            if self.censored and not self.for_model
            else []
        )

    def model_labels(self, names: Sequence[str] | None, width: int) -> Sequence[str]:
        """What a model calls the columns of a table that has these names."""
        numbers = list(map(str, range(width)))
        if self.for_model and self.columns is not None:
            return [*map(str, self.columns), *[""] * width][:width]
        return names if names and (not self.for_model or set(names) == set(numbers)) else numbers

    def levels_among(self, names: Sequence[str] | None, width: int) -> dict[int, Levels]:
        """The given ones, by position in such a table."""
        labels = enumerate(self.model_labels(names, width))
        return {k: tuple(self.levels[label]) for k, label in labels if label in self.levels}

    def name(self, labels: Sequence[Hashable], positions: list[int]) -> tuple[list[int], tuple[str, ...] | None]:
        names, named = _as_names(labels)
        chosen, counts = tuple(names[position] for position in positions), Counter(names)
        if repeated := sorted({name for name in chosen if counts[name] > 1}):
            raise ValueError(f"More than one column is called {listed(repeated)}. Give them distinct names.")
        return positions, self._names(names, named, positions)

    def codes_by_column(
        self, labels: Sequence[Hashable], positions: Sequence[int], groups: Mapping[str, Sequence[int]] | None = None
    ) -> EachColumn:
        """For the columns at these positions. Codes may also be declared under the names of `groups` of columns."""
        general, (names, named) = codes_in(self.missing_values), _as_names(labels)
        as_fitted = self.for_model and (self.columns is None or not self._finds_columns(named))
        known = list(map(str, self.columns or range(len(names)))) if as_fitted else names
        places = {**(groups or {}), **{name: [j] for name, j in places_of(known).items()}}
        own: dict[int, list[Code]] = {}
        for column, code in (each for each in self.missing_values if isinstance(each, ColumnCode)):
            if (found := places.get(str(column))) is None:
                if (position := names.index(column) if column in names else _as_position(column, len(names))) is None:
                    raise ValueError(
                        f"missing_values= names the column {column!r}, which the data lacks. {_describe(names, named)}."
                    )
                found = [position]
            for position in found:
                own.setdefault(position, []).append(code)
        return [(*general, *own.get(position, ())) for position in positions]

    def _names(self, names: list[str], named: bool, positions: list[int]) -> tuple[str, ...] | None:
        chosen = [names[position] for position in positions]
        return tuple(chosen) if named or (self.numbered and chosen != names) else None

    def _find_each(self, columns: Sequence[Hashable], names: list[str], named: bool, option: str) -> list[int]:
        places = places_of(names)
        found = {wanted: places.get(str(wanted), _as_position(wanted, len(names))) for wanted in as_columns(columns)}
        if absent := [wanted for wanted, place in found.items() if place is None]:
            raise ValueError(f"{option}= names {listed(absent)}, which the data lacks. {_describe(names, named)}.")
        return [place for place in found.values() if place is not None]

    def _finds_columns(self, named: bool) -> bool:
        """Whether a model's columns are looked for. Otherwise they are taken as they come."""
        return named or (self.numbered and all(str(column).isdigit() for column in self.columns or ()))

    def _find(self, columns: Sequence[Hashable], names: list[str], named: bool) -> list[int]:
        places = places_of(names)
        found = [places.get(str(wanted), _as_position(wanted, len(names))) for wanted in columns]
        if absent := [wanted for wanted, place in zip(columns, found, strict=True) if place is None]:
            remedy = "Pass data with the columns that the model was fitted on" if self.for_model else "Choose those"
            raise ValueError(f"The data has no column {listed(absent)}. {_describe(names, named)}. {remedy}.")
        if len(set(found)) < len(found):
            raise ValueError(f"columns= names a column twice: {listed(columns)}. List each once.")
        return [place for place in found if place is not None]


def as_columns(given: Source) -> tuple[Hashable, ...]:
    """From an argument that names none, one or several."""
    return () if given is None else (given,) if isinstance(given, str | int | np.integer) else tuple(given)


def as_categorical(given: Source) -> Literal["auto"] | tuple[Hashable, ...]:
    if isinstance(given, bool):
        raise TypeError(f"categorical= takes 'auto' or a list of columns, not {given}.")
    refuse_mask("categorical", columns := as_columns(given))
    return "auto" if isinstance(given, str) and given == "auto" else columns


def warn_of_absent_columns(absent: Mapping[str, Sequence[Hashable]]) -> None:
    """For each of a table's files, the chosen columns that it lacks."""
    if lacking := [name for name in absent if absent[name]]:
        others = f" (nor do {len(lacking) - 1:,} more files have every column)" * (len(lacking) > 1)
        warn(
            f"{lacking[0]} has no column {listed(absent[lacking[0]])}{others}, so those cells are missing. If the "
            "file is no part of this table, leave it out with a pattern.",
            DataWarning,
        )


def _describe(names: list[str], named: bool) -> str:
    return f"Its columns are {listed(names, 30)}" if named else f"They are numbered 0 to {len(names) - 1}"


def name_of(label: Hashable) -> str:
    return label.decode() if isinstance(label, bytes) else str(label)


def _as_names(labels: Sequence[Hashable]) -> tuple[list[str], bool]:
    names = [label if isinstance(label, Renamed) else name_of(label) for label in labels]
    return names, any(isinstance(label, str | bytes) or label != place for place, label in enumerate(labels))


def _as_position(wanted: Hashable, n_columns: int) -> int | None:
    if isinstance(wanted, bool) or not isinstance(wanted, int | np.integer):
        return None
    return int(wanted) if 0 <= wanted < n_columns else None
