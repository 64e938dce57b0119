"""The three stages of a grid: a survey that knows no seed, the search for its leaders, and EM on all rows.

Each returns None when it is done, or else a `Diagnosis`.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property, partial

from distmmcem.errors import counted
from distmmcem.fitting.preparation import PreparedTable, in_canonical_order
from distmmcem.fitting.run import Run
from distmmcem.fitting.settings import Settings
from distmmcem.search.budget import LEADERS, Budget, hole_counts, is_cheap
from distmmcem.search.climb import Maxima
from distmmcem.search.directions import is_wide
from distmmcem.search.finals import Entry, Finals
from distmmcem.search.grid import Grid, mend_order, neighbours, unfittable, walk
from distmmcem.search.ladder import Ladder
from distmmcem.search.maxima import FEW_CANDIDATES, FINALISTS, Model, Search, model_of
from distmmcem.search.on_factors import FactorSearch
from distmmcem.search.projection import Projection, contenders, on_one_scale, ranking, smaller_rival
from distmmcem.search.race import BRIEF, different
from distmmcem.search.remedies import Diagnosis, Remedies
from distmmcem.search.samples import Flaw, Subsample
from distmmcem.search.starts import NO_SEED
from distmmcem.search.wide import WideSearch

MOST_LOST = 0.1
"""The share of a grid that may collapse before something is done about it."""
_PROMOTION_PASSES = 20


class Screening:
    """All but the passes over the table is repeatable, so a checkpoint needs only the runs on the table."""

    def __init__(
        self,
        table: PreparedTable,
        grid: Grid,
        criterion: str,
        full: bool,
        remedies: Remedies,
        budgets: tuple[Budget, Budget],
    ) -> None:
        """If `full`, every model is treated as a single fit is. The `budgets` are the search's and the whole fit's."""
        found, (self._budget, self._whole_budget) = table.first_pass, budgets
        self._sparing = not full and is_wide(len(table.origin))
        self.models = grid
        """All that were asked for."""
        self.statuses = unfittable(grid, found, self._sparing)
        """Of the models that are not fitted."""
        self.grid = {model: settings for model, settings in grid.items() if model not in self.statuses}
        self.projections: dict[Model, Projection] = {}
        self.searched: dict[Model, Maxima] = {}
        """On the lowest rows."""
        self.refined: dict[Model, Maxima] = {}
        self._table, self._criterion, self._full = table, criterion, full
        self.remedies, self._ties = remedies, remedies.ties
        self._first, self._alone = next(iter(self.grid.values())), len(self.grid) == 1
        self._runs: dict[Model, Run] = {}  # on the lowest rows

    @cached_property
    def search(self) -> Search:
        if self._first.family.factors:
            return FactorSearch(self._ladder, self.remedies.directions)
        if is_wide(len(self._table.origin)) and self._first.init == "auto":
            return WideSearch(self._ladder, self.remedies.directions)
        return Search(self._ladder)

    @cached_property
    def finals(self) -> Finals:
        table, found = self._table, self._table.first_pass
        small = not self._alone and self._judge.lowest.whole and not self._sparing
        small |= not table.anchoring and is_cheap([*self.grid.values()], hole_counts(found.sample.cells), found.n_rows)
        return Finals(table, self.remedies, self._criterion, self._whole_budget, self._full, small)

    def survey(self) -> Diagnosis | None:
        """Whether the bound is needed is settled here, so that it is the same for every seed."""
        if self._first.start_is_given:
            return None
        is_open = any(map(self.remedies.may_need_bound, self.grid.values()))
        decides = is_open and not self._table.checkpoint.is_inherited
        for found in () if self._alone else walk(self.search, self.grid, self._value, self._budget, self._sparing):
            self._runs = found
            if decides and self._share_on_ties(self.search.collapsed.values()) > 2 * MOST_LOST:
                return Diagnosis(ties=True)
        for model in [model for model in self.grid if self._runs and model not in self._runs]:
            self.statuses[model] = "left out: fewer components were better"
            del self.grid[model]
        if decides and self._needs_bound():
            return Diagnosis(ties=True)
        self._ladder.is_tied = self._ties.rests_on_ties
        self._project(self._runs)
        return None

    def seek(self) -> Diagnosis | None:
        """The leaders get a race and a climb, and the best goes up the ladder, for as long as the lead changes."""
        if self._first.start_is_given:
            return None
        if not self._alone and (lost := self._lost()):
            return Diagnosis(unsound=lost)
        search, seed = self.search, self._table.seed
        while models := [model for model in self._leaders() if model not in self.searched]:
            if self.searched and not (self._budget.left or self._full):
                break
            jobs = [(model, self._share(model, search.lowest_share / len(models))) for model in models]
            found = search.for_each(
                lambda job: search.best(self.grid[job[0]], seed, job[1], self._runs.get(job[0])), jobs
            )
            self.searched.update(zip(models, found, strict=True))
            self._project({model: self.searched[model].runs[0] for model in models})
        if self._first.n_init != 1 and not self._sparing:
            self._project(mend_order(search, self._runs, self._budget))
        while models := [model for model in self._leaders()[: None if self._full else 1] if model not in self.refined]:
            self._refine(models[0])
        return Diagnosis(unsound=lost) if (lost := self._lost()) else None

    def finish(self) -> Diagnosis | None:
        """Contenders move up, from rung to rung to the table, until all are at the top."""
        small, thorough = self.finals.small, self._alone or self._full
        while (chosen := self._next_finalists(everything=thorough or small)) or self.finals.active():
            likely = set(self._leaders() if small and not thorough else chosen)
            runs = self.finals.fit({model: self._entry(model, model in likely) for model in chosen})
            self.projections |= {model: Projection.final(run, self._flaw(run)) for model, run in runs.items()}
        winner = self.projections[self.ranking()[0]].run
        if self.remedies.may_need_bound(winner.settings) and self._ties.rests_on_ties(winner):
            return Diagnosis(ties=True)
        if not (unsound := self._lost()) and self.remedies.is_wild(winner):  # the next best is then likely to be so
            sound = (each.run for each in self.projections.values() if not each.flaw or each.run is winner)
            unsound = [run.settings for run in sound if self.remedies.is_wild(run)]
        return Diagnosis(unsound=unsound) if unsound else None

    def treat(self, unsound: Sequence[Settings]) -> None:
        """These models are steadied, and go on from what they have found. One that was lost gets fresh starts too."""
        search, remedies, known = self.search, self.remedies, self.projections.copy()

        def again(model: Model) -> Run:
            settings, budget = self.grid[model], self._budget.unlimited()
            fresh = search.first_starts([settings], budget)[0] if known[model].flaw else []
            old = [] if fresh and search.projects(settings) else [remedies.softened(known[model].run.result.parameters)]
            return search.race([], old + fresh, settings, BRIEF, budget)[0]

        models, refined = list(map(model_of, unsound)), set(self.refined)
        for model in models:
            self.grid[model] = remedies.steadied(self.grid[model])
            self.finals.withdraw(model)
            search.forget(model)
            self.searched.pop(model, None)
            self.refined.pop(model, None)
        self._project(dict(zip(models, search.rows.map(again, models), strict=True)))
        # What a climb has found on many rows would be lost on few.
        wider = self._judge.wider
        for model in models:
            if wider and model in refined and not search.projects(self.grid[model]):
                start = remedies.softened(known[model].run.result.parameters)
                run = wider.advance(wider.run_from(start, self.grid[model]), _PROMOTION_PASSES, self._budget)
                self.searched[model], self.refined[model] = (
                    Maxima([self._runs[model]], search.rows),
                    Maxima([run], wider),
                )
                self.projections[model] = Projection.by_theory(run, wider)

    def ranking(self) -> list[Model]:
        return ranking(self.on_one_scale(), self._criterion)

    def on_one_scale(self) -> dict[Model, Projection]:
        return on_one_scale({model: self.projections[model] for model in self.grid}, self._criterion)

    def replications(self, model: Model) -> tuple[int, int]:
        return self.search.replications(self._runs[model])

    @cached_property
    def _ladder(self) -> Ladder:
        table, largest = self._table, [*self.grid.values()][-1]
        scores = self.remedies.directions.first_pass if largest.family.factors else None
        return Ladder(largest.seen_from(table.origin), table.first_pass, table.floor, table.anchoring, scores)

    @cached_property
    def _judge(self) -> Ladder:
        """Starts may come from the complete rows, but models are compared on all kinds."""
        if self._alone or self._first.init != "complete_cases":
            return self._ladder
        table, largest = self._table, replace([*self.grid.values()][-1], init="auto")
        return Ladder(largest, table.first_pass, table.floor, table.anchoring)

    def _value(self, run: Run) -> float:
        return Projection.by_theory(run, self.search.rows).value(self._criterion)

    def _needs_bound(self) -> bool:
        """By a short search for the best model so far, which every model gets in a full search."""
        search, ties, budget, known = self.search, self._ties, self._budget, self._runs
        rows, wider = search.rows, self._ladder.wider
        ranks = {model: (rows.flaw(run), self._value(run)) for model, run in known.items()}
        best = min(ranks, key=ranks.__getitem__, default=model_of(self._first))
        for model in self.grid if self._full else [best]:
            probe = search.best(self.grid[model], NO_SEED, self._share(model, 0.3), known.get(model), FEW_CANDIDATES)
            known[model] = probe.runs[0]
        leader = known[best]
        if ties.rests_on_ties(leader) or self._share_on_ties(filter(rows.flaw, known.values())) > MOST_LOST:
            return True
        if ties.hold_back(leader, search.collapsed.values(), rows, self._value, budget):
            return True
        # A heap too small for the lowest rows shows on the wider ones.
        if wider is None or leader.result.degenerate or search.projects(leader.settings):
            return False
        return search.may_move(leader.settings) and ties.hide_heap(leader, wider, search.starts, budget.share(0.3))

    def _share_on_ties(self, runs: Iterable[Run]) -> float:
        models = (self._sparing and self._runs) or self.grid  # a sparing walk may end at any size
        return sum(self._ties.collapsed_on_ties(run, self.search.rows.size) for run in runs) / len(models)

    def _leaders(self) -> list[Model]:
        if self._alone:
            return list(self.grid)
        if self._first.n_init == 1:
            return []
        order = [model for model in self.ranking() if self.search.has_choice(self.grid[model])]
        return order if self._full else order[:LEADERS]

    def _share(self, model: Model, fraction: float) -> Budget:
        """In a full search, every model has the budget of a single fit."""
        if not self._full:
            return self._budget.share(fraction)
        found = self._table.first_pass
        return Budget(
            Budget.for_search([self.grid[model]], hole_counts(found.sample.cells), found.n_rows).limit, self._budget
        )

    def _project(self, found: dict[Model, Run]) -> None:
        """New runs on the lowest rows."""
        self._runs = self._runs | found
        rows, wider = self._judge.lowest, self._judge.wider

        def projected(run: Run) -> Projection:
            if self._judge is not self._ladder:
                run = rows.advance(
                    rows.run_from(run.result.parameters, run.settings), 2 * _PROMOTION_PASSES, self._budget
                )
            if wider is None or self._alone:
                return Projection.by_theory(run, rows)
            self._budget.spend(wider.work(run.settings))
            return Projection.by_validation(run, rows, wider)

        found = {model: run for model, run in found.items() if model not in self.refined}
        self.projections |= dict(zip(found, (wider or rows).map(projected, found.values()), strict=True))

    def _refine(self, model: Model) -> None:
        """If that changes the fit, its neighbours take starts from it."""
        search, known = self.search, self.projections[model]
        before = self.searched.get(model, Maxima([self._runs[model]], search.rows))
        if len(known.subsamples) == 1 and known.subsamples[0].size > search.rows.size:  # a neighbour has lent it
            before = Maxima([known.run], search.rows)
        found = self.refined[model] = search.refined(
            before, self._table.seed, self._share(model, 1 if self._alone else 0.5)
        )
        if found.rows is search.rows or (self._judge is not self._ladder):
            return
        self.projections[model] = Projection.by_theory(found.runs[0], found.rows)
        for other in neighbours(model, self.grid):
            if other not in self.refined and not self._full and self._budget.left:
                run = search.lent(found, self.grid[other], self._budget.share(0.2))
                if run is not None:
                    self.projections[other] = Projection.by_theory(run, found.rows)

    def _lost(self) -> list[Settings]:
        """Those that can be steadied, if too many are lost. A prior is no remedy for ties."""
        lost = [
            self.grid[model]
            for model, each in self.projections.items()
            if each.flaw and not (each.flaw == Flaw.TIED and self.remedies.may_need_bound(self.grid[model]))
        ]
        return list(filter(self.remedies.can_steady, lost)) if len(lost) > MOST_LOST * len(self.grid) else []

    def _next_finalists(self, everything: bool) -> list[Model]:
        while not everything:
            projections, rungs = self.on_one_scale(), [rows for rows in self._judge.above if not rows.whole]
            fewest = 1 if len(rungs) > 1 else 2  # there, a runner-up without a chance would cost whole passes
            models = [model for model in contenders(projections, self._criterion, fewest) if model not in self.finals]
            climbing = dict.fromkeys(models + smaller_rival(projections, self._criterion)) if models else {}
            for rows in rungs:
                if behind := [model for model in climbing if projections[model].is_below(rows)]:
                    self._budget.tell(f"Screening {counted(len(behind), 'model')} on {len(rows.cells):,} rows")
                    self.projections |= dict(zip(behind, rows.map(partial(self._promoted, rows), behind), strict=True))
                    break
            else:
                return models
        return [model for model in self.grid if model not in self.finals]

    def _promoted(self, rows: Subsample, model: Model) -> Projection:
        run = rows.run_from(self.projections[model].run.result.parameters, self.grid[model])
        return Projection.by_theory(rows.advance(run, _PROMOTION_PASSES, self._budget), rows)

    def _entry(self, model: Model, leads: bool) -> Entry:
        """After the best start come other sound ones, in case that one collapses on the whole table."""
        settings, table = self.grid[model], self._table
        if settings.start_is_given:
            return Entry(settings, [settings.seen_from(table.origin).given_start])
        runs = [self.projections[model].run]
        if found := self.refined.get(model) or self.searched.get(model):
            runs += [run for run in different(found.runs)[1:FINALISTS] if not found.rows.flaw(run)]
        return Entry(settings, [in_canonical_order(run, table.floor) for run in runs], leads)

    def _flaw(self, run: Run) -> Flaw:
        """Of a run on the table. A sample cannot tell how few of its rows a component has."""
        if self.finals.has_failed(run):
            return Flaw.DEGENERATE if run.result.degenerate else Flaw.TIED
        rows = None if self._first.start_is_given else self._judge.wider or self._judge.lowest
        return rows.flaw(run) if rows and rows.whole else Flaw.NONE
