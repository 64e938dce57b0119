"""When EM stops. Aitken's rule says whether an iteration improved enough; the paper's counts those that did not."""

import math
from typing import NamedTuple

from distmmcem.model.criteria import Score

_ROUND_OFF = 1e-13  # of a log-likelihood, relative


class Patience(NamedTuple):
    """The rule of Serafini, Murphy and Scrucca: after a warm-up of T iterations, stop at K failures in a row."""

    n_warmup: int  # T
    patience: int  # K
    failures: int = 0

    def after(self, iteration: int, improved: bool) -> "Patience":
        """Iterations count from 1."""
        return self._replace(failures=0 if improved or iteration <= self.n_warmup else self.failures + 1)

    def exhausted(self) -> "Patience":
        return self._replace(failures=self.patience)

    def warm_up_is_over(self, iteration: int) -> bool:
        """Whether the next iteration must leave from the best parameters so far, and not from the latest."""
        return iteration >= self.n_warmup

    @property
    def met(self) -> bool:
        return self.failures >= self.patience


class Aitken(NamedTuple):
    """EM converges linearly, and often slowly, so one small gain says little. This estimates all that are to come."""

    tol: float  # per row
    last_gain: float | None = None  # None if the step before was no plain EM step

    def remaining(self, gain: float) -> float:
        """This gain and all later ones, if they fall by the same factor each time."""
        if self.last_gain is None or gain >= self.last_gain:
            return math.inf
        return gain / (1 - gain / self.last_gain)

    def is_improvement(self, gain: float, score: Score, least_factor: float = 0.0) -> bool:
        """Whether at least `tol` is left to gain. That is known to be `least_factor` times this gain or more."""
        return gain > round_off(score) and max(self.remaining(gain), gain * least_factor) >= self.tol * score.n_rows

    def after(self, gain: float | None) -> "Aitken":
        return Aitken(self.tol, gain)


def round_off(score: Score) -> float:
    """The change in the objective that the order of a sum can make."""
    return _ROUND_OFF * (score.n_rows + abs(score.objective))
