"""`Bootstrap`: what the replicates of a fit say about its uncertainty."""

import math
import numbers
from collections.abc import Mapping

from distmmcem.analysis.bootstrap import highest_level, percentile_intervals, standard_errors
from distmmcem.common.arrays import Floats
from distmmcem.errors import warn


class Bootstrap:
    """The result of `GaussianMixture.bootstrap`.

    Its dictionaries have the keys "weights", "means" and "covariances", and "missing_rates" and "noise_weight" if
    the model has those.
    """

    def __init__(self, replicates: Mapping[str, Floats]) -> None:
        self._replicates = dict(replicates)

    @property
    def replicates(self) -> dict[str, Floats]:
        """Arrays whose first dimension is the replicate."""
        return {name: values.copy() for name, values in self._replicates.items()}

    @property
    def standard_errors(self) -> dict[str, Floats]:
        """Each has the shape of its parameter."""
        return standard_errors(self._replicates)

    def intervals(self, level: float = 0.95) -> dict[str, Floats]:
        """Percentile intervals. Each array has a first dimension of length 2: the lower ends and the upper ones.

        They take 39 replicates at 0.95 and 199 at 0.99. With fewer, a warning says what they do cover.
        """
        if not (isinstance(level, numbers.Real) and 0 < level < 1):
            raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
        if level > highest_level(len(self)) + 1e-9:
            warn(
                f"Intervals at {level:g} need at least {math.ceil(2 / (1 - level) - 1 - 1e-9):,} replicates. These "
                f"span all {len(self):,}, and cover only about {highest_level(len(self)):.1%}. Raise n_replicates."
            )
        return percentile_intervals(self._replicates, level)

    def __len__(self) -> int:
        return len(self._replicates["weights"])

    def __repr__(self) -> str:
        return f"<Bootstrap of {len(self)} replicates: see .standard_errors, .intervals() and .replicates>"

    def __reduce__(self) -> tuple[type["Bootstrap"], tuple[dict[str, Floats]]]:
        return Bootstrap, (self._replicates,)
