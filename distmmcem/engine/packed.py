"""A block that is ready for E-steps, in memory or on a local disk."""

from dataclasses import dataclass

import numpy as np

from distmmcem.common.arrays import Floats
from distmmcem.engine.batches import Block
from distmmcem.engine.spool import Spooled
from distmmcem.kernels.packing import pack
from distmmcem.kernels.scan import column_totals
from distmmcem.kernels.tiles import Tiles


@dataclass(frozen=True, eq=False)
class Packed:
    tiles: Tiles
    totals: Floats

    @classmethod
    def of(cls, origin: Floats | None, block: Block, loose: bool = False) -> "Packed":
        tiles = pack(*block, loose=loose)
        totals = column_totals(tiles)
        if origin is not None and origin.any():
            np.subtract(tiles.values, origin[:, None], out=tiles.values)
        return cls(tiles, totals)

    def loaded(self) -> "Packed":
        return self

    def __sizeof__(self) -> int:
        """What Dask counts against a worker's memory."""
        return sum(array.nbytes for array in self.tiles)


class OnDisk:
    def __init__(self, owner: str, packed: Packed) -> None:
        self._arrays, self._totals = Spooled(packed.tiles, owner), packed.totals

    def loaded(self) -> Packed:
        return Packed(Tiles(*self._arrays.load()), self._totals)

    def __reduce__(self) -> tuple[object, ...]:
        """When Dask moves it to another worker, it is an ordinary block there, which Dask may spill."""
        packed = self.loaded()
        return Packed, (packed.tiles, packed.totals)
