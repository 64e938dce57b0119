"""Rows on the driver, on which candidate starts compete by exact EM."""

import math
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from itertools import islice
from typing import NamedTuple, TypeVar

import numpy as np

from distmmcem.arrays import Floats
from distmmcem.engine.cluster import count_threads
from distmmcem.engine.sample import LABELLED_ROWS, Sample
from distmmcem.fitting.loop import Run, iterate, score_of
from distmmcem.fitting.settings import Settings
from distmmcem.kernels.estep import EStep, Workbench
from distmmcem.kernels.packing import pack
from distmmcem.model.criteria import Score
from distmmcem.model.dense import all_exceed
from distmmcem.model.mstep import Floor
from distmmcem.model.values import Parameters, Statistics

Item = TypeVar("Item")
Result = TypeVar("Result")

SOUND, SPIKE, DEGENERATE = range(3)

_THIN = 1e-4  # of the average variance, in some direction
_LONGEST_HEAT = 32
_LOOKAHEAD = 5  # a candidate is ranked by where this many more gains like its last would take it
_LEAST_CELLS_FOR_THREADS = 8_000  # below that, the time goes to Python and threads only get in each other's way


class Pace(NamedTuple):
    first_heat: int  # passes before the first candidates are dropped
    most_passes: float  # after which the leader is good enough


PATIENT = Pace(8, math.inf)


class Arena:
    def __init__(self, rows: Sample, weights: Floats, floor: Floor, whole: bool) -> None:
        """`whole` says that these are all the rows of the table."""
        self.cells, self.labels, self.weights, self.floor, self.whole = rows.cells, rows.labels, weights, floor, whole
        self._tiles = pack(self.cells, weights, labels=self.labels if self.labels.max(initial=-1) >= 0 else None)
        self._local = threading.local()
        # For a sample, Kish's effective size. The weights of a whole table are frequencies.
        self.size = float(max(weights.sum(), len(weights)) if whole else weights.sum() ** 2 / (weights @ weights))
        self._scarce = None if whole else self._scarce_labels(rows)

    def enter(self, start: Parameters, settings: Settings) -> Run:
        """A candidate for the model of `settings`. On a sample, gains far below the noise are not worth having."""
        tol = 1e-6 if self.whole and len(self.cells) <= 5_000 else 0.2 / max(len(self.cells), 2_000)
        screening = replace(settings, method="exact", patience=1, tol=tol, max_iter=300)
        return Run.starting_at(start, screening, thorough=False)

    def race(self, runs: Sequence[Run], pace: Pace) -> list[Run]:
        """Rank candidates by successive halving. The winner is sound if any is, and finished if time allows.

        Dropped candidates come back if those ahead of them collapse.
        """
        runs, field, heat = list(runs), len(runs), pace.first_heat
        while True:
            for index, run in enumerate(runs[:field]):
                runs[index] = self.advance(run, heat)
            runs = self.ranked(runs)
            leader = runs[0]
            done = leader.finished or len(leader.history) >= pace.most_passes or leader.result.degenerate
            if field == 1 and done:
                return runs
            field, heat = math.ceil(field / 2), min(2 * heat, _LONGEST_HEAT)

    def advance(self, run: Run, n_passes: int) -> Run:
        """Stops early at a collapse, from which EM hardly ever returns."""
        if run.best is None or not run.best.degenerate:
            for (run,) in islice(iterate([run], self._evaluate, self.floor, seed=0), n_passes):  # noqa: B020
                if run.best is not None and run.best.degenerate and len(run.history) > 1:
                    break
        return run

    def score(self, run: Run) -> Score:
        """Of a run's result on these rows, wherever it was fitted."""
        return score_of(run.result.parameters, run.settings, self._evaluate)

    def ranked(self, runs: Sequence[Run]) -> list[Run]:
        """Sound ones first, then by likelihood. Within round-off, and a little more, the order is kept."""

        def promise(run: Run) -> float:
            ahead = _LOOKAHEAD * (0 if run.finished else run.gain or 0)
            labelled = 0 if self._scarce is None else self._scarce.score(run).log_likelihood
            return (run.score.objective + ahead + labelled) / run.score.n_rows

        if len(runs) == 1:
            return list(runs)
        first = promise(runs[0])
        return sorted(runs, key=lambda run: (self.flaw(run), round(first - promise(run), 6)))

    def flaw(self, run: Run) -> int:
        """A spike is a maximum at which a handful of rows happen to lie almost in a plane."""
        if run.result.degenerate:
            return DEGENERATE
        parameters = run.result.parameters
        few = parameters.weights * self.size < 2 * (parameters.means.shape[1] + 1)
        if not few.any():
            return SOUND
        small = parameters.covariances[few]
        return SOUND if all_exceed(small - _THIN * parameters.average_covariance, np.zeros(small.shape[:2])) else SPIKE

    def each(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """Independent pieces of work, on threads where that helps."""
        if self.cells.size < _LEAST_CELLS_FOR_THREADS:
            return list(map(function, items))
        pool = ThreadPoolExecutor(count_threads(None))
        try:
            return list(pool.map(function, items))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def _scarce_labels(self, rows: Sample) -> "Arena | None":
        """The rows of classes with few labels, with the weight that they lack to count as other sampled rows do.

        Those stand for many rows each, and so does their luck, which would outvote labels that stand for themselves.
        """
        known = np.flatnonzero(self.labels >= 0)
        classes, weights = self.labels[known], self.weights[known]
        due = np.minimum(np.bincount(classes), LABELLED_ROWS) * self.weights.sum() / self.size
        lacking = weights * (due[classes] / np.bincount(classes, weights)[classes] - 1)
        if not (short := lacking > 0).any():
            return None
        return Arena(rows.only(known[short]), lacking[short], self.floor, whole=True)

    def _evaluate(self, steps: Sequence[EStep]) -> list[Statistics]:
        if not hasattr(self._local, "workbench"):
            self._local.workbench = Workbench(self._tiles)
        return [self._local.workbench.run(step) for step in steps]
