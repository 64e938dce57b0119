"""Arrow's columns, as Parquet files and Polars hold them."""

import numpy as np
import pyarrow as pa

from distmmcem.common.arrays import Cells
from distmmcem.io.columns.decoding import Decoding
from distmmcem.io.columns.kinds import Kind


def kind_of_field(field: pa.Field) -> Kind | None:
    """What a column holds, if not real numbers."""
    kind, types = field.type, pa.types
    extension = (
        getattr(kind, "extension_name", None) or (field.metadata or {}).get(b"ARROW:extension:name", b"").decode()
    )
    if types.is_temporal(kind) or extension == "pandas.period":
        return Kind.DATES
    if types.is_boolean(kind):
        return Kind.TRUTHS
    tests = (types.is_integer, types.is_floating, types.is_decimal, types.is_null)
    if any(test(kind) for test in tests):
        return None
    if types.is_dictionary(kind):
        return Kind.ORDERED if kind.ordered else Kind.CATEGORIES
    return Kind.NESTED if types.is_nested(kind) else Kind.TEXT


def column_cells(column: pa.Array, decoding: Decoding) -> Cells:
    """Codes are compared in the column's own type."""
    if pa.types.is_decimal(column.type):  # by way of its digits, which gives the nearest float
        column = column.cast(pa.string()).cast(pa.float64())
    elif pa.types.is_null(column.type) or pa.types.is_boolean(column.type):
        column = column.cast(pa.int8())
    if column.null_count == 0 or pa.types.is_floating(column.type):
        return decoding(column.to_numpy(zero_copy_only=False))
    return decoding(column.fill_null(0).to_numpy(), np.asarray(column.is_null()))
