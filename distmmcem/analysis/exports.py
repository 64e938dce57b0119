"""What the commands `predict`, `impute` and `convert` write."""

from collections.abc import Iterator, Sequence

import numpy as np

from distmmcem.analysis.prediction import Prediction
from distmmcem.common.arrays import Cells
from distmmcem.common.progress import current_progress
from distmmcem.engine.rowwise import RowBlock, RowJob, stream_rows
from distmmcem.errors import listed
from distmmcem.io.options import ReadOptions
from distmmcem.io.read.layouts import GridLayout, TabularLayout
from distmmcem.io.table import Table
from distmmcem.io.write.results import Batch, Output, Result


def predictions(prediction: Prediction, keep: Sequence[str] | None) -> Output:
    table, groups = prediction.table, prediction.group_labels
    groups = groups.astype(np.int32 if groups.dtype.kind in "iu" and np.abs(groups).max() < 2**31 else object)
    numbered = groups.dtype != object
    groups = groups if numbered else groups.astype(str).astype(object)

    def named(block: Cells) -> Batch:
        posteriors, log_density = block[:, 1:], block[:, 0]
        labels = groups[posteriors.argmax(axis=1)]
        return {
            "label": np.where(np.isnan(log_density), np.nan if numbered else "", labels)
            if table.layout.gridded
            else labels,
            "posterior": posteriors,
            "uncertainty": 1 - posteriors.max(axis=1),
            "log_density": log_density,
        }

    names = [*groups[:-1], "noise"] if len(prediction.mixture.box) else groups
    results = [
        Result("label", whole=numbered),
        Result("posterior", "component", [f"posterior_{name}" for name in names], groups),
        Result("uncertainty"),
        Result("log_density"),
    ]
    return Output(table, results, _carried(table, keep or ()), map(named, _counted(table, prediction.stream_all())))


def imputations(prediction: Prediction, keep: Sequence[str] | None) -> Output:
    """By default a flat file keeps all its other columns."""
    table = prediction.table
    return _of_cells(table, prediction.stream_imputed(), _others(table) if keep is None else keep)


def conversion(table: Table, keep: Sequence[str] | None) -> Output:
    job = RowJob(_unchanged, (table.shape[1],), table.cells.dtype, extra_columns=0, n_bytes=0)
    return _of_cells(table, stream_rows(table.cells, job), keep or ())


def _of_cells(table: Table, blocks: Iterator[Cells], keep: Sequence[str]) -> Output:
    names, layout = list(map(str, table.labels)), table.layout
    result = Result("data", "column", names, np.array(names, object) if table.columns else None)
    if isinstance(layout, GridLayout) and layout.variable and layout.feature_dim:
        variable = layout.along_rows(layout.variable, tuple(slice(0) for _ in layout.dims))
        coordinate = result.coordinate
        if table.columns and layout.feature_dim in layout.dataset.variables:  # depths stay numbers
            values = layout.along_rows(layout.feature_dim, tuple(slice(None) for _ in layout.dims))
            stored = layout.dataset[layout.feature_dim].values.tolist()
            coordinate = values[ReadOptions(names).choose(stored)[0]]
        result = Result(layout.variable, layout.feature_dim, names, coordinate, attributes=variable.attrs)
    carried = _carried(table, [name for name in keep if name not in names])
    return Output(table, [result], carried, ({result.name: block} for block in _counted(table, blocks)))


def _others(table: Table) -> list[str]:
    return table.layout.names if isinstance(table.layout, TabularLayout) else []


def _carried(table: Table, keep: Sequence[str]) -> list[str]:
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
