"""The columns of an output that are not numbers: levels in place of their positions, and limits as text."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from distmmcem.common.arrays import Floats
from distmmcem.io.formats.cf.reader import HOLDS_LIMITS
from distmmcem.io.table.values import Values, is_text, values_of
from distmmcem.io.write.results import Batch, Batches, Output, Result, Span

_Dress = Callable[[pa.Array, Floats], pa.Array]
"""From some rows of a column that lies beside the table, and of the table's own."""


def with_levels(output: Output, complete: bool) -> Output:
    """`complete` says that every hole has been filled."""
    if not output.table.levels or (categories := output.table.layout.categories) is None:
        return output
    dress = {each.label: each.coding.filled for each in categories.columns.values()}
    results = [replace(each, complete=complete) for each in output.results]
    return replace(_dressed(output, categories.values, dress), results=results)


def with_limits(output: Output) -> Output:
    if (sides := output.table.sides) is None:
        return output
    dress = {str(output.table.labels[j]): _as_limits for j in sides.columns}
    results = [
        replace(each, attributes=each.attributes | HOLDS_LIMITS) if dress.keys() & {*each.columns} else each
        for each in output.results
    ]
    return replace(_dressed(output, values_of(sides.values), dress), results=results)


def _dressed(output: Output, beside: Values, dress: Mapping[str, _Dress]) -> Output:
    """`dress` has an entry for each column of `beside`, in order. The table may have lost some of those."""
    results = [each for each in output.results if not each.is_flag and dress.keys() & {*each.columns}]

    def dressed(batches: Batches, span: Span) -> Iterator[Batch]:
        take = beside.taker(span.rows.start)
        for batch in batches(span):
            stored = dict(zip(dress, take(len(batch[results[0].name])), strict=True))
            for result in results:
                columns = zip(result.columns, np.atleast_2d(batch[result.name].T), strict=True)
                arrays = [
                    dress[name](stored[name], column) if name in dress else pa.array(column, from_pandas=True)
                    for name, column in columns
                ]
                batch = batch | {result.name: _together(result, arrays)}
            yield batch

    first, *copies = (partial(dressed, each) for each in (output.batches, *output.copies))
    return replace(output, batches=first, copies=copies)


def _together(result: Result, arrays: list[pa.Array]) -> "np.ndarray | pd.arrays.ArrowExtensionArray":
    """The columns of one variable share a type."""
    if result.dim is None:
        return pd.arrays.ArrowExtensionArray(arrays[0])
    if any(is_text(each.type) for each in arrays):
        return np.stack([each.cast(pa.string()).fill_null("").to_numpy(False) for each in arrays], axis=1)
    return np.stack([each.cast(pa.float64()).to_numpy(False) for each in arrays], axis=1)


def _as_limits(sides: pa.Array, values: Floats) -> pa.Array:
    signs = pa.array(["<", "", ">"]).take(sides.to_numpy().astype(np.intp) + 1)
    return pc.binary_join_element_wise(signs, pa.array(values, from_pandas=True).cast(pa.string()), "")
