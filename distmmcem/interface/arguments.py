"""The arguments of the public functions, checked and put into the form that the lower layers take."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from distmmcem.common.arrays import Source
from distmmcem.common.names import name_or_position
from distmmcem.common.options import OPTIONS
from distmmcem.common.validation import one_of
from distmmcem.engine.rows import ClassNames, Rows
from distmmcem.errors import listed
from distmmcem.fitting.preparation import Execution
from distmmcem.imputation.ordered import ordered_columns
from distmmcem.io.codes import Codes, ColumnCode
from distmmcem.io.formats.arrays import as_array
from distmmcem.io.options import ReadOptions
from distmmcem.io.places.addresses import PathLike
from distmmcem.io.source import read_source
from distmmcem.io.table.rows import Array
from distmmcem.io.table.table import Table
from distmmcem.model.encoding import Encoding
from distmmcem.model.family import term_defaults
from distmmcem.model.parameters import Parameters
from distmmcem.model.terms.categorical import Categorical
from distmmcem.model.terms.censored import Censored
from distmmcem.model.validation import checked_array, checked_covariances, checked_weights

Steps = str | float | Sequence[float] | Mapping[str, float] | Mapping[int, float] | None
Columns = str | Sequence[str | int] | None
ScaleNames = str | Mapping[str, str] | Mapping[int, str] | None
Limits = Mapping[str, Sequence[float | None]] | Mapping[int, Sequence[float | None]] | None


class NamedLabels(NamedTuple):
    """`labels` as the command line gives them."""

    values: Array
    classes: ClassNames = ClassNames()


class Fitted(Protocol):
    """What a model remembers of how its table was read."""

    @property
    def n_columns(self) -> int: ...
    @property
    def columns(self) -> tuple[str, ...] | None: ...
    @property
    def missing_values(self) -> Codes: ...
    @property
    def names_used(self) -> dict[str, str]: ...
    @property
    def encoding(self) -> Encoding: ...


def execution_of(memory: object, checkpoint: PathLike | None) -> Execution:
    return Execution(one_of("memory", memory, OPTIONS["memory"].choices), checkpoint)


def table_to_fit(source: Source, options: Mapping[str, object] | None = None) -> Table:
    """`options` are the estimator's arguments."""
    given = {**term_defaults(), **(options or {})}
    categorical, censored = Categorical.from_options(given, 0).given, Censored.from_options(given, 0).given
    limited = tuple(map(name_or_position, censored or ()))
    ordered = ordered_columns(given["ordered"]) if "ordered" in given else None
    table = read_source(source, ReadOptions(categorical=categorical or (), censored=limited, ordered=ordered))
    for count, noun in zip(table.shape, ("sample", "feature"), strict=True):
        if count == 0:
            raise ValueError(f"The data is empty: 0 {noun}(s) (shape={table.shape}) while a minimum of 1 is required.")
    return table


def table_for(fit: Fitted, source: Source, owner: str, options: ReadOptions | None = None) -> Table:
    """New data for a fitted model: columns are found by name, and the codes for "missing" are the fit's."""
    options = options or ReadOptions()
    n_columns = fit.n_columns
    numbers = list(map(str, range(n_columns)))
    own = [
        each
        for each in fit.missing_values
        if not isinstance(each, ColumnCode) or each.column in (fit.columns or numbers)
    ]
    codes = tuple(dict.fromkeys([*own, *options.missing_values]))
    options = replace(options, columns=fit.columns, missing_values=codes, fitted=fit.names_used, for_model=True)
    encoding, levels = fit.encoding, fit.encoding.all_levels
    options = replace(options, levels={str(encoding.labels[j]): own for j, own in levels.items()})
    table = read_source(source, options)
    if fit.columns is None and set(table.columns or ()) == set(numbers):  # columns 0, 1, 2... in some order
        table = read_source(table, replace(options, columns=numbers))
    if table.shape[1] != n_columns:
        raise ValueError(
            f"X has {table.shape[1]} features, but {owner} is expecting {n_columns} features as input. "
            "Pass the columns that it was fitted on, in the same order."
        )
    if odd := [table.labels[j] for j in range(n_columns) if table.levels.get(j) != levels.get(j)]:
        raise ValueError(
            f"Column {listed(odd)} is not categorical in the table as it is in the model. Pass the data itself, "
            "or open it with the model's categorical=."
        )
    return replace(table, layout=table.layout.with_limits(encoding.limited)) if encoding.limited else table


def rows_of(table: Table, sample_weight: Source, labels: Source = None) -> Rows:
    """The values of the weights and labels are checked later, block by block."""
    advice = "Number the components from 0, with -1 for unknown, or use GaussianMixtureClassifier."
    labels, classes = labels if isinstance(labels, NamedLabels) else NamedLabels(labels)
    return Rows(
        table,
        _numbers("sample_weight", sample_weight, table, "Give a number for each row."),
        _numbers("labels", labels, table, advice),
        classes,
    )


def one_for_each_row(name: str, given: Source, table: Table) -> Array:
    """An (n,) array, lazy if it came so."""
    values = as_array(given)
    if values.shape != table.shape[:1]:
        noun = "weight" if name == "sample_weight" else "label"
        raise ValueError(
            f"{name} has shape {values.shape}, but the data has {table.shape[0]:,} rows. Give one {noun} for each row."
        )
    return values


def _numbers(name: str, given: Source, table: Table, advice: str) -> Array | None:
    if given is None:
        return None
    values = one_for_each_row(name, given, table)
    if values.dtype.kind in "biuf":
        return values
    try:
        if isinstance(values, np.ndarray) and values.dtype == object:
            values = np.where(pd.isna(values), np.nan, values)
        return values.astype(np.float64)
    except (TypeError, ValueError):
        raise ValueError(f"{name} holds something other than numbers. {advice}") from None


def given_parameters(
    weights: Source, means: Source, covariances: Source, columns: Iterable[str] | None
) -> tuple[Parameters, tuple[str, ...] | None]:
    if len(shape := np.shape(means)) != 2 or 0 in shape:
        raise ValueError(f"means has shape {shape}. Give a row for each component and a column for each column.")
    names = None if columns is None else tuple(map(str, [columns] if isinstance(columns, str) else columns))
    if names is not None and not len(set(names)) == len(names) == shape[1]:
        raise ValueError(f"columns must be {shape[1]} different names, one for each column of means, not {names!r}.")
    return Parameters(
        checked_weights("weights", weights, shape[0]),
        checked_array("means", means, shape),
        checked_covariances("covariances", covariances, shape[0], shape[1], constants=True),
    ), names
