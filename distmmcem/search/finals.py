"""EM on all rows for the models that have come through, in shared passes, for as long as each is worth it."""

from typing import NamedTuple

from distmmcem.common.progress import current_progress
from distmmcem.fitting.preparation import PreparedTable
from distmmcem.fitting.run import Run
from distmmcem.fitting.settings import PAPER_WARM_UP, Settings
from distmmcem.model.parameters import Parameters
from distmmcem.search.budget import Budget, hole_counts, iteration_work, least_work
from distmmcem.search.directions import is_wide
from distmmcem.search.maxima import Model
from distmmcem.search.projection import Projection
from distmmcem.search.remedies import Remedies

_FEWEST = PAPER_WARM_UP + 2  # iterations, whatever the budget
_HORIZON = 40  # a model is far behind when this many more gains like its recent ones would not make it the best
_CREEP = 0.01  # in log-likelihood, for each parameter and iteration
_DOUBT = 2  # or, if it is anchored, this many times all that its sample promises


class Entry(NamedTuple):
    settings: Settings
    starts: list[Parameters]  # each is tried only if those before it collapse
    thorough: bool = True


class Finals:
    """What it does next depends on the runs alone, so a checkpoint needs nothing else."""

    def __init__(self, table: PreparedTable, remedies: Remedies, criterion: str, budget: Budget) -> None:
        self._table, self._remedies, self._criterion, self._budget = table, remedies, criterion, budget
        self._holes, self._spent = hole_counts(table.first_pass.sample.cells), 0
        self._entries: dict[Model, Entry] = {}
        self._attempts: dict[Model, list[Run]] = {}

    def __contains__(self, model: Model) -> bool:
        return model in self._attempts

    def withdraw(self, model: Model) -> None:
        self._attempts.pop(model, None)

    def fit(self, entries: dict[Model, Entry], patient: bool, small: bool) -> dict[Model, Run]:
        """The runs of these and of all earlier entries.

        If `patient`, every one goes on to its end. On a `small` table, those far behind go on while that is cheap.
        """
        table, progress = self._table, current_progress()
        resumed = table.resumed([entry.settings for entry in entries.values()])
        for model, entry in entries.items():
            saved = [run._replace(thorough=entry.thorough) for run in resumed if run.settings is entry.settings]
            self._entries[model], self._attempts[model] = entry, saved or [self._started(entry, 0)]
            for run in saved:
                self._pay(run, _n_passes(run))
        while active := [model for model in self._attempts if self._goes_on(model, patient, small)]:
            progress.stage("Fitting" if len(self._attempts) == 1 else f"Fitting {len(active)} model(s) to all rows")
            before = [self._attempts[model][-1] for model in active]
            advanced = next(table.iterate(before))
            for model, old, run in zip(active, before, advanced, strict=True):
                self._attempts[model][-1] = run
                self._pay(run, _n_passes(run) - _n_passes(old))
            table.save([run for model in active for run in self._attempts[model]])
            progress.iteration(len(advanced[0].history), max(run.score.log_likelihood for run in advanced))
        return {model: runs[0 if self.has_failed(runs[-1]) else -1] for model, runs in self._attempts.items()}

    def has_failed(self, run: Run) -> bool:
        return run.result.degenerate or self._remedies.ties.rests_on_ties(run)

    def _started(self, entry: Entry, place: int) -> Run:
        return self._table.start(entry.starts[place], entry.settings)._replace(thorough=entry.thorough)

    def _goes_on(self, model: Model, patient: bool, small: bool) -> bool:
        """It takes the next start if this one has failed."""
        attempts, entry = self._attempts[model], self._entries[model]
        run, settings = attempts[-1], entry.settings
        if not run.history:
            return True
        hopeless = run.result.degenerate and len(run.history) > 1 and self._remedies.can_steady(settings)
        if run.finished or hopeless:
            if len(attempts) >= len(entry.starts) or not self.has_failed(run):
                return False
            attempts.append(self._started(entry, len(attempts)))
            return True
        if self._only_creeps(run):
            attempts[-1] = run._replace(patience=run.patience.exhausted())
            return False
        if patient:
            return True
        if not self._can_still_win(run):
            return small and (len(run.history) < _FEWEST or self._spent < least_work(settings))
        return settings.has_own_stop or len(run.history) < _FEWEST or self._budget.left > 0

    def _only_creeps(self, run: Run) -> bool:
        """Whether EM on a wide table has done its job. What follows is a slow drift along directions of tiny variance.

        The true parameters lie half a unit for each below the maximum, so such gains are far within sampling error.
        """
        settings, history, n_columns = run.settings, run.history, len(self._table.origin)
        if settings.has_own_stop or len(history) < 2 * PAPER_WARM_UP or not is_wide(n_columns):
            return False
        return _recent_gain(run) < _CREEP * settings.family.n_parameters(n_columns)

    def _can_still_win(self, run: Run) -> bool:
        trust = None if run.trust is None or run.trust.is_lost else run.trust
        if len(self._attempts) == 1 or len(run.history) < (1 if trust else 4):
            return True
        latest = (runs[-1] for runs in self._attempts.values())
        own, sound = self._value(run), [other for other in latest if other.best and not other.best.degenerate]
        to_come = _DOUBT * trust.promise if trust else _HORIZON * _recent_gain(run)
        return own - 2 * to_come <= min(map(self._value, sound), default=own)

    def _value(self, run: Run) -> float:
        return Projection.final(run).value(self._criterion)

    def _pay(self, run: Run, n_passes: int) -> None:
        settings, n_rows = run.settings, self._table.first_pass.n_rows
        n_draws = {"exact": 0, "mmcem1": settings.n_draws / settings.n_components}.get(
            settings.method, settings.n_draws
        )
        work = n_passes * iteration_work(settings, self._holes, n_rows, n_draws, run.thorough)
        self._spent += work
        self._budget.spend(work)


def _recent_gain(run: Run) -> float:
    return (max(run.history) - max(run.history[:-3])) / 3


def _n_passes(run: Run) -> int:
    return len(run.history) + run.n_spent
