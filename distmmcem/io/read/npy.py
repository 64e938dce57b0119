"""NumPy's .npy files."""

from typing import Literal

import numpy as np
import pandas as pd

from distmmcem.io.options import ReadOptions
from distmmcem.io.read.arrays import read_array, table_of_array
from distmmcem.io.read.binary import BinaryRows
from distmmcem.io.read.decoding import Decoding, is_verbatim, require_numbers
from distmmcem.io.read.frames import read_frame
from distmmcem.io.table import RowSource, Table, some_columns


def read_npy(path: str, options: ReadOptions) -> Table:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except ValueError as error:
        raise ValueError(f"{path} cannot be read as numbers ({error}). Save it again, as an array of floats.") from None
    if array.dtype.names:
        return read_frame(pd.DataFrame(array), options)
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2 or options.mask is not None or array.size == 0 or is_verbatim(array.dtype):
        return read_array(array, options)
    options.refuse("an array", "variable", "feature_dim")
    require_numbers(array.dtype, path)
    order: Literal["C", "F"] = "C" if array.flags.c_contiguous else "F"
    codes = options.codes_by_column(range(array.shape[1]), range(array.shape[1]))
    rows = BinaryRows(path, array.shape, array.dtype, array.offset, order, Decoding().with_codes(codes))

    def read(positions: list[int], _: Decoding) -> RowSource:
        return some_columns(rows, positions)

    return table_of_array(array, read, options)
