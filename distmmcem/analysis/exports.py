"""What the commands `predict`, `impute` and `convert` write."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from distmmcem.analysis.prediction import Prediction
from distmmcem.analysis.ranges import Ranges
from distmmcem.common.arrays import Cells, Flags
from distmmcem.common.progress import current_progress
from distmmcem.engine.rows import Rows
from distmmcem.engine.rowwise import RowBlock, RowJob, stream_rows
from distmmcem.errors import DataWarning, listed, warn
from distmmcem.imputation.filling import Imputation
from distmmcem.io.formats.cf.layout import GridLayout
from distmmcem.io.formats.cf.variables import Variable
from distmmcem.io.table.rows import RowSource
from distmmcem.io.table.table import Table, TabularLayout
from distmmcem.io.write.columns import with_levels, with_limits
from distmmcem.io.write.results import Batch, Output, Result
from distmmcem.io.write.variables import as_variables
from distmmcem.model.domain import Domain


def predictions(
    prediction: Prediction, keep: Sequence[str] | None, pvalues: bool = False, residuals: bool = False
) -> Output:
    table, groups = prediction.table, prediction.group_labels
    groups = groups.astype(np.int32 if groups.dtype.kind in "iu" and np.abs(groups).max() < 2**31 else object)
    numbered = groups.dtype != object
    groups = groups if numbered else groups.astype(str).astype(object)

    def named(block: Cells) -> Batch:
        log_density, (posteriors, tests) = block[:, 0], np.hsplit(block[:, 1:], [len(groups)])
        labels = groups[posteriors.argmax(axis=1)]
        return {
            "label": np.where(np.isnan(log_density), np.nan if numbered else "", labels)
            if table.layout.gridded
            else labels,
            "posterior": posteriors,
            "uncertainty": 1 - posteriors.max(axis=1),
            "log_density": log_density,
            **({"outlier_pvalue": tests[:, 0]} if pvalues else {}),
            **({"residual": tests[:, int(pvalues) :]} if residuals else {}),
        }

    names = [*groups[:-1], "noise"] if len(prediction.mixture.box) else groups
    results = [
        Result("label", whole=numbered),
        Result("posterior", "component", [f"posterior_{name}" for name in names], _coordinate("component", groups)),
        Result("uncertainty"),
        Result("log_density"),
        *[Result("outlier_pvalue")] * pvalues,
    ]
    if residuals:
        columns = np.array(list(map(str, table.labels)), object)
        results.append(
            Result("residual", "column", [f"residual_{name}" for name in columns], _coordinate("column", columns))
        )
    return Output(
        table,
        results,
        carried_columns(table, keep or ()),
        map(named, _counted(table, prediction.stream_all(pvalues, residuals))),
    )


class Shape(NamedTuple):
    """Of what `impute` writes."""

    n_copies: int  # of draws; 0 for the means
    seed: int
    flags: bool  # that tell which cells were filled
    own_variables: bool


@dataclass
class Tally:
    """Of the cells written so far."""

    filled: int = 0
    outside: int = 0  # the observed range
    past_limit: int = 0  # and those that are outside it at an end where their column is censored

    def counting(self, domain: Domain, categorical: list[int], blocks: Iterator[Cells]) -> Iterator[Cells]:
        for block in blocks:
            rows, columns = np.nonzero(np.isnan(block[:, 0]))
            values, (low, high) = block[rows, 1, columns], np.array([domain.lowest, domain.highest], block.dtype)
            beyond = np.stack([values < low[columns], values > high[columns]]) & ~np.isin(columns, categorical)
            self.filled += int(np.count_nonzero(~np.isnan(values)))
            self.outside += int(np.count_nonzero(beyond & ~domain.censored[:, columns]))
            self.past_limit += int(np.count_nonzero(beyond & domain.censored[:, columns]))
            yield block


def imputations(imputation: Imputation, keep: Sequence[str] | None, shape: Shape) -> tuple[Output, Tally]:
    """By default a flat file keeps all its other columns."""
    table, domain, tally = imputation.table, imputation.filler.domain, Tally()
    keep, whole = _others(table) if keep is None else keep, np.zeros(table.shape[1], bool)

    def written(blocks: Iterator[Cells], shown: int = 1) -> Output:
        """From (n, 2, d) blocks, before and after."""
        second, first = _twice(blocks) if shape.flags else (iter(()), blocks)
        output = _of_cells(table, (block[:, shown] for block in first), keep, shape.own_variables)
        if shape.flags:
            other = _of_cells(table, (block[:, 1 - shown] for block in second), keep, shape.own_variables)
            output = _with_flags(output, other)
        return with_levels(output, complete=not table.layout.gridded and imputation.chosen is None)

    counting = partial(tally.counting, domain, list(table.levels))
    if shape.n_copies:
        streams = (imputation.stream_copy(shape.seed, index) for index in range(shape.n_copies))
        copies = [written(counting(stream)).batches for stream in streams]
        # The incomplete table has the copies' flags, since mice takes all that is not missing from there.
        output = replace(written(imputation.stream_copy(shape.seed, 0), shown=0), copies=copies)
        whole = whole if imputation.bounds is None else domain.stays_whole(imputation.bounds)
    else:
        output = written(counting(imputation.stream_means()))
    if isinstance(imputation.chosen, list):  # the others get no fractions
        whole = whole | ~np.isin(range(len(whole)), imputation.chosen)
    return replace(output, integers=partial(_integers, table, imputation.filler.encoding.limited, whole)), tally


def conversion(table: Table, keep: Sequence[str] | None, own_variables: bool = False) -> Output:
    output = _of_cells(table, _as_they_are(table.cells), keep or (), own_variables, limits=True)
    output = with_limits(with_levels(output, complete=False))
    return replace(output, integers=partial(_integers, table, [], np.ones(table.shape[1], bool)))


def _as_they_are(cells: RowSource) -> Iterator[Cells]:
    return stream_rows(cells, RowJob(_unchanged, (cells.shape[1],), cells.dtype, extra_columns=0, n_bytes=0))


def _twice(blocks: Iterator[Cells]) -> tuple[Iterator[Cells], Iterator[Cells]]:
    """The first must follow the second, block by block. `itertools.tee` would hold 57 blocks at a time."""
    latest: list[Cells] = []

    def leading() -> Iterator[Cells]:
        for block in blocks:
            latest.append(block)
            yield block

    def following() -> Iterator[Cells]:
        while latest:
            yield latest.pop()

    return following(), leading()


def _with_flags(output: Output, other: Output) -> Output:
    """True where only one of the two has a hole."""
    taken = [*output.carried, *(name for result in output.results for name in (result.name, *result.columns))]

    def flag_of(name: str) -> str:
        while (name := f"{name}_filled") in taken:
            pass
        taken.append(name)
        return name

    flags = {}
    for result in output.results:
        name = flag_of(result.name)
        columns = [name] if list(result.columns) == [result.name] else list(map(flag_of, result.columns))
        flags[result.name] = replace(result, name=name, columns=columns, attributes={}, is_flag=True)
    batches = (
        new | {flag.name: np.isnan(old[name]) != np.isnan(new[name]) for name, flag in flags.items()}
        for new, old in zip(output.batches, other.batches, strict=True)
    )
    return replace(output, results=[*output.results, *flags.values()], batches=batches)


def _of_cells(
    table: Table, blocks: Iterator[Cells], keep: Sequence[str], own_variables: bool, limits: bool = False
) -> Output:
    """With `own_variables`, a variable for each column stays that, and does not become one of them all.

    Columns are always apart if they differ in type: if some are categorical, or are to be written with their `limits`.
    """
    apart = bool(table.levels or (limits and table.sides))
    names, layout, blocks = list(map(str, table.labels)), table.layout, _counted(table, _with_all_digits(table, blocks))
    carried = carried_columns(table, [name for name in keep if name not in names])
    if isinstance(layout, GridLayout):
        choice = layout.choice
        named = bool(choice.first.name) and isinstance(choice.feature_dim, str)
        if named if choice.alone else apart or own_variables or choice.feature_dim is not None:
            results, batches = as_variables(layout, names, blocks)
            return Output(table, results, carried, batches)
    if apart:
        batches = (dict(zip(names, block.T, strict=True)) for block in blocks)
        return Output(table, [Result(name, None, [name]) for name in names], carried, batches)
    result = Result("data", "column", names, _coordinate("column", np.array(names, object)) if table.columns else None)
    return Output(table, [result], carried, ({result.name: block} for block in blocks))


def _integers(
    table: Table, limited: list[int], keep_whole: Flags, with_holes: bool, together: Sequence[Result]
) -> dict[str, pa.DataType]:
    """The columns of whole numbers, except those that the input declares to be something else.

    A column's holes get fractions, unless it is among those that `keep_whole`. On a grid, land is not filled.
    Censored cells always get fractions.
    """
    names, declared = list(map(str, table.labels)), _declared_types(table)
    whole = np.array([name not in declared or pa.types.is_integer(declared[name]) for name in names])
    whole[[*limited, *(table.sides.columns if table.sides else ())]] = False
    foreign = isinstance(table.layout, GridLayout) and not table.layout.choice.contents.is_ours
    for j, levels in table.levels.items():  # a column that stands by itself has its own type
        whole[j] &= foreign and type(levels[0]) is int
    keep_whole = keep_whole | np.isin(range(len(names)), list(table.levels))
    table = replace(table, levels={}, sides=None)
    for look in (Ranges.of_first, Ranges.of):
        if whole.any():
            ranges = look(Rows(table), without_empty=with_holes and table.layout.gridded)
            exact = np.maximum(-ranges.lowest, ranges.highest) < 2**53
            whole &= ~ranges.fractions & exact & ((with_holes & keep_whole) | ~ranges.holes)
            found = set(compress(names, whole))
            whole &= ~np.isin(
                names, [name for each in together if not found >= {*each.columns} for name in each.columns]
            )
    return {name: declared.get(name, pa.int64()) for name in compress(names, whole)}


def _declared_types(table: Table) -> dict[str, pa.DataType]:
    """Parquet, NetCDF and Zarr declare types, and text does not. Our own stores hold any column as floats."""
    layout = table.layout
    if isinstance(layout, TabularLayout):
        return {name: kind for name, kind in layout.types.items() if not pa.types.is_boolean(kind)}
    if not isinstance(layout, GridLayout) or layout.choice.contents.is_ours:
        return {}
    choice = layout.choice
    floats = [part for part in choice.parts if part.variable.dtype.kind not in "biu" or part.variable.decoding().packed]
    return {str(choice.names[j] if choice.names else j): pa.float64() for part in floats for j in part.columns}


def _with_all_digits(table: Table, blocks: Iterator[Cells]) -> Iterator[Cells]:
    """Or else with a warning: cells are floats, which hold whole numbers only up to 2^53."""
    layout = table.layout
    if isinstance(layout, GridLayout):
        choice = layout.choice
        labels = choice.names or range(len(choice.places))
        types = {str(labels[j]): part.variable.dtype for part in choice.parts for j in part.columns}
    else:
        types = dict(getattr(layout, "types", {}))
    long = [j for j, label in enumerate(table.labels) if str(types.get(str(label))).endswith("int64")]
    for block in blocks:
        if rounded := [j for j in long if (np.abs(block[:, j]) >= 2**53).any()]:
            long = [j for j in long if j not in rounded]
            warn(
                f"Column {listed(table.labels[j] for j in rounded)} has whole numbers of over 15 digits, which are "
                "rounded. To keep them as they are, name it in --exclude and --keep.",
                DataWarning,
            )
        yield block


def _coordinate(dim: str, values: np.ndarray) -> Variable:
    return Variable(dim, (dim,), values)


def _others(table: Table) -> list[str]:
    return table.layout.names if isinstance(table.layout, TabularLayout) else []


def carried_columns(table: Table, keep: Sequence[str]) -> list[str]:
    """An index and coordinates always come along."""
    layout = table.layout
    index, names = (layout.index, layout.names) if isinstance(layout, TabularLayout | GridLayout) else ([], [])
    if absent := [name for name in keep if name not in names]:
        raise ValueError(f"There is no column {listed(absent)} to keep. Choose from: {listed(names, 30) or 'none'}.")
    return list(dict.fromkeys([*index, *keep]))


def _counted(table: Table, blocks: Iterator[Cells]) -> Iterator[Cells]:
    done = 0
    for block in blocks:
        yield block
        done += len(block)
        current_progress().stage(f"Writing: {done:,} of {table.shape[0]:,} rows")


def _unchanged(block: RowBlock) -> Cells:
    return block.cells
