"""A plain array on disk: a .npy file's, or the numbers of a large file that had to be parsed."""

import os
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from distmmcem.common.arrays import Cells
from distmmcem.io.read.decoding import Decoding


@dataclass(frozen=True, eq=False)
class BinaryRows:
    """Mapped anew for each read, so that neither the graph nor a worker's memory holds the file."""

    path: str
    shape: tuple[int, int]
    stored: np.dtype
    offset: int = 0
    order: Literal["C", "F"] = "C"
    decoding: Decoding = field(default_factory=Decoding)
    temporary: bool = False  # this process made the file, and it ends with it
    ndim = 2

    @property
    def dtype(self) -> np.dtype:
        return self.decoding.dtype(self.stored)

    def __getitem__(self, key: tuple[slice, slice]) -> Cells:
        if not os.path.exists(self.path):
            raise out_of_reach(self.path)
        stored = np.memmap(self.path, self.stored, "r", self.offset, self.shape, self.order)
        return self.decoding(np.array(stored[key[0]]))[:, key[1]]


def out_of_reach(path: str) -> FileNotFoundError:
    from distmmcem.common.host import whereabouts  # which loads Dask's cluster code

    return FileNotFoundError(
        f"{path} cannot be opened on {whereabouts()}. For a cluster, put the data where every worker sees it; "
        "`distmmcem convert` writes a Zarr store for that."
    )
