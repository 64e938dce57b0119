"""The variables that were chosen from a Zarr group, a NetCDF file or an xarray object, as a table."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace

import pyarrow as pa

from distmmcem.io.columns.assembly import choose_columns
from distmmcem.io.columns.decoding import require_numbers
from distmmcem.io.columns.kinds import Kind
from distmmcem.io.columns.roles import Stored
from distmmcem.io.formats.arrays import arrow_type, kind_in_array
from distmmcem.io.formats.cf.choice import Choice
from distmmcem.io.formats.cf.variables import Variable
from distmmcem.io.options import ReadOptions, places_of
from distmmcem.io.table.rows import RowSource
from distmmcem.io.table.table import Layout, Table
from distmmcem.io.table.values import Values, values_of

HOLDS_LIMITS = {"holds": Kind.LIMITS.value}
"""The attribute of a variable in which this package has written numbers and limits as text."""


def table_of_choice(
    choice: Choice, options: ReadOptions, cells: Callable[[Choice], RowSource], layout: Callable[[Choice], Layout]
) -> Table:
    variables = {
        j: choice.contents.data[each.variable] for j, each in zip(choice.positions, choice.places, strict=True)
    }
    codes = dict(zip(choice.positions, choice.codes, strict=True))
    if choice.alone and choice.first.dtype.kind == "c":
        require_numbers(choice.first.dtype, "The data")
    known = {
        id(each): _kind(each, choice, options) for each in {id(each): each for each in variables.values()}.values()
    }

    def values(positions: list[int]) -> Values:
        return values_of(
            cells(replace(choice.only(positions), verbatim=True)), [_type(variables[j]) for j in positions]
        )

    stored = Stored(
        choice.labels,
        [known[id(variables[j])] if j in variables else None for j in range(len(choice.labels))],
        lambda positions: [codes[j] for j in positions],
        lambda positions: cells(choice.only(positions)),
        values,
        censored=[j for j, each in variables.items() if str(each.attrs.get("holds")) == Kind.LIMITS],
    )
    options = replace(
        options,
        lenient=options.lenient and not choice.alone,
        categorical="auto" if options.categorical == "auto" else _expanded(options.categorical, choice),
        censored=_expanded(options.censored, choice),
    )
    found = choose_columns(stored, options, choice.positions)
    return found.table(layout(replace(choice.only(found.positions), names=found.names)), choice.left_out)


def _kind(variable: Variable, choice: Choice, options: ReadOptions) -> Kind | None:
    if variable.holds_flags:
        return Kind.TRUTHS
    if not choice.alone:
        return variable.kind
    if choice.feature_dim is None and variable.kind == Kind.TEXT and options.expects_text:
        return Kind.TEXT
    return kind_in_array(variable.dtype, options)


def _type(variable: Variable) -> pa.DataType | None:
    if variable.holds_flags:
        return pa.bool_()
    if variable.dtype.kind not in "iuf":
        return pa.string() if variable.dtype.kind != "O" else None
    return pa.float64() if variable.decoding().packed else arrow_type(variable.dtype) or pa.float64()


def _expanded(names: Sequence[Hashable], choice: Choice) -> tuple[Hashable, ...]:
    """A variable's name stands for all its columns."""
    own: dict[Hashable, list[Hashable]] = {}
    for place, position in zip(choice.places, choice.positions, strict=True):
        own.setdefault(place.variable, []).append(choice.labels[position])
    labels = places_of(choice.labels) if names else {}
    return tuple(each for name in names for each in ([name] if str(name) in labels else own.get(name, [name])))
