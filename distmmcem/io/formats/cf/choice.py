"""Which variables make the table, and where in them each column lies."""

import re
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from distmmcem.common.arrays import Source, is_a
from distmmcem.errors import listed
from distmmcem.io.codes import EachColumn
from distmmcem.io.columns.decoding import Decoding, is_verbatim
from distmmcem.io.formats.cf.variables import Contents, Variable
from distmmcem.io.options import ReadOptions, Renamed, name_of, places_of

_MOST_LABELS = 100_000  # a longer dimension is not searched for a model's columns


class Place(NamedTuple):
    variable: str
    position: int | None  # along the feature dimension; None if the variable is one column


class Part(NamedTuple):
    """The columns that one variable gives."""

    variable: Variable
    positions: list[int] | None  # along the feature dimension
    columns: list[int]  # in the table
    codes: EachColumn
    verbatim: bool

    @property
    def decoding(self) -> Decoding:
        return self.variable.verbatim() if self.verbatim else self.variable.decoding().with_codes(self.codes)


@dataclass(frozen=True, eq=False)
class Choice:
    contents: Contents
    places: list[Place]  # one for each column
    names: tuple[str, ...] | None
    codes: EachColumn
    labels: Sequence[Hashable]  # of the columns that there were to choose from
    positions: list[int]  # among those
    feature_dim: Hashable | None = None
    alone: bool = False  # one variable has all the columns, and their names do not mention it
    mask: Source = None  # of the shape of each variable, or with a last axis for the columns
    left_out: Mapping[str, str] = field(default_factory=dict)
    one_each: bool = False  # there is a variable for each column
    verbatim: bool = False  # text is read as it is

    @property
    def among(self) -> tuple[list[int], int] | None:
        """With a variable for each column: their positions, and of how many."""
        return (self.positions, len(self.labels)) if self.one_each else None

    def only(self, positions: list[int]) -> "Choice":
        """Some of its `positions`. The names are left to the caller."""
        at = {position: k for k, position in enumerate(self.positions)}
        places, codes = [self.places[at[j]] for j in positions], [self.codes[at[j]] for j in positions]
        _require_same_rows(choice := replace(self, places=places, codes=codes, positions=positions))
        return choice

    @property
    def parts(self) -> list[Part]:
        columns: dict[str, list[int]] = {}
        for column, place in enumerate(self.places):
            columns.setdefault(place.variable, []).append(column)
        parts = []
        for name, own in columns.items():
            positions = [position for column in own if (position := self.places[column].position) is not None]
            variable, codes = self.contents.data[name], [self.codes[j] for j in own]
            parts.append(Part(variable, positions or None, own, codes, self.verbatim and is_verbatim(variable.dtype)))
        return parts

    @property
    def order(self) -> list[int]:
        """Where each of the table's columns is when the parts lie side by side."""
        return list(np.argsort([column for part in self.parts for column in part.columns]).tolist())

    @property
    def first(self) -> Variable:
        return self.contents.data[self.places[0].variable]

    def rows_of(self, variable: Variable) -> dict[Hashable, int]:
        """The dimensions along which its rows lie, and their sizes."""
        return {dim: size for dim, size in variable.sizes.items() if dim != self.feature_dim}


def choose(contents: Contents, options: ReadOptions) -> Choice:
    data, fitted = contents.data, options.fitted
    if options.mask is None and fitted.get("mask") in data:  # a model's mask applies to any data that has it
        options = replace(options, mask=fitted["mask"])
    mask = options.mask if isinstance(options.mask, str) else None
    for option, name in (("variable", options.variable), ("mask", mask)):
        if name is not None and name not in data:
            raise ValueError(f"{option}={name!r} was not found. {_inventory(contents)}")
    choice = _choose(contents, options, {name: each for name, each in contents.measured.items() if name != mask})
    return replace(choice, mask=options.mask if mask is None else data[mask])


def _choose(contents: Contents, options: ReadOptions, measured: dict[str, Variable]) -> Choice:
    data, wanted = contents.data, [str(column) for column in options.columns or ()]
    if (name := options.variable or options.fitted.get("variable")) in data:
        return of_one(contents, str(name), options)
    places = places_of(list(map(contents.title, data)))
    if wanted and options.feature_dim is None and all(name in places for name in wanted):
        return _one_for_each_column(contents, [list(data)[places[name]] for name in wanted], options)

    flags = [name for name, each in measured.items() if len(each.dims) > 1 and each.holds_flags]
    matrices = {name: each for name, each in measured.items() if len(each.dims) > 1 and name not in flags}
    matrices = {name: each for name, each in matrices.items() if not each.kind or _is_wanted(each, options)} or matrices
    if not matrices and len({each.shape for each in measured.values()}) == 1:
        return _of_several(contents, list(measured), None, options)
    dim = _shared_dim(contents, list(matrices.values()), options)
    along = list(matrices) if dim is None else [name for name, each in matrices.items() if dim in each.dims]
    if dim is not None and _names_variables(contents, dim, wanted):
        return _side_by_side(contents, list(data), dim, options)
    if options.mask is None and flags and (len(along) == 1 or dim is not None):
        remedy = f"variable={along[0]!r}" if len(along) == 1 else f"columns={along}"
        raise ValueError(
            f"It is not clear whether {listed(flags)} marks the missing cells of {listed(along)}. Set "
            f"mask={flags[0]!r} if True there means missing, or {remedy} to ignore it. {_inventory(contents)}"
        )
    if len(along) == 1:
        return of_one(contents, along[0], options, dim)
    if dim is not None and not options.for_model:
        return _of_several(contents, along, dim, options)
    if options.for_model and wanted:
        raise ValueError(
            f"It is not clear where the model's columns {listed(wanted)} are. Pass data that has them, or set "
            f"variable= or feature_dim= to say where. {_inventory(contents)}"
        )
    raise ValueError(
        "It is not clear what to read. Set variable= to the one that holds all the columns, columns= to one variable "
        f"for each column, or feature_dim= to a dimension along which several lie side by side. {_inventory(contents)}"
    )


def _is_wanted(variable: Variable, options: ReadOptions) -> bool:
    """Though it holds no numbers."""
    return variable.name in (*options.censored, *(() if options.categorical == "auto" else options.categorical))


def of_one(contents: Contents, name: str, options: ReadOptions, dim: Hashable | None = None) -> Choice:
    """The variable that has all the columns. A vector is one column."""
    variable = contents.data[name]
    if not variable.dims or len(variable.sizes) < len(variable.dims):
        raise ValueError(f"The data has the dimensions {variable.dims}. Pass a variable that has rows, and none twice.")
    dim = _feature_dim(contents, variable, options) if dim is None else dim
    labels = [variable.name or 0] if dim is None else contents.labels(variable, dim)
    positions, names = options.choose(labels)
    codes = _codes(contents, labels, [variable.name] * len(labels), positions, options)
    places = [Place(name, None if dim is None else position) for position in positions]
    if not places:
        raise ValueError(f"The data is empty: its dimension {dim!r} has length 0. Pass data that has columns.")
    return Choice(contents, places, names, codes, labels, positions, dim, alone=True, mask=options.mask)


def column_name(variable: str, label: Hashable) -> str:
    """Of a place along the feature dimension, where several variables lie side by side."""
    return Renamed.of(f"{variable}_{name_of(label)}", *(f"{variable}_{old}" for old in getattr(label, "former", ())))


def _of_several(contents: Contents, variables: list[str], dim: Hashable | None, options: ReadOptions) -> Choice:
    """All these variables. The others are said to be left out, and may be excluded as well."""
    others = [name for name, each in contents.data.items() if name not in variables and each.dims]
    measured, named = contents.measured, [*options.exclude, *options.spared]
    named += [options.mask] if isinstance(options.mask, str) else []
    kinds = {
        name: (measured[name].kind or f"not along {dim!r}") if name in measured else "auxiliary"
        for name in others
        if name not in named
    }
    options = replace(options, exclude=[name for name in options.exclude if name not in others])
    if dim is None:
        choice = _one_for_each_column(contents, variables, options)
    else:
        choice = _side_by_side(contents, variables, dim, options)
    return choice if options.columns else replace(choice, left_out={**choice.left_out, **kinds})


def _one_for_each_column(contents: Contents, variables: list[str], options: ReadOptions) -> Choice:
    options.refuse("one variable for each column", "feature_dim")
    positions, names = options.choose(labels := list(map(contents.title, variables)))
    places = [Place(variables[position], None) for position in positions]
    codes = _codes(contents, labels, variables, positions, options)
    return Choice(contents, places, names, codes, labels, positions, one_each=True)


def _side_by_side(contents: Contents, variables: list[str], dim: Hashable, options: ReadOptions) -> Choice:
    """In `columns` and `exclude`, a variable's name stands for all its columns."""
    found = _columns_along(contents, variables, dim)

    def expanded(names: Sequence[Hashable]) -> list[Hashable]:
        own: dict[Hashable, list[Hashable]] = {}
        for name, place in found:
            own.setdefault(place.variable, []).append(name)
        return [each for name in names for each in own.get(name, [name])]

    columns = None if options.columns is None else expanded(options.columns)
    options = replace(options, columns=columns, exclude=expanded(options.exclude))
    labels = [name for name, _ in found]
    positions, names = options.choose(labels)
    codes = _codes(contents, labels, [place.variable for _, place in found], positions, options)
    return Choice(contents, [found[position][1] for position in positions], names, codes, labels, positions, dim)


def _codes(
    contents: Contents, labels: Sequence[Hashable], owners: list[str], positions: list[int], options: ReadOptions
) -> EachColumn:
    """In `missing_values` too, a variable's name stands for all its columns, if it gives any."""
    groups: dict[str, list[int]] = {name: [] for name in contents.data}
    for position, owner in enumerate(owners):
        groups.setdefault(owner, []).append(position)
    return options.codes_by_column(labels, positions, groups)


def _columns_along(contents: Contents, variables: list[str], dim: Hashable) -> list[tuple[str, Place]]:
    found: list[tuple[str, Place]] = []
    for name in variables:
        if dim in contents.data[name].dims:
            labels = enumerate(contents.labels(contents.data[name], dim))
            found += [(column_name(name, label), Place(name, position)) for position, label in labels]
        else:
            found.append((name, Place(name, None)))
    return found


def _names_variables(contents: Contents, dim: Hashable, wanted: list[str]) -> bool:
    """Whether the wanted columns are variables or parts of them, and not the labels along `dim`."""
    mentioned = [name for name in contents.data if any(column.startswith(name) for column in wanted)]
    along = [name for name in mentioned if dim in contents.data[name].dims]
    known = {*along, *places_of([name for name, _ in _columns_along(contents, along, dim)])}
    return bool(known.intersection(wanted))


def _shared_dim(contents: Contents, matrices: list[Variable], options: ReadOptions) -> Hashable | None:
    """The feature dimension of several variables, if the options or the model tell it."""
    dims = list(dict.fromkeys(dim for each in matrices for dim in each.dims))
    given = options.fitted.get("feature_dim") if options.feature_dim is None else options.feature_dim
    if given in dims:
        return given
    if options.feature_dim is not None and matrices:
        found = {_feature_dim(contents, each, options) for each in matrices}
        if len(found) > 1:
            raise ValueError(f"feature_dim={given!r} differs between the variables. Choose from {listed(dims)}.")
        return found.pop()
    if _is_our_store(contents) and len(last := {each.dims[-1] for each in matrices}) == 1:
        return last.pop()
    wanted = [str(column) for column in options.columns or () if options.for_model]
    short = {dim for each in matrices for dim, size in each.sizes.items() if size <= _MOST_LABELS}
    fitting = [dim for dim in short if _names_variables(contents, dim, wanted)]
    return fitting[0] if len(fitting) == 1 else None


def _feature_dim(contents: Contents, variable: Variable, options: ReadOptions) -> Hashable | None:
    dims, given = variable.dims, options.feature_dim
    if given is None and options.fitted.get("feature_dim") in dims:
        given = options.fitted["feature_dim"]
    if given in dims:
        return given
    if isinstance(given, int) and -len(dims) <= given < len(dims):
        return dims[given]
    if given is not None:
        raise ValueError(f"feature_dim={given!r} is not a dimension of the data. Choose from {listed(dims)}.")
    if len(dims) == 1:
        return None
    # A model's columns may lie along any dimension. Numbers prove nothing: latitudes can equal depths.
    if options.for_model and not all(re.fullmatch(r"[-+.\de]+", str(column)) for column in options.columns or ()):
        for dim, size in reversed(variable.sizes.items()):
            if size <= _MOST_LABELS and _has_columns(contents.labels(variable, dim), options.columns or ()):
                return dim
    if len(dims) > 2 and not _is_our_store(contents):
        raise ValueError(
            f"The data has {len(dims)} dimensions: {listed(dims)}. Set feature_dim= to the one that holds "
            "the columns; the others become rows."
        )
    return dims[-1]


def _has_columns(labels: Sequence[Hashable], columns: Sequence[Hashable]) -> bool:
    return {*map(str, columns)} <= places_of(labels).keys()


def _is_our_store(contents: Contents) -> bool:
    """A Zarr store that this package wrote has its columns along the last dimension."""
    return contents.is_ours and all(is_a(each.array, "zarr", "Array") for each in contents.data.values())


def _require_same_rows(choice: Choice) -> None:
    variables = [part.variable for part in choice.parts]
    if any(choice.rows_of(each) != choice.rows_of(choice.first) for each in variables):
        sizes = ", ".join(f"{each.name!r} {each.sizes}" for each in variables)
        raise ValueError(f"Columns must have the same dimensions, but these differ: {sizes}. Choose with columns=.")


def _inventory(contents: Contents) -> str:
    shapes = ", ".join(f"{name!r} {each.shape} {each.dtype}" for name, each in contents.data.items())
    dims = dict.fromkeys(dim for each in contents.data.values() for dim in each.dims if isinstance(dim, str))
    return f"The variables are: {shapes or 'none'}." + f" The dimensions are {listed(dims)}." * bool(dims)
