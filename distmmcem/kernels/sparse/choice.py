"""Which tiles are worked on from the observed side."""

from enum import Enum

import numpy as np

from distmmcem.common.arrays import Flags, Integers
from distmmcem.common.compiled import frozen
from distmmcem.kernels.tiles import MIXED, Counts, Tiles, TileView
from distmmcem.kernels.workspace import Mixture

_LEAST_WORK = 2**15  # the sum of m^3 over tiles that is worth a second kernel


class Task(Enum):
    """Each with the fewest missing cells for which the observed side pays.

    The two sides make different draws. So for the last two, the values are part of what a seed means, and nothing but
    a row's own counts may choose its side.
    """

    EXACT = 11
    IMPUTATIONS = 17
    MONTE_CARLO = 33


def is_sparse(n_missing: Counts | Integers, n_columns: int, task: Task) -> Flags:
    return n_missing >= max(n_columns // 2 + 1, task.value)


def split_tiles(tiles: Tiles, mixture: Mixture, task: Task) -> tuple[TileView, TileView, TileView]:
    """The dense tiles, the sparse ones and the censored ones.

    A diagonal model costs O(d) a row as it is, and only the dense paths have Student's t.
    """
    assert len(mixture.level_starts) - 1 in (0, tiles.codes.shape[1])  # the kernels check no bounds
    censored = tiles.kinds > MIXED
    sparse = is_sparse(tiles.n_missing, mixture.means.shape[1], task) & ~censored
    if (
        mixture.diagonal
        or len(mixture.freedom)
        or (task is Task.EXACT and (tiles.n_missing[sparse] ** 3.0).sum() < _LEAST_WORK)
    ):
        sparse[:] = False
    dense = tiles.view(~(sparse | censored))
    few, limited = (dense._replace(chosen=frozen(np.flatnonzero(each))) for each in (sparse, censored))
    return dense, few, limited
