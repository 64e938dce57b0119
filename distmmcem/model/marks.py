"""What is known of some rows beside the values that the Gaussians see."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from distmmcem.common.arrays import Flags, Floats, Integers

NO_LEVEL = 255
Codes = NDArray[np.uint8]
Signs = NDArray[np.int8]


@dataclass(frozen=True, eq=False)
class Marks:
    """A part is None if the table has no such columns."""

    codes: Codes | None = None  # (n, c): each categorical cell's place among its column's levels, or NO_LEVEL
    sides: Signs | None = None  # (n, d): -1 where the truth lies below the value, which is a limit; 1 above; else 0
    log_slopes: Floats | None = None  # (n,): the log Jacobian of the columns' scales, over the exact cells

    def __getitem__(self, rows: slice | Integers | Flags) -> "Marks":
        codes, sides, slopes = self.codes, self.sides, self.log_slopes
        return Marks(
            None if codes is None else codes[rows],
            None if sides is None else sides[rows],
            None if slopes is None else slopes[rows],
        )

    @classmethod
    def joined(cls, pieces: Sequence["Marks"]) -> "Marks":
        """Of pieces of one table."""
        parts = zip(*(vars(piece).values() for piece in pieces), strict=True)
        return cls(*(None if each[0] is None else np.concatenate(each) for each in parts))

    def only_columns(self, numeric: Integers) -> "Marks":
        """Without the Jacobian."""
        return Marks(self.codes, None if self.sides is None else self.sides[:, numeric])

    @property
    def censored_share(self) -> float:
        """Of the rows."""
        return 0.0 if self.sides is None else float(self.sides.any(axis=1).mean())

    @property
    def has_level(self) -> Flags | bool:
        """(n,): whether a categorical cell is observed."""
        return self.codes is not None and np.asarray((self.codes != NO_LEVEL).any(axis=1))

    @property
    def censored(self) -> Flags | bool:
        """(n, d)"""
        return self.sides is not None and self.sides != 0


NO_MARKS = Marks()
