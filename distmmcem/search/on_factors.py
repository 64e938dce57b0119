"""The search for a mixture on factors. Its directions are the model's own, and are held until the runs on all rows."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from distmmcem.fitting.run import Run
from distmmcem.fitting.settings import Settings
from distmmcem.model.parameters import Parameters
from distmmcem.search.budget import Budget, least_work
from distmmcem.search.climb import Maxima, Proposer, climb
from distmmcem.search.maxima import CANDIDATES
from distmmcem.search.race import TRIAL, race
from distmmcem.search.starts import Starts
from distmmcem.search.wide import Groups, WideSearch


class FactorSearch(WideSearch):
    def lent(self, found: Maxima, settings: Settings, budget: Budget) -> None:
        """Its moves would be in the columns."""

    def _sought(self, settings: Settings, seed: int, budget: Budget, most: int) -> Groups:
        """The scores of rows with few cells lie apart, and may get a component. Their own likelihood undoes that."""
        groups, own = super()._sought(settings, seed, budget.share(0.6), most), self._of_scores(settings)
        own, rows = (
            own.for_model(own.covariance_type, own.n_components, self._directions.term, *own.family.terms),
            self.rows,
        )
        budget = Budget(least_work(settings), budget)
        round_of_moves = TRIAL.passes_for_each * own.n_components * rows.work(own)
        if most < CANDIDATES or not self.may_move(settings) or budget.left < round_of_moves:
            return groups
        runs = race(rows, [rows.run_from(self._start(groups, own), own)], TRIAL, budget)
        best = climb(Maxima(runs, rows), [Proposer(self._moves, TRIAL)], budget).runs[0]
        return groups._replace(labels=self.top.describe(best).posteriors.argmax(axis=1))

    def _moves(self, run: Run) -> Iterator[list[Parameters]]:
        """The cheapest merge, and a split of each component across the axis in which its rows differ most."""
        (smaller,), scale = self.starts.shrunk(run.result.parameters, 1), np.sqrt(self._directions.errors)
        halves = [run.settings.component.split(smaller, g, scale) for g in range(len(smaller.means))]
        yield [self.starts.matched_to_labels(start, run.settings) for start in halves]

    def _start(self, groups: Groups, settings: Settings) -> Parameters:
        return self._filled.from_partition(groups.labels, settings)

    @cached_property
    def _filled(self) -> Starts:
        return Starts(self._inner_ladder.wider or self._inner_ladder.lowest, self.starts.settings, self.starts.ends)
