"""The account that every stage of a fit draws on.

Work is counted in about multiply-adds, and never in seconds, so that one seed gives one fit on any machine.
"""

import math
import threading
from collections.abc import Sequence

import numpy as np

from distmmcem.common.arrays import Floats
from distmmcem.common.progress import current_progress
from distmmcem.fitting.settings import Settings

_SEARCH_ITERATIONS = 100  # on all rows, for each model. EM on all rows may take twice as many
_LEAST_WORK = 8e9  # for a search, which takes one core under a second
LEADERS = 4
"""The models of a grid that get the search of a single fit, and so its least work."""
_SCALES = {"quick": 0.25, "normal": 1.0, "thorough": 20.0}


class Budget:
    """A stage takes a `share`, and what it spends of that counts here too.

    What is `left` of a share depends on its own spending alone, so stages on threads cannot affect each other.
    """

    def __init__(self, limit: float = math.inf, parent: "Budget | None" = None) -> None:
        self.limit, self.spent, self._parent = limit, 0, parent
        self._lock = threading.Lock()

    @classmethod
    def for_search(cls, models: Sequence[Settings], holes: Floats, n_rows: int) -> "Budget":
        """`holes` are as in `hole_counts`."""
        iterations = _SEARCH_ITERATIONS * sum(iteration_work(settings, holes, n_rows) for settings in models)
        return cls(max(scale_of(models[0]) * iterations, least_work(models[0]) * min(len(models), LEADERS)))

    @classmethod
    def for_fit(cls, models: Sequence[Settings], holes: Floats, n_rows: int) -> tuple["Budget", "Budget"]:
        """The search's, and that of the whole fit, of which it is a third."""
        limit = cls.for_search(models, holes, n_rows).limit
        whole = cls(3 * limit)
        return cls(limit, whole), whole

    @property
    def left(self) -> float:
        return max(self.limit - self.spent, 0.0)

    def share(self, fraction: float = 1.0) -> "Budget":
        """Of what is left."""
        return Budget(fraction * self.left, self)

    def unlimited(self) -> "Budget":
        """For work that the user has asked for by name, or without which there is no fit."""
        return Budget(math.inf, self)

    def spend(self, work: int) -> None:
        with self._lock:
            self.spent += work
        if self._parent is not None:
            self._parent.spend(work)

    def tell(self, stage: str) -> None:
        if self._parent is not None:
            self._parent.tell(stage)
        elif self.limit < math.inf:
            current_progress().stage(f"{stage} ({min(self.spent / self.limit, 1):.0%} of the budget spent)")


def scale_of(settings: Settings) -> float:
    return _SCALES[settings.effort]


def least_work(settings: Settings) -> float:
    return scale_of(settings) * _LEAST_WORK


def is_cheap(models: Sequence[Settings], holes: Floats, n_rows: int) -> bool:
    """Whether all these models can be fitted to all rows for the least work."""
    return _SEARCH_ITERATIONS * sum(iteration_work(each, holes, n_rows) for each in models) <= least_work(models[0])


def hole_counts(cells: Floats) -> Floats:
    """(d + 1,): the share of the rows that lack 0, 1, ... d cells."""
    return np.bincount(np.isnan(cells).sum(axis=1), minlength=cells.shape[1] + 1) / max(len(cells), 1)


def iteration_work(settings: Settings, holes: Floats, n_rows: int, n_draws: float = 0) -> int:
    """A whole number, so that the order of spending makes no difference."""
    per_row, fixed = settings.component.cost(holes, n_draws)
    return round(n_rows * per_row + fixed)
