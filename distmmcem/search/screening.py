"""Screening: rank a grid on samples, then fit the contenders to all rows in shared passes."""

from dataclasses import dataclass, replace

from distmmcem.common.progress import current_progress
from distmmcem.fitting.fit import Fit
from distmmcem.fitting.loop import iterate
from distmmcem.fitting.preparation import PreparedTable, in_canonical_order
from distmmcem.fitting.run import Run
from distmmcem.fitting.settings import Settings
from distmmcem.search.candidates import Search
from distmmcem.search.grid import Cell, search_grid
from distmmcem.search.projection import Projection, contenders, on_one_scale, ranking
from distmmcem.search.spurious import Flaw
from distmmcem.search.starts import most_components, require_enough_complete_rows

_WIDER_PASSES = 20
_HORIZON = 40  # a contender is stopped when this many more gains like its recent ones would not make it the best


@dataclass(frozen=True, eq=False)
class Ranking:
    best: Fit
    projections: dict[Cell, Projection]  # the best first; models that could not be fitted are absent
    statuses: dict[Cell, str]


class Screening:
    """Contenders move up, from the search's rows to the wider sample to the table, until all are at the top.

    All but the passes over the table is repeatable and quick, so a checkpoint needs only the runs on the table.
    """

    def __init__(self, table: PreparedTable, grid: dict[Cell, Settings], criterion: str, everything: bool) -> None:
        """`grid` ascends in size. With `everything`, all models are fitted to all rows and none is stopped early."""
        smallest = next(settings for settings in grid.values() if settings.n_components >= settings.family.n_classes)
        require_enough_complete_rows(smallest, table.first_pass)
        most = most_components(smallest, table.first_pass)
        noun = "complete rows" if smallest.init == "complete_cases" else "rows"
        self._failed = {cell: f"failed: too few distinct {noun}" for cell in grid if cell[1] > most}
        self._failed |= {
            cell: "failed: fewer components than labels" for cell in grid if cell[1] < smallest.family.n_classes
        }
        self._grid = {cell: settings for cell, settings in grid.items() if cell not in self._failed}
        self._table, self._criterion = table, criterion
        self._search = Search([*self._grid.values()][-1], table.first_pass, table.floor, table.seed)
        self._everything = everything or len(self._search.rows.cells) >= table.first_pass.n_rows
        saved = table.checkpoint.runs(list(grid.values()))
        self._saved = {(run.settings.covariance_type, run.settings.n_components): run for run in saved}
        self._finals: dict[Cell, Run] = {}
        self._projections: dict[Cell, Projection] = {}

    def rank(self) -> Ranking:
        self._screen()
        while True:
            projections = on_one_scale(self._projections, self._criterion)
            cells = list(projections) if self._everything else contenders(projections, self._criterion)
            cells = [cell for cell in cells if cell not in self._finals]
            wider = self._search.wider
            behind = [cell for cell in cells if projections[cell].samples[0] is not wider]
            if behind and wider is not None and not (wider.whole or self._everything):
                self._widen(behind)
            elif cells:
                self._finish(cells)
            else:
                break
        order = ranking(projections, self._criterion)
        statuses = {cell: _status(projections[cell]) for cell in order} | self._failed
        return Ranking(
            self._table.conclude(projections[order[0]].run), {cell: projections[cell] for cell in order}, statuses
        )

    def _screen(self) -> None:
        rows, wider = self._search.rows, self._search.wider
        found = search_grid(
            self._search, self._grid, lambda run: Projection.by_theory(run, rows).value(self._criterion)
        )
        runs = [found[cell] for cell in self._grid]
        if wider is None or self._everything:
            projections = [Projection.by_theory(run, rows) for run in runs]
        else:
            projections = wider.map(lambda run: Projection.by_validation(run, rows, wider), runs)
        self._projections = dict(zip(self._grid, projections, strict=True))

    def _widen(self, cells: list[Cell]) -> None:
        wider = self._search.wider
        assert wider is not None
        current_progress().stage(f"Screening {len(cells)} model(s) on more rows")
        entries = [wider.run_from(self._projections[cell].run.result.parameters, self._grid[cell]) for cell in cells]
        runs = wider.map(lambda run: wider.advance(run, _WIDER_PASSES), entries)
        self._projections |= {cell: Projection.by_theory(run, wider) for cell, run in zip(cells, runs, strict=True)}

    def _finish(self, cells: list[Cell]) -> None:
        table, finals = self._table, self._finals
        for cell in cells:
            start = in_canonical_order(self._projections[cell].run, table.floor)
            finals[cell] = self._saved.get(cell) or Run.starting_at(start, self._grid[cell])
        while active := [cell for cell, run in finals.items() if not run.finished and self._can_still_win(run)]:
            current_progress().stage(f"Fitting {len(active)} model(s) to all rows")
            advanced = next(iterate([finals[cell] for cell in active], table.passes, table.floor, table.seed))
            finals.update(zip(active, advanced, strict=True))
            table.checkpoint.save(list(finals.values()))
            current_progress().iteration(len(advanced[0].history), max(run.score.log_likelihood for run in advanced))
        # A sample cannot tell how few rows of the table a component has.
        rows = self._search.wider or self._search.rows
        for cell, run in finals.items():
            projection = Projection.final(run)
            self._projections[cell] = replace(projection, flaw=rows.flaw(run)) if rows.whole else projection

    def _can_still_win(self, run: Run) -> bool:
        if self._everything or len(run.history) < 4:
            return True
        own = Projection.final(run).value(self._criterion)
        sound = [other for other in self._finals.values() if other.best and not other.best.degenerate]
        best = min((Projection.final(other).value(self._criterion) for other in sound), default=own)
        recent = (max(run.history) - max(run.history[:-3])) / 3
        return own - 2 * _HORIZON * recent <= best


def _status(projection: Projection) -> str:
    if projection.flaw == Flaw.DEGENERATE:
        return "degenerate: a component collapsed or is empty"
    if projection.flaw == Flaw.SPURIOUS:
        return "spurious: a component rests on a few rows that lie almost in a plane"
    if projection.samples:
        return "screened"
    if projection.run.converged:
        return "ok"
    return "not converged" if projection.run.finished else "stopped: too far behind"
