"""Screening: rank a grid on samples, then fit the contenders to all rows in shared passes."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

from distmmcem.common.progress import current_progress
from distmmcem.fitting.preparation import PreparedTable, in_canonical_order
from distmmcem.fitting.run import Run
from distmmcem.fitting.settings import Settings
from distmmcem.search.candidates import Search
from distmmcem.search.grid import BRIEF, Cell, search_grid
from distmmcem.search.growth import grow_grid
from distmmcem.search.leaders import WIDER_PASSES, Leaders, fitted_on
from distmmcem.search.projection import Projection, contenders, never_falling, on_one_scale, ranking, smaller_rival
from distmmcem.search.safeguards import RestsOnTiesError, Safeguards
from distmmcem.search.spurious import Flaw
from distmmcem.search.subsample import Subsample
from distmmcem.search.support import is_short_and_wide, unfittable

MOST_LOST = 0.1
"""The share of a grid that may collapse before something is done about it."""
_NOT_REACHED = "left out: fewer components were better"
_HORIZON = 40  # a contender is stopped when this many more gains like its recent ones would not make it the best
_DOUBT = 2  # or, if it is anchored, this many times all that its sample promises


@dataclass(frozen=True, eq=False)
class Ranking:
    projections: dict[Cell, Projection]  # the best first; models that could not be fitted are absent
    statuses: dict[Cell, str]
    search: Search


class Screening:
    """Contenders move up, from the search's rows to the wider sample to the table, until all are at the top.

    All but the passes over the table is repeatable, so a checkpoint needs only the runs on the table.
    """

    def __init__(
        self, table: PreparedTable, grid: dict[Cell, Settings], criterion: str, everything: bool, safeguards: Safeguards
    ) -> None:
        """`grid` ascends in size. With `everything`, all models are fitted to all rows and none is stopped early."""
        self._failed = unfittable(grid, table.first_pass, everything)
        self._grid = {cell: settings for cell, settings in grid.items() if cell not in self._failed}
        self._table, self._criterion, self._safeguards = table, criterion, safeguards
        # Starts may come from the complete rows, but models are judged on all kinds.
        largest = [*self._grid.values()][-1]
        self._starts = self._search = Search(largest, table.first_pass, table.floor, table.seed)
        if largest.init == "complete_cases":
            self._search = Search(replace(largest, init="auto"), table.first_pass, table.floor, table.seed)
        self._grows = not everything and self._search.rows.whole and is_short_and_wide(table.first_pass)
        self._everything = everything or (self._search.rows.whole and not self._grows)
        self._finals: dict[Cell, Run] = {}
        self._projections: dict[Cell, Projection] = {}

    def rank(self) -> Ranking:
        self._screen()
        if self._search.wider is not None and next(iter(self._grid.values())).n_init != 1:
            leaders = Leaders(self._projections, self._grid, self._criterion, self._search, self._table)
            leaders.refine(self._starts, self._safeguards)
        while True:
            projections = self._promote()
            order = ranking(projections, self._criterion)
            winner = projections[order[0]].run
            self._require_no_ties(winner, [each.run for each in projections.values() if each.flaw])
            wild = [order[0]] if self._safeguards.is_wild(winner) else []
            if not self._rescue(self._lost() or wild):
                break
        projections = never_falling(projections)
        order = [order[0], *(cell for cell in ranking(projections, self._criterion) if cell != order[0])]
        statuses = {cell: _status(projections[cell]) for cell in order} | self._failed
        return Ranking({cell: projections[cell] for cell in order}, statuses, self._starts)

    def _screen(self) -> None:
        starts = self._starts

        def value(run: Run) -> float:
            return Projection.by_theory(run, starts.rows).value(self._criterion)

        def check() -> None:
            """So that a plain search that is bound to be thrown away ends early."""
            tied = [
                run for run in starts.collapsed.values() if self._safeguards.collapsed_on_ties(run, starts.rows.size)
            ]
            if len(tied) > 2 * MOST_LOST * len(self._grid):
                raise RestsOnTiesError

        if self._grows:
            found = grow_grid(starts, self._grid, value, self._safeguards)
            self._failed |= {cell: _NOT_REACHED for cell in self._grid if cell not in found}
            self._grid = {cell: self._with_prior_of(found[cell], cell) for cell in self._grid if cell in found}
        else:
            found = search_grid(starts, self._grid, value, check)
        leader = min(found.values(), key=lambda run: (starts.rows.flaw(run), value(run)))
        self._require_no_ties(leader, [run for run in found.values() if starts.rows.flaw(run)])
        collapsed = [starts.collapsed[each.family] for each in self._grid.values() if each.family in starts.collapsed]
        if self._safeguards.is_beaten_by_heap(leader, collapsed, starts.rows, value):
            raise RestsOnTiesError
        self._project({cell: found[cell] for cell in self._grid})
        while self._rescue(self._lost()):
            pass

    def _with_prior_of(self, run: Run, cell: Cell) -> Settings:
        return replace(self._grid[cell], family=run.settings.family)

    def _project(self, found: dict[Cell, Run]) -> None:
        rows, wider = self._search.rows, self._search.wider

        def projected(run: Run) -> Projection:
            if self._everything:
                return Projection.by_theory(run, self._starts.rows)
            if self._starts is not self._search:
                run = rows.advance(rows.run_from(run.result.parameters, run.settings), 2 * WIDER_PASSES)
            return Projection.by_theory(run, rows) if wider is None else Projection.by_validation(run, rows, wider)

        self._projections |= dict(zip(found, (wider or rows).map(projected, found.values()), strict=True))

    def _require_no_ties(self, winner: Run, lost: list[Run]) -> None:
        tied = [run for run in lost if self._safeguards.collapsed_on_ties(run, self._starts.rows.size)]
        if self._safeguards.rests_on_ties(winner) or len(tied) > MOST_LOST * len(self._grid):
            raise RestsOnTiesError

    def _lost(self) -> list[Cell]:
        """Those that a weak prior may save, if too many are lost."""
        lost = [cell for cell, each in self._projections.items() if each.flaw]
        many = len(lost) > MOST_LOST * len(self._grid)
        return [cell for cell in lost if many and self._safeguards.can_take_prior(self._grid[cell])]

    def _rescue(self, cells: list[Cell]) -> bool:
        """Search again for these models, with the weak prior."""
        starts = self._starts

        def searched(cell: Cell) -> Run:
            settings = self._grid[cell]
            known = self._projections[cell].run.result.parameters
            fresh = starts.first_partitions(cell[1], starts.generator(settings, 3))
            entries = [self._safeguards.softened(known), *(starts.start_from(labels, settings) for labels in fresh)]
            return starts.race([], entries, settings, BRIEF)[0]

        for cell in cells:
            self._grid[cell] = self._safeguards.with_weak_prior(self._grid[cell])
            self._finals.pop(cell, None)
        # A fit that is sound, but wild, keeps what it has found on more rows than the search's.
        wider = self._search.wider
        lost = [cell for cell in cells if wider is None or self._projections[cell].flaw]
        for cell in [cell for cell in cells if cell not in lost]:
            assert wider is not None
            run = wider.run_from(self._projections[cell].run.result.parameters, self._grid[cell])
            self._projections[cell] = Projection.by_theory(wider.advance(run, 2 * WIDER_PASSES), wider)
        self._project(dict(zip(lost, starts.rows.map(searched, lost), strict=True)))
        return bool(cells)

    def _promote(self) -> dict[Cell, Projection]:
        while True:
            projections = on_one_scale(self._projections, self._criterion)
            fewest = 1 if len(self._ladder) > 1 else 2  # there, a runner-up without a chance would cost whole passes
            cells = list(projections) if self._everything else contenders(projections, self._criterion, fewest)
            if not (cells := [cell for cell in cells if cell not in self._finals]):
                return projections
            climbing = dict.fromkeys(cells + smaller_rival(projections, self._criterion))
            for rows in self._ladder:
                if behind := [cell for cell in climbing if projections[cell].subsamples[0].size < rows.size]:
                    self._widen(behind, rows)
                    break
            else:
                self._finish(cells)

    @cached_property
    def _ladder(self) -> list[Subsample]:
        """The samples that a contender must pass on its way to the table."""
        wider, anchoring = self._search.wider, self._table.anchoring
        if wider is None or wider.whole or self._everything:
            return []
        if anchoring is None or anchoring.sample.n_rows < 2 * len(wider.cells):
            return [wider]
        most = anchoring.sample
        return [wider, Subsample(most.cells, most.weights, wider.floor, most.labels, marks=most.marks)]

    def _widen(self, cells: list[Cell], rows: Subsample) -> None:
        current_progress().stage(f"Screening {len(cells)} model(s) on {len(rows.cells):,} rows")
        runs = rows.map(partial(fitted_on, rows), [self._projections[cell] for cell in cells])
        self._projections |= {cell: Projection.by_theory(run, rows) for cell, run in zip(cells, runs, strict=True)}

    def _finish(self, cells: list[Cell]) -> None:
        table, finals, progress = self._table, self._finals, current_progress()
        resumed = table.resumed([self._grid[cell] for cell in cells])
        saved = {(run.settings.covariance_type, run.settings.n_components): run for run in resumed}
        for cell in cells:
            start = in_canonical_order(self._projections[cell].run, table.floor)
            finals[cell] = saved.get(cell) or table.start(start, self._grid[cell])
        while active := [cell for cell, run in finals.items() if not run.finished and self._can_still_win(run)]:
            progress.stage(f"Fitting {len(active)} model(s) to all rows")
            advanced = next(table.iterate([finals[cell] for cell in active]))
            finals.update(zip(active, advanced, strict=True))
            table.save(advanced)
            progress.iteration(len(advanced[0].history), max(run.score.log_likelihood for run in advanced))
        # A sample cannot tell how few rows of the table a component has.
        rows = self._search.wider or self._search.rows
        for cell, run in finals.items():
            projection = Projection.final(run)
            self._projections[cell] = replace(projection, flaw=rows.flaw(run)) if rows.whole else projection

    def _can_still_win(self, run: Run) -> bool:
        trust = None if run.trust is None or run.trust.is_lost else run.trust
        if self._everything or len(run.history) < (1 if trust else 4):
            return True
        own = Projection.final(run).value(self._criterion)
        sound = [other for other in self._finals.values() if other.best and not other.best.degenerate]
        best = min((Projection.final(other).value(self._criterion) for other in sound), default=own)
        to_come = _DOUBT * trust.promise if trust else _HORIZON * (max(run.history) - max(run.history[:-3])) / 3
        return own - 2 * to_come <= best


def _status(projection: Projection) -> str:
    if projection.flaw == Flaw.DEGENERATE:
        return "degenerate: a component collapsed or is empty"
    if projection.flaw == Flaw.SPURIOUS:
        return "spurious: a component rests on a few rows that lie almost in a plane"
    if projection.subsamples:
        return "screened"
    if projection.run.converged:
        return "ok"
    return "not converged" if projection.run.finished else "stopped: too far behind"
