"""A table's columns, put back into the variables that they were read from."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from posixpath import basename

import numpy as np
import pandas as pd

from distmmcem.common.arrays import Cells
from distmmcem.io.formats.cf.choice import Place, column_name
from distmmcem.io.formats.cf.layout import GridLayout
from distmmcem.io.formats.cf.variables import REFERENCES, Variable
from distmmcem.io.table.table import Records
from distmmcem.io.write.results import Batch, Result, free_name

Shaping = Callable[[Iterator[Cells], int], Iterator[Batch]]
"""From blocks of the table's columns, and the first one's first row, to the results."""


def as_variables(layout: GridLayout, names: list[str], like_input: bool) -> tuple[list[Result], Shaping]:
    """Variables side by side share their levels. Where one has no column at a level, it has the input's values."""
    choice, dim = layout.choice, layout.choice.feature_dim
    known = dict(zip(choice.names or map(str, range(len(choice.places))), choice.places, strict=True))
    columns = {known[name]: name for name in names}
    levels = list(dict.fromkeys(place.position for place in columns if place.position is not None))
    levels = levels if choice.alone else sorted(levels)
    results: list[Result] = []
    wanted = []
    for key in dict.fromkeys(place.variable for place in columns):
        variable, places, across, coordinate = choice.contents.data[key], [Place(key, None)], None, None
        if dim in variable.dims:
            places, across = [Place(key, level) for level in levels], layout.dim_name(dim)
            coordinate, labels = _levels(layout, variable, levels), choice.contents.labels(variable, dim)
            for place, level in zip(places, levels, strict=True):
                columns.setdefault(place, column_name(key, labels[level]))
        name = free_name(basename(key), [result.name for result in results])
        attributes = {key: value for key, value in variable.description.items() if key not in REFERENCES}
        dims = tuple(map(layout.dim_name, variable.dims))
        kind = variable.dtype if variable.dtype.kind == "f" else np.dtype(np.float64)
        kind = variable.decoding().dtype(variable.dtype) if variable.dtype.kind in "iu" else kind
        own = [columns[place] for place in places]
        results.append(Result(name, across, own, coordinate, False, attributes, dims, kind if like_input else None))
        wanted.append(list(map(list(columns).index, places)))

    def batches(blocks: Iterator[Cells], first_row: int) -> Iterator[Batch]:
        others = list(columns)[len(names) :]
        records = Records(_records(layout, others, first_row))
        for block in blocks:
            if others:
                block = np.hstack([block, records.take(len(block)).to_numpy(block.dtype)])
            yield {each.name: block[:, own if each.dim else own[0]] for each, own in zip(results, wanted, strict=True)}

    return results, batches


def _levels(layout: GridLayout, variable: Variable, levels: list[int]) -> Variable | None:
    """The coordinate of the feature dimension at those places. Depths stay numbers."""
    dim = layout.choice.feature_dim
    coordinate, whole = layout.choice.contents.coordinate(variable, dim), levels == list(range(variable.sizes[dim]))
    if whole:
        return coordinate and replace(coordinate, dims=(dim,))
    if coordinate is None:
        return Variable(str(dim), (dim,), np.array(levels))
    attributes = {key: value for key, value in coordinate.attrs.items() if key not in REFERENCES}
    return replace(coordinate, dims=(dim,), array=np.asarray(coordinate.array[:])[levels], attrs=attributes)


def _records(layout: GridLayout, places: list[Place], first_row: int) -> Iterator[pd.DataFrame]:
    for slab in layout.slabs(first_row):
        columns = (layout.read(layout.choice.contents.data[name], slab, position) for name, position in places)
        yield pd.DataFrame(np.column_stack([np.where(column.mask, np.nan, column.data) for column in columns]))
