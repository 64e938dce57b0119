"""The search of a wide table: one of its own finds the groups in the leading directions, and they give the start."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from distmmcem.common.arrays import Integers
from distmmcem.fitting.checks import find_floor
from distmmcem.fitting.run import Run
from distmmcem.fitting.settings import Settings
from distmmcem.model.parameters import Parameters
from distmmcem.model.shapes import widened
from distmmcem.model.terms.categorical import Categorical
from distmmcem.model.terms.labels import Labels
from distmmcem.model.terms.resolution import Blur
from distmmcem.model.terms.robust import RobustRows
from distmmcem.search.budget import Budget, hole_counts
from distmmcem.search.climb import Maxima
from distmmcem.search.directions import Directions
from distmmcem.search.ladder import Ladder
from distmmcem.search.maxima import CANDIDATES, FEW_CANDIDATES, Search
from distmmcem.search.race import Pace, race
from distmmcem.search.samples import Item, Subsample
from distmmcem.search.starts import NO_SEED, Starts

_GLANCE = Pace(3, 2)  # more steps on a sample would fit the covariances to its rows, and lose the groups
_BLUR = 2.0  # times a score's error. With a quarter of that, components go to the bad cells in the weak directions
_ROWS_FOR_A_DIRECTION = 5  # in each component, for it to have a covariance of its own


class Groups(NamedTuple):
    labels: Integers  # of the first pass's sample
    cut_short: bool


class WideSearch(Search):
    """A diagonal model is cheap and agile in all columns, so that is still sought there."""

    def __init__(self, ladder: Ladder, directions: Directions) -> None:
        super().__init__(ladder)
        self._directions, self.top = directions, ladder.wider or ladder.lowest
        self.groups: dict[int, Groups] = {}
        """By the sizes that have had their search. They serve every covariance model."""
        self._first_groups: dict[int, Groups] = {}

    def for_each(self, function: Callable[[Item], Maxima], jobs: list[Item]) -> list[Maxima]:
        """In turn, since they share their groups."""
        return list(map(function, jobs))

    def projects(self, settings: Settings) -> bool:
        return not settings.family.covariance.diagonal and settings.means_init is None and self.has_choice(settings)

    def first_starts(self, models: list[Settings], budget: Budget) -> list[list[Parameters]]:
        if not self.has_choice(models[0]):
            return super().first_starts(models, budget)
        if (size := models[0].n_components) not in self._first_groups and size not in self.groups:
            self._first_groups[size] = self._sought(models[0], NO_SEED, budget, FEW_CANDIDATES)
        groups = self.groups.get(size) or self._first_groups[size]
        return [[self._start(groups, settings)] for settings in models]

    def best(
        self, settings: Settings, seed: int, budget: Budget, known: Run | None = None, most: int = CANDIDATES
    ) -> Maxima:
        if not self.projects(settings):
            return super().best(settings, seed, budget, known, most)
        if (groups := self.groups.get(size := settings.n_components)) is None:
            groups = self._sought(settings, seed, budget, most)
            self.groups |= {size: groups} if most == CANDIDATES else {}
        runs = self.race([known] if known else [], [self._start(groups, settings)], settings, _GLANCE, budget)
        return Maxima(runs, self.rows, groups.cut_short)

    def refined(self, found: Maxima, seed: int, budget: Budget) -> Maxima:
        settings, rows = found.runs[0].settings, self.top
        if not self.projects(settings):
            return super().refined(found, seed, budget)
        if rows is self.rows or settings.n_components not in self.groups:
            return found
        start = self.starts.matched_to_labels(self._start(self.groups[settings.n_components], settings), settings)
        return Maxima(race(rows, [rows.run_from(start, settings)], _GLANCE, budget), rows, found.cut_short)

    def _sought(self, settings: Settings, seed: int, budget: Budget, most: int) -> Groups:
        """With no more than the budget of a fit to a table of the scores."""
        own, inner, scores = self._of_scores(settings), Search(self._inner_ladder), self._directions.first_pass
        most_work = Budget.for_search([own], hole_counts(scores.sample.cells), scores.n_rows).limit
        budget = Budget(min(budget.left, most_work), budget)
        found = inner.best(own, seed, budget.share(0.7 * inner.lowest_share), most=most)
        found = inner.refined(found, seed, budget.share(0.5)) if most == CANDIDATES else found
        rows = self._inner_ladder.wider or inner.rows
        return Groups(rows.describe(found.runs[0]).posteriors.argmax(axis=1), found.cut_short)

    def _of_scores(self, settings: Settings) -> Settings:
        """A score is known only up to the noise, as a rounded value is up to its step.

        Holes shrink the scores, and a blur that did not shrink with them would melt the groups of a sparse table.
        """
        errors, size = self._directions.errors * self._directions.observed_share, settings.n_components
        name = "VVV" if self.top.size >= _ROWS_FOR_A_DIRECTION * size * (len(errors) + 1) else "EEE"
        terms = [term for term in settings.family.terms if isinstance(term, Categorical | Labels | RobustRows)]
        free = replace(settings, weights_init=None, means_init=None, covariances_init=None)
        return free.for_model(name, size, *terms, Blur("auto", np.sqrt(12 * _BLUR * errors)))

    def _start(self, groups: Groups, settings: Settings) -> Parameters:
        """Filled holes lack their noise, and a small group may be flat."""
        return widened(self._filled.from_partition(groups.labels, settings), self._directions.factors.noise)

    @cached_property
    def _inner_ladder(self) -> Ladder:
        found = self._directions.first_pass
        return Ladder(self._of_scores(self.starts.settings), found, find_floor(found))

    @cached_property
    def _filled(self) -> Starts:
        top = self.top
        rows = Subsample(self._directions.filled, top.weights, top.floor, top.labels, top.whole, top.marks)
        return Starts(rows, self.starts.settings, self.starts.ends)
