"""EM on all rows for the models that have come through, in shared passes, for as long as each is worth it."""

import math
from functools import partial
from typing import NamedTuple

from distmmcem.common.progress import current_progress
from distmmcem.errors import counted
from distmmcem.fitting.preparation import PreparedTable
from distmmcem.fitting.run import Run
from distmmcem.fitting.settings import PAPER_WARM_UP, Settings
from distmmcem.model.parameters import Parameters
from distmmcem.model.shapes import has_few_rows
from distmmcem.model.terms.robust import RobustRows
from distmmcem.search.budget import Budget, hole_counts, iteration_work, least_work
from distmmcem.search.directions import is_wide
from distmmcem.search.maxima import Model
from distmmcem.search.projection import Projection
from distmmcem.search.remedies import Remedies

_FEWEST = PAPER_WARM_UP + 2  # iterations, whatever the budget
_FEWEST_GAINS = 3  # from which to tell how fast a run still climbs
_HORIZON = 40  # a model is far behind when this many more gains like its recent ones would not make it the best
# In log-likelihood, for each parameter. The truth lies 0.5 below the maximum, so this is far within sampling error.
_CREEP = 0.01
_LONG = 100  # iterations
_CELL_CREEP = 1e-5  # for each cell. A component's variance along a factor may head for 0, which EM never reaches
_DOUBT = 2  # or, if it is anchored, this many times all that its sample promises


class Entry(NamedTuple):
    settings: Settings
    starts: list[Parameters]  # each is tried only if those before it collapse
    leads: bool = True  # or else it is fitted only to fill the table


class Finals:
    """What it does next depends on the runs alone, so a checkpoint needs nothing else."""

    def __init__(
        self, table: PreparedTable, remedies: Remedies, criterion: str, budget: Budget, patient: bool, small: bool
    ) -> None:
        """If `patient`, every model goes on to its end. On a `small` table, all go on while that is cheap."""
        self._patient, self.small = patient, small
        self._table, self._remedies, self._criterion, self._budget = table, remedies, criterion, budget
        self._holes, self._spent = hole_counts(table.first_pass.sample.cells), 0
        self.cut_short: set[Model] = set()
        """Those that the budget has ended."""
        self._entries: dict[Model, Entry] = {}
        self._attempts: dict[Model, list[Run]] = {}

    def __contains__(self, model: Model) -> bool:
        return model in self._attempts

    def withdraw(self, model: Model) -> None:
        self._attempts.pop(model, None)
        self.cut_short.discard(model)

    def fit(self, entries: dict[Model, Entry]) -> dict[Model, Run]:
        """The runs of these and of all earlier entries."""
        table, progress = self._table, current_progress()
        resumed = table.resumed([entry.settings for entry in entries.values()])
        for model, entry in entries.items():
            saved = [run for run in resumed if run.settings is entry.settings]
            self._entries[model], self._attempts[model] = entry, saved or [self._started(entry, 0)]
            for run in saved:
                self._pay(self._work(run))
        while active := self.active():
            progress.stage(
                "Fitting" if len(self._attempts) == 1 else f"Fitting {counted(len(active), 'model')} to all rows"
            )
            before = [self._paced(model) for model in active]
            advanced = next(table.iterate(before))
            for model, old, run in zip(active, before, advanced, strict=True):
                self._attempts[model][-1] = run
                self._pay(self._work(run) - self._work(old))
            table.save([run for model in active for run in self._attempts[model]])
            progress.iteration(len(advanced[0].history), max(run.score.log_likelihood for run in advanced))
        return {model: runs[0 if self.has_failed(runs[-1]) else -1] for model, runs in self._attempts.items()}

    def has_failed(self, run: Run) -> bool:
        return run.result.degenerate or self._remedies.ties.rests_on_ties(run)

    def _paced(self, model: Model) -> Run:
        """A thorough M-step costs many plain ones, and seldom finds other axes once the first few have been made."""
        run = self._attempts[model][-1]
        count = len(run.history)
        if self._entries[model].leads:
            is_due = count < _FEWEST or count % _FEWEST == 0
        else:  # only the first, and not on few rows, where it would crawl
            is_due = not count and not has_few_rows(run.current.parameters, self._table.first_pass.n_rows).any()
        return run._replace(thorough=run.settings.has_own_stop or is_due)

    def _started(self, entry: Entry, place: int) -> Run:
        return self._table.start(entry.starts[place], entry.settings)

    def active(self) -> list[Model]:
        """One that was left behind is so again if those ahead of it are withdrawn."""
        sound = [runs[-1] for runs in self._attempts.values() if runs[-1].best and not runs[-1].result.degenerate]
        best = min(map(self._value, sound), default=math.inf)
        return [model for model in self._attempts if self._goes_on(model, best)]

    def _goes_on(self, model: Model, best: float) -> bool:
        """It takes the next start if this one has failed."""
        attempts, entry = self._attempts[model], self._entries[model]
        run, settings, small = attempts[-1], entry.settings, self.small
        if not run.history:
            return True
        hopeless = run.result.degenerate and len(run.history) > 1 and self._remedies.can_steady(settings)
        if run.finished or hopeless:
            if len(attempts) >= len(entry.starts) or not self.has_failed(run):
                return False
            attempts.append(self._started(entry, len(attempts)))
            return True
        if self._patient or len(run.history) < _FEWEST * small:
            return True
        if not (self._can_still_win(run, best) or (small and entry.leads)):
            return small and self._spent < least_work(settings)
        if settings.has_own_stop:
            return True
        if self._only_creeps(run):
            is_warm_up = run.trust is not None and settings.method != "exact"
            ended = run._replace(patience=run.patience.exhausted())
            attempts[-1] = run.warmed_up(len(run.history), converged=True) if is_warm_up else ended
            goes_on = is_warm_up
        else:
            goes_on = self._budget.left > 0 or len(run.history) < _FEWEST
        if not self._budget.left and len(run.history) >= _FEWEST:
            self.cut_short.add(model)
        return goes_on

    def _only_creeps(self, run: Run) -> bool:
        """On a wide table, what follows the first iterations is a slow drift along directions of tiny variance.
        So is the way of a t component's degrees of freedom toward a Gaussian's.

        On factors the search has made those iterations, so the test applies as soon as the fit has cost something.
        """
        count, n_columns = len(run.history), len(self._table.origin)
        drifts = is_wide(n_columns) or (run.settings.family.find(RobustRows) is not None and count >= _LONG)
        negligible, n_gains = _CREEP * Projection.final(run).n_parameters, _FEWEST_GAINS
        if run.settings.family.factors and self._spent > least_work(run.settings) / 2:
            negligible = max(negligible, _CELL_CREEP * n_columns * run.score.n_rows)
            n_gains = (
                1 if run.trust and count > 1 and run.history[-1] > run.history[-2] else n_gains
            )  # a pass is many steps
        elif count < _FEWEST or (self._budget.left and not (drifts and count >= 2 * PAPER_WARM_UP)):
            return False
        return count > n_gains and _recent_gain(run, n_gains) < negligible

    def _can_still_win(self, run: Run, best: float) -> bool:
        trust = None if run.trust is None or run.trust.is_lost else run.trust
        if len(self._attempts) == 1 or len(run.history) < (1 if trust else _FEWEST_GAINS + 1):
            return True
        to_come = _DOUBT * trust.promise if trust else _HORIZON * _recent_gain(run)
        return self._value(run) - 2 * to_come <= best

    def _value(self, run: Run) -> float:
        return Projection.final(run).value(self._criterion)

    def _pay(self, work: int) -> None:
        self._spent += work
        self._budget.spend(work)

    def _work(self, run: Run) -> int:
        """All that it has taken so far."""
        settings, table = run.settings, self._table
        n_draws = {"exact": 0, "mmcem1": settings.n_draws / settings.n_components}.get(
            settings.method, settings.n_draws
        )
        work = partial(iteration_work, settings, self._holes)
        total = (len(run.history) + run.n_spent) * work(table.first_pass.n_rows, n_draws)
        return total + (run.n_sampled * work(table.anchoring.sample.n_rows) if table.anchoring else 0)


def _recent_gain(run: Run, count: int = _FEWEST_GAINS) -> float:
    return (max(run.history) - max(run.history[:-count])) / count
