"""Weighted rows on the driver that stand for the table, and exact EM on them."""

import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from enum import IntEnum
from itertools import islice
from queue import Empty, SimpleQueue
from typing import TypeVar

import numpy as np

from distmmcem.common.arrays import Floats, Integers
from distmmcem.components.base import Statistics, Step
from distmmcem.engine.cluster import count_threads
from distmmcem.engine.sample import LABELLED_ROWS, Sample
from distmmcem.fitting.loop import iterate, score_of
from distmmcem.fitting.run import Run
from distmmcem.fitting.settings import Settings
from distmmcem.kernels.packing import pack
from distmmcem.kernels.posteriors import RowOutputs
from distmmcem.kernels.tiles import Tiles
from distmmcem.model.criteria import Score
from distmmcem.model.floor import Floor
from distmmcem.model.marks import NO_MARKS, Marks
from distmmcem.model.parameters import Parameters
from distmmcem.model.shapes import is_spurious
from distmmcem.search.budget import Budget, hole_counts, iteration_work

Item = TypeVar("Item")
Result = TypeVar("Result")

_LEAST_CELLS_FOR_THREADS = 8_000  # below that, the time goes to Python and threads only get in each other's way
_IN_POOL = threading.local()


class Flaw(IntEnum):
    """Why a maximum is no answer, however high its likelihood. From the best to the worst."""

    NONE = 0
    SPURIOUS = 1  # a handful of rows happen to lie almost in a plane
    TIED = 2  # a component is narrower than rounding allows
    DEGENERATE = 3


class Subsample:
    def __init__(
        self,
        cells: Floats,
        weights: Floats,
        floor: Floor,
        labels: Integers | None = None,
        whole: bool = False,
        marks: Marks = NO_MARKS,
    ) -> None:
        """`whole` says that these are all the rows of the table."""
        self.cells, self.weights, self.floor, self.whole = cells, weights, floor, whole
        self.labels = np.full(len(cells), -1) if labels is None else labels
        self.marks = marks
        self._tiles: Tiles | None = None
        self._idle, self._work = SimpleQueue[Callable[[Step], Statistics]](), dict[tuple[str, int], int]()
        self.is_tied: Callable[[Run], bool] = lambda run: False
        """Once it is settled that the fit is a plain one, this keeps a run on ties from winning."""
        # For a sample, Kish's effective size. The weights of a whole table are frequencies.
        self.size = float(max(weights.sum(), len(weights)) if whole else weights.sum() ** 2 / (weights @ weights))
        self.scarce_labels = None if whole else self._scarce_labels()

    @classmethod
    def of(cls, sample: Sample, floor: Floor, whole: bool = False) -> "Subsample":
        return cls(sample.cells, sample.weigh(sample), floor, sample.labels, whole, sample.marks)

    @property
    def unit(self) -> float:
        """What one of these rows stands for. Log-likelihoods are the table's, and their noise is in this unit."""
        return 1.0 if self.whole else float(self.weights.sum()) / self.size

    def run_from(self, start: Parameters, settings: Settings) -> Run:
        """For the family of `settings`. On a sample, gains far below the noise are not worth having."""
        tol = 1e-6 if self.whole and len(self.cells) <= 5_000 else 0.2 / max(len(self.cells), 2_000)
        screening = replace(
            settings, family=settings.family.for_search(), method="exact", patience=1, tol=tol, max_iter=300
        )
        return Run.starting_at(start, screening, thorough=False)

    def advance(self, run: Run, n_passes: int, budget: Budget | None = None) -> Run:
        """Stops early at a collapse, from which EM hardly ever returns."""
        made = 0
        if run.best is None or not run.best.degenerate:
            for (run,) in islice(iterate([run], self._evaluate, self.floor, seed=0), n_passes):  # noqa: B020
                made += 1
                if run.best is not None and run.best.degenerate and len(run.history) > 1:
                    break
        if budget is not None:
            budget.spend(made * self.work(run.settings))
        return run

    def work(self, settings: Settings) -> int:
        """Of one pass."""
        if (model := (settings.covariance_type, settings.n_components)) not in self._work:
            self._work[model] = iteration_work(
                replace(settings, family=settings.family.for_search()), hole_counts(self.cells), len(self.cells)
            )
        return self._work[model]

    def score(self, run: Run) -> Score:
        """Of a run's result on these rows, wherever it was fitted."""
        return score_of(run.result.parameters, run.settings, self._evaluate)

    def describe(self, run: Run, fill: bool = False) -> RowOutputs:
        component = run.settings.component
        return component.describe(run.result.parameters, self.cells, fill=fill, labels=self.labels, marks=self.marks)

    def flaw(self, run: Run) -> Flaw:
        if run.result.degenerate:
            return Flaw.DEGENERATE
        if self.is_tied(run):
            return Flaw.TIED
        return Flaw.SPURIOUS if is_spurious(run.result.parameters, self.size) else Flaw.NONE

    def map(self, function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """Independent pieces of work, on threads where that helps and they are not busy already."""
        items = list(items)
        if len(items) < 2 or self.cells.size < _LEAST_CELLS_FOR_THREADS or vars(_IN_POOL):
            return list(map(function, items))
        pool = ThreadPoolExecutor(count_threads(None), initializer=setattr, initargs=(_IN_POOL, "is_inside", True))
        try:
            return list(pool.map(function, items))
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def _scarce_labels(self) -> "Subsample | None":
        """The rows of classes with few labels, with the weight that they lack to count as other sampled rows do.

        Those stand for many rows each, and so does their luck, which would outvote labels that stand for themselves.
        """
        known = np.flatnonzero(self.labels >= 0)
        classes, weights = self.labels[known], self.weights[known]
        due = np.minimum(np.bincount(classes), LABELLED_ROWS) * self.weights.sum() / self.size
        lacking = weights * (due[classes] / np.bincount(classes, weights)[classes] - 1)
        if not (short := lacking > 0).any():
            return None
        rows = known[short]
        return Subsample(self.cells[rows], lacking[short], self.floor, classes[short], True, self.marks[rows])

    def _evaluate(self, steps: Sequence[Step]) -> list[Statistics]:
        """A runner serves one thread at a time, and what it has kept outlives that."""
        try:
            runner = self._idle.get_nowait()
        except Empty:
            labels = self.labels if self.labels.max(initial=-1) >= 0 else None
            self._tiles = self._tiles or pack(self.cells, self.weights, 0, labels, self.marks, loose=steps[0].loose)
            runner = steps[0].runner(self._tiles)
        found = list(map(runner, steps))
        self._idle.put(runner)
        return found
