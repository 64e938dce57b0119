"""A table that is already open, with the columns and levels that are now asked for."""

from collections.abc import Callable
from dataclasses import replace

from distmmcem.common.arrays import Levels, Source
from distmmcem.io.options import ReadOptions
from distmmcem.io.table.table import Table

_Read = Callable[[Source, ReadOptions], Table]


def reopened(table: Table, options: ReadOptions, read: _Read) -> Table:
    """It is read again from its source only if it must be."""
    if options.for_model:
        return _for_model(table, options, read)
    options.refuse("a table", "columns", "variable", "feature_dim", "mask", "storage_options")
    options.refuse_text_options("a table")
    for name in ("missing_values", "exclude"):
        if getattr(options, name):
            raise ValueError(f"{name}= does not apply to a table. Give it when the table is first opened.")
    named = options.categories(table.labels, list(range(table.shape[1])))
    levels = {**table.levels, **{j: given or table.levels.get(j, ()) for j, given in named.items()}}
    auto = options.categorical == "auto" and table.origin is not None and table.origin[1].categorical != "auto"
    return _with_levels(table, levels, auto, read) if auto or levels != table.levels else table


def _for_model(table: Table, options: ReadOptions, read: _Read) -> Table:
    if options.columns is None or table.columns is None or tuple(options.columns) == table.columns:
        levels = options.levels_among(table.columns, table.shape[1])
        return table if levels == table.levels else _with_levels(table, levels, False, read)
    # A column with one level in these rows is still the model's.
    renamed = {str(name): name for name in table.renamed}
    options.choose([renamed.get(name, name) for name in (*table.columns, *table.left_out)])
    source, earlier = _origin(table)
    earlier = replace(earlier, columns=options.columns, exclude=(), categorical=(), censored=(), ordered=None)
    numeric = [name for name in options.columns if str(name) not in options.levels]
    return read(source, replace(earlier, levels=options.levels, censored=numeric))


def _with_levels(table: Table, levels: dict[int, Levels], auto: bool, read: _Read) -> Table:
    """The same columns, unless `auto` leaves some out. Levels that are empty are to be found."""
    source, earlier = _origin(table)
    labels = earlier.model_labels(table.columns, table.shape[1])
    options = replace(earlier, categorical="auto" if auto else (), levels={labels[j]: levels[j] for j in levels})
    if earlier.lenient and table.columns:
        options = replace(options, columns=table.columns, exclude=())
    else:
        options = replace(options, exclude=(*earlier.exclude, *table.left_out))
    again = read(source, replace(options, for_model=earlier.for_model and not auto))
    if table.columns:
        again = again.without(*(label for label in map(str, again.labels) if label not in table.columns))
    return replace(again, left_out={**table.left_out, **again.left_out})


def _origin(table: Table) -> tuple[Source, ReadOptions]:
    if table.origin is None:
        raise ValueError("This table has other columns or levels than are needed. Pass the data that it came from.")
    return table.origin
