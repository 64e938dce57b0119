"""What the commands `predict`, `impute` and `convert` write."""

from collections.abc import Callable, Iterator, Sequence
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
from distmmcem.engine.cluster import map_tasks, threads_that
from distmmcem.engine.rows import Rows
from distmmcem.engine.rowwise import RowBlock, RowJob, stream_rows
from distmmcem.errors import listed
from distmmcem.imputation.filling import Imputation
from distmmcem.io.formats.cf.layout import GridLayout
from distmmcem.io.formats.cf.variables import Variable
from distmmcem.io.table.table import Table, TabularLayout
from distmmcem.io.write.columns import with_levels, with_limits
from distmmcem.io.write.results import Batch, Found, Output, Result, Span
from distmmcem.io.write.variables import Shaping, as_variables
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

    def batches(span: Span) -> Iterator[Batch]:
        return map(named, _counted(table, prediction.stream_all(span.rows, pvalues, residuals), span))

    return Output(table, results, carried_columns(table, keep or ()), batches, workers=_Cluster.for_table(table))


class Form(NamedTuple):
    """Of the table that `impute` or `convert` writes."""

    own_variables: bool = False  # a variable for each column stays that, and does not become one of them all
    like_input: bool = False  # and each keeps its order of dimensions and its floating type


class Shape(NamedTuple):
    """Of what `impute` writes."""

    n_copies: int  # of draws; 0 for the means
    seed: int
    flags: bool  # that tell which cells were filled
    form: Form = Form()


def imputations(imputation: Imputation, keep: Sequence[str] | None, shape: Shape) -> Output:
    """By default a flat file keeps all its other columns."""
    table, domain, whole = imputation.table, imputation.filler.domain, np.zeros(imputation.table.shape[1], bool)
    results, carried, shaping = _of_cells(table, _others(table) if keep is None else keep, shape.form)
    flags = _flags(results, carried) if shape.flags else {}

    def written(stream: Callable[[range], Iterator[Cells]], shown: int, span: Span) -> Iterator[Batch]:
        """From (n, 2, d) blocks, before and after. A flag is true where only one of the two has a hole."""
        blocks = _counted(table, stream(span.rows), span)
        blocks = _tallied(domain, list(table.levels), blocks, span) if shown else blocks
        second, first = _twice(blocks) if flags else (iter(()), blocks)
        others = shaping((block[:, 1 - shown] for block in second), span.rows.start)
        for new in shaping(_with_all_digits(table, (block[:, shown] for block in first), span), span.rows.start):
            old = next(others) if flags else {}
            yield new | {flag.name: np.isnan(old[name]) != np.isnan(new[name]) for name, flag in flags.items()}

    draws = [partial(imputation.stream_copy, shape.seed, index) for index in range(shape.n_copies)]
    if draws and imputation.bounds is not None:
        whole = domain.stays_whole(imputation.bounds)
    if isinstance(imputation.chosen, list):  # the others get no fractions
        whole = whole | ~np.isin(range(len(whole)), imputation.chosen)
    output = Output(
        table,
        [*results, *flags.values()],
        carried,
        # The incomplete table has the copies' flags, since mice takes all that is not missing from there.
        partial(written, draws[0], 0) if draws else partial(written, imputation.stream_means, 1),
        partial(_integers, table, imputation.filler.encoding.limited, whole),
        [partial(written, each, 1) for each in draws],
        workers=_Cluster.for_table(table),
    )
    return with_levels(output, complete=not table.layout.gridded and imputation.chosen is None)


def conversion(table: Table, keep: Sequence[str] | None, form: Form | None = None) -> Output:
    results, carried, shaping = _of_cells(table, keep or (), form or Form(), limits=True)
    job = RowJob(_unchanged, (table.shape[1],), table.cells.dtype, extra_columns=0, n_bytes=0)

    def batches(span: Span) -> Iterator[Batch]:
        blocks = _counted(table, stream_rows(table.cells, job, span.rows), span)
        return shaping(_with_all_digits(table, blocks, span), span.rows.start)

    integers = partial(_integers, table, [], np.ones(table.shape[1], bool))
    output = Output(table, results, carried, batches, integers, workers=_Cluster.for_table(table))
    return with_limits(with_levels(output, complete=False))


@dataclass(frozen=True)
class _Cluster:
    n_rows: int

    @classmethod
    def for_table(cls, table: Table) -> "_Cluster | None":
        """None for a source that this machine had to read from end to end."""
        is_held = isinstance(table.cells, np.ndarray) or getattr(table.cells, "temporary", False)
        return None if is_held else cls(table.shape[0])

    def count(self, check: Callable[[], bool]) -> int:
        return threads_that(check)

    def map(self, function: Callable[[range], Found], runs: list[range]) -> Iterator[Found]:
        return map_tasks(function, runs, lambda rows: f"Writing: {rows.start:,} of {self.n_rows:,} rows")


def _tallied(domain: Domain, categorical: list[int], blocks: Iterator[Cells], span: Span) -> Iterator[Cells]:
    """The cells that are "filled", those "outside" the observed range, and those of them that are "past a limit"."""
    for block in blocks:
        rows, columns = np.nonzero(np.isnan(block[:, 0]))
        values, (low, high) = block[rows, 1, columns], np.array([domain.lowest, domain.highest], block.dtype)
        beyond = np.stack([values < low[columns], values > high[columns]]) & ~np.isin(columns, categorical)
        past = domain.censored[:, columns]
        found = {"filled": ~np.isnan(values), "outside": beyond & ~past, "past a limit": beyond & past}
        span.tally.counts.update({name: int(np.count_nonzero(cells)) for name, cells in found.items()})
        yield block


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


def _flags(results: list[Result], carried: list[str]) -> dict[str, Result]:
    """By the names of the results whose filled cells they tell."""
    taken = [*carried, *(name for result in results for name in (result.name, *result.columns))]

    def flag_of(name: str) -> str:
        while (name := f"{name}_filled") in taken:
            pass
        taken.append(name)
        return name

    flags = {}
    for result in results:
        name = flag_of(result.name)
        columns = [name] if list(result.columns) == [result.name] else list(map(flag_of, result.columns))
        flags[result.name] = replace(result, name=name, columns=columns, attributes={}, is_flag=True)
    return flags


def _of_cells(
    table: Table, keep: Sequence[str], form: Form, limits: bool = False
) -> tuple[list[Result], list[str], Shaping]:
    """The results, the carried columns, and how blocks become batches.

    Columns are always apart if they differ in type: if some are categorical, or are to be written with their `limits`.
    """
    apart, names, layout = bool(table.levels or (limits and table.sides)), list(map(str, table.labels)), table.layout
    carried = carried_columns(table, [name for name in keep if name not in names])
    if isinstance(layout, GridLayout):
        choice = layout.choice
        named = bool(choice.first.name) and isinstance(choice.feature_dim, str)
        if named if choice.alone else apart or any(form) or choice.feature_dim is not None:
            results, shaping = as_variables(layout, names, form.like_input)
            return results, carried, shaping
    if apart:
        results = [Result(name, None, [name]) for name in names]
        return results, carried, lambda blocks, _: (dict(zip(names, block.T, strict=True)) for block in blocks)
    result = Result("data", "column", names, _coordinate("column", np.array(names, object)) if table.columns else None)
    return [result], carried, lambda blocks, _: ({result.name: block} for block in blocks)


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


def _with_all_digits(table: Table, blocks: Iterator[Cells], span: Span) -> Iterator[Cells]:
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
            span.tally.doubts.add(
                f"Column {listed(table.labels[j] for j in rounded)} has whole numbers of over 15 digits, which are "
                "rounded. To keep them as they are, name it in --exclude and --keep."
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


def _counted(table: Table, blocks: Iterator[Cells], span: Span) -> Iterator[Cells]:
    done = span.rows.start
    for block in blocks:
        yield block
        done += len(block)
        current_progress().stage(f"Writing: {done:,} of {table.shape[0]:,} rows")


def _unchanged(block: RowBlock) -> Cells:
    return block.cells
