"""`open_table`: any source as a table."""

from collections.abc import Hashable, Iterable, Mapping

from distmmcem.common.arrays import Source
from distmmcem.io.options import TextOptions
from distmmcem.io.source import make_options, read_source
from distmmcem.io.table.table import Table
from distmmcem.report.progress import showing_progress

_Codes = float | str | Iterable[float | str]
_ByColumn = Mapping[str, _Codes] | Mapping[int, _Codes]


def open_table(
    source: Source,
    columns: Iterable[Hashable] | None = None,
    variable: str | None = None,
    feature_dim: str | int | None = None,
    mask: Source | None = None,
    missing_values: _Codes | _ByColumn | Iterable[float | str | _ByColumn] | None = None,
    *,
    exclude: Iterable[Hashable] | None = None,
    categorical: Iterable[Hashable] | None = None,
    storage_options: Mapping[str, object] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: bool | None = None,
    skip_rows: int = 0,
) -> Table:
    """Describe data for fitting or prediction. Lazy and stored data is not loaded, but text is parsed.

    Parameters
    ----------
    source
        A NumPy, masked or Dask array, a pandas, Polars, Dask or xarray object, a Zarr array or group, or the path or
        URL of a Zarr store, a Parquet file or folder, a Delta table, or a CSV, Excel, Stata, SPSS, SAS, NetCDF or
        .npy file. A pattern such as `part-*.csv` joins Parquet files or text files.
    columns
        The columns to use, by name or by position. By default, all.
    variable
        In a Zarr group or xarray Dataset, the variable that holds all the columns. In a workbook, the sheet.
    feature_dim
        The dimension along which the columns lie. By default, the second of two.
    mask
        Booleans of the data's shape, True where a cell is missing, or the name of such a variable.
    missing_values
        Values that stand for "missing", such as -999. NaN always does. A dict gives them by column, as in
        ``{"age": [98, 99]}``, and a list may hold both: ``[-999, {"age": 99}]``.
    exclude
        Columns to leave out, by name or by position.
    categorical
        Columns to read as levels, by name or by position, whatever they hold. "auto" takes the text, boolean and
        categorical columns, and leaves out identifiers, dates and those with one level. Finding the levels of lazy
        data takes a pass over those columns.
    storage_options
        Passed to fsspec to open a URL.
    delimiter, decimal, encoding, header, skip_rows
        For a text file whose layout cannot be told from its contents. An error says which one is needed.

    Examples
    --------
    >>> import distmmcem as dm, pandas as pd
    >>> frame = pd.DataFrame({"id": ["a", "b"], "age": [31, -999], "height": [1.8, 1.7]})
    >>> dm.open_table(frame, columns=["age", "height"], missing_values=-999)
    <Table of 2 rows x 2 columns: 'age', 'height'>
    """
    text = TextOptions(delimiter, decimal, encoding, header, skip_rows)
    options = make_options(
        columns, variable, feature_dim, mask, missing_values, storage_options, text, exclude, categorical
    )
    with showing_progress():
        return read_source(source, options)
