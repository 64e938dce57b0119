"""Which rows of a source are new: to a model that has seen some of them, or to an output that has their results."""

from distmmcem.common.arrays import Json
from distmmcem.engine.extent import Extent
from distmmcem.engine.rows import Rows
from distmmcem.errors import DataWarning, warn
from distmmcem.fitting.fit import Fit
from distmmcem.io.table.table import Table
from distmmcem.io.write.results import Earlier, Output


def first_unseen_row(fit: Fit, table: Table) -> int:
    """0 unless the table begins with the one that the model read last."""
    rows, seen = Rows(table, model_encoding=fit.encoding), fit.extent
    if seen is None or not seen.head.is_in(rows):
        return 0
    if seen.n_rows > table.shape[0] or not seen.tail.is_in(rows):
        raise ValueError(
            f"The data begins as the {seen.n_rows:,} rows do that the model has seen, but does not go on as they do. "
            "If old rows were changed or deleted, fit a new model, or say where the new ones begin with --from-row."
        )
    _check_columns(seen, table, "")
    return seen.n_rows


def provenance_of(output: Output, maker: Json) -> Json:
    """`maker` has the `model`'s identity, and any options that the values depend on."""
    columns = [*output.carried, *(name for result in output.results for name in result.columns or [result.name])]
    form = {"columns": columns, "grid": list(output.grid.values())[1:], "copies": len(output.copies)}
    return {"maker": maker, "form": form, "source": Extent.read(Rows(output.table)).as_json()}


def first_row_to_append(name: str, earlier: Earlier, output: Output, force: bool) -> int:
    """With `force`, the earlier rows may be of another model or source. They must have the same form."""
    then, now, table = earlier.provenance, output.provenance, output.table
    again = "Write it anew with --overwrite"
    assert now is not None
    if earlier.n_rows > table.shape[0]:
        raise ValueError(f"{name} has {earlier.n_rows:,} rows, and the data only {table.shape[0]:,}. {again}.")
    if then is not None and then["form"]["grid"] != now["form"]["grid"]:
        raise ValueError(f"{name} has another grid than the data. Only its first dimension can grow. {again}.")
    if then is not None and then["form"] != now["form"]:
        raise ValueError(f"{name} has other columns or copies than this command writes. Repeat its options. {again}.")
    unless = f"{again}, or add to it all the same with --force."
    if then is None and not force:
        raise ValueError(f"{name} does not say which model and data it was made from. {unless}")
    if then is not None and not force:
        seen = Extent.from_json(then["source"])
        if then["maker"] != now["maker"] or now["maker"]["model"] is None:
            raise ValueError(f"{name} was made by another model, or with other options. {unless}")
        if not (seen.head.is_in(Rows(table)) and seen.tail.is_in(Rows(table))):
            raise ValueError(f"{name} was made from other data, or its rows have changed since. {unless}")
        _check_columns(seen, table, f", and write {name} anew with --overwrite")
    return earlier.n_rows


def _check_columns(seen: Extent, table: Table, more_to_do: str) -> None:
    if 0 < seen.n_columns < table.layout.n_columns:
        text = (
            f"The data has grown by columns, from {seen.n_columns:,} to {table.layout.n_columns:,}, as a cube does by "
            f"a date. A model knows only those that it was fitted on. To use them all, fit a new one{more_to_do}."
        )
        if table.shape[0] <= seen.n_rows:
            raise ValueError(text)
        warn(text, DataWarning)
