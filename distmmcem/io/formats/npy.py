"""NumPy's .npy files."""

import os
from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from distmmcem.common.arrays import Cells
from distmmcem.io.columns.decoding import Decoding, is_verbatim, require_numbers
from distmmcem.io.formats.arrays import read_array, table_of_array
from distmmcem.io.formats.pandas import read_frame
from distmmcem.io.options import ReadOptions
from distmmcem.io.places.place import Place
from distmmcem.io.places.scratch import out_of_reach
from distmmcem.io.table.rows import RowSource, some_columns
from distmmcem.io.table.table import Table


@dataclass(frozen=True, eq=False)
class _Rows:
    """Mapped anew for each read, so that neither the graph nor a worker's memory holds the file."""

    path: str
    shape: tuple[int, int]
    stored: np.dtype
    offset: int
    order: Literal["C", "F"]
    decoding: Decoding
    ndim = 2

    @property
    def dtype(self) -> np.dtype:
        return self.decoding.dtype(self.stored)

    def __getitem__(self, key: tuple[slice, slice]) -> Cells:
        if not os.path.exists(self.path):
            raise out_of_reach(self.path)
        stored = np.memmap(self.path, self.stored, "r", self.offset, self.shape, self.order)
        return self.decoding(np.array(stored[key[0]]))[:, key[1]]


def read(place: Place, options: ReadOptions) -> Table:
    options.refuse_text_options(".npy")
    path = place.on_disk().path
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except ValueError as error:
        raise ValueError(
            f"{place.name} cannot be read as numbers ({error}). Save it again, as an array of floats."
        ) from None
    if array.dtype.names:
        return read_frame(pd.DataFrame(array), options)
    if array.ndim == 1:
        array = array[:, None]
    if array.ndim != 2 or options.mask is not None or array.size == 0 or is_verbatim(array.dtype):
        return read_array(array, options)
    options.refuse("an array", "variable", "feature_dim")
    require_numbers(array.dtype, place.name)
    order: Literal["C", "F"] = "C" if array.flags.c_contiguous else "F"
    codes = options.codes_by_column(range(array.shape[1]), range(array.shape[1]))
    rows = _Rows(path, array.shape, array.dtype, array.offset, order, Decoding().with_codes(codes))

    def some(positions: list[int], _: Decoding) -> RowSource:
        return some_columns(rows, positions)

    return table_of_array(array, some, options)
