"""Model selection: screen a grid on samples, then fit the contenders to all rows in shared passes."""

from dataclasses import dataclass, replace

from distmmcem.fitting.arena import DEGENERATE, SPIKE
from distmmcem.fitting.grid import Cell, search_grid
from distmmcem.fitting.groundwork import Groundwork
from distmmcem.fitting.loop import Run, iterate
from distmmcem.fitting.result import Fit
from distmmcem.fitting.search import Search
from distmmcem.fitting.settings import Settings
from distmmcem.fitting.standings import Standing, contenders, on_one_scale, ranking
from distmmcem.fitting.starts import in_canonical_order, most_components, require_enough_complete_rows

_WIDER_PASSES = 20
_HORIZON = 40  # a contender is stopped when this many more gains like its recent ones would not make it the best


@dataclass(frozen=True, eq=False)
class Verdict:
    best: Fit
    standings: dict[Cell, Standing]  # the best first; models that could not be fitted are absent
    statuses: dict[Cell, str]


class Contest:
    """Contenders move up, from the search's rows to the wider sample to the table, until all are at the top.

    All but the passes over the table is repeatable and quick, so a checkpoint needs only the runs on the table.
    """

    def __init__(self, ground: Groundwork, grid: dict[Cell, Settings], criterion: str, everything: bool) -> None:
        """`grid` ascends in size. With `everything`, all models are fitted to all rows and none is stopped early."""
        grid = {cell: ground.settled(settings) for cell, settings in grid.items()}
        smallest = next(settings for settings in grid.values() if settings.n_components >= settings.n_classes)
        require_enough_complete_rows(smallest, ground.survey)
        most = most_components(smallest, ground.survey)
        rows = "complete rows" if smallest.init == "complete_cases" else "rows"
        self._failed = {cell: f"failed: too few distinct {rows}" for cell in grid if cell[1] > most}
        self._failed |= {cell: "failed: fewer components than labels" for cell in grid if cell[1] < smallest.n_classes}
        self._grid = {cell: settings for cell, settings in grid.items() if cell not in self._failed}
        self._ground, self._criterion = ground, criterion
        self._search = Search([*self._grid.values()][-1], ground.survey, ground.floor, ground.seed)
        self._everything = everything or len(self._search.arena.cells) >= ground.survey.n_rows
        saved = ground.checkpoint.runs(smallest)
        self._saved = {(run.settings.covariance_type, run.settings.n_components): run for run in saved}
        self._finals: dict[Cell, Run] = {}
        self._standings: dict[Cell, Standing] = {}

    def decide(self) -> Verdict:
        self._screen()
        while True:
            standings = on_one_scale(self._standings, self._criterion)
            cells = list(standings) if self._everything else contenders(standings, self._criterion)
            cells = [cell for cell in cells if cell not in self._finals]
            wider = self._search.wider
            behind = [cell for cell in cells if standings[cell].arenas[0] is not wider]
            if behind and wider is not None and not (wider.whole or self._everything):
                self._widen(behind)
            elif cells:
                self._finish(cells)
            else:
                break
        order = ranking(standings, self._criterion)
        statuses = {cell: _status(standings[cell]) for cell in order} | self._failed
        return Verdict(
            self._ground.conclude(standings[order[0]].run), {cell: standings[cell] for cell in order}, statuses
        )

    def _screen(self) -> None:
        arena, wider = self._search.arena, self._search.wider
        found = search_grid(
            self._search,
            self._grid,
            lambda run: Standing.projected(run, arena).value(self._criterion),
            self._ground.progress.stage,
        )
        runs = [found[cell] for cell in self._grid]
        if wider is None or self._everything:
            standings = [Standing.projected(run, arena) for run in runs]
        else:
            standings = wider.each(lambda run: Standing.tested(run, arena, wider), runs)
        self._standings = dict(zip(self._grid, standings, strict=True))

    def _widen(self, cells: list[Cell]) -> None:
        wider = self._search.wider
        assert wider is not None
        self._ground.progress.stage(f"Screening {len(cells)} model(s) on more rows")
        entries = [wider.enter(self._standings[cell].run.result.parameters, self._grid[cell]) for cell in cells]
        runs = wider.each(lambda run: wider.advance(run, _WIDER_PASSES), entries)
        self._standings |= {cell: Standing.projected(run, wider) for cell, run in zip(cells, runs, strict=True)}

    def _finish(self, cells: list[Cell]) -> None:
        ground, finals = self._ground, self._finals
        for cell in cells:
            start = in_canonical_order(self._standings[cell].run, ground.floor)
            finals[cell] = self._saved.get(cell) or Run.starting_at(start, self._grid[cell])
        while active := [cell for cell, run in finals.items() if not run.finished and self._hopeful(run)]:
            ground.progress.stage(f"Fitting {len(active)} model(s) to all rows")
            advanced = next(iterate([finals[cell] for cell in active], ground.passes, ground.floor, ground.seed))
            finals.update(zip(active, advanced, strict=True))
            ground.checkpoint.save(list(finals.values()))
            ground.progress.iteration(len(advanced[0].history), max(run.score.log_likelihood for run in advanced))
        # A sample cannot tell how few rows of the table a component has.
        arena = self._search.wider or self._search.arena
        for cell, run in finals.items():
            standing = Standing.final(run)
            self._standings[cell] = replace(standing, flaw=arena.flaw(run)) if arena.whole else standing

    def _hopeful(self, run: Run) -> bool:
        if self._everything or len(run.history) < 4:
            return True
        own = Standing.final(run).value(self._criterion)
        sound = [other for other in self._finals.values() if other.best and not other.best.degenerate]
        best = min((Standing.final(other).value(self._criterion) for other in sound), default=own)
        recent = (max(run.history) - max(run.history[:-3])) / 3
        return own - 2 * _HORIZON * recent <= best


def _status(standing: Standing) -> str:
    if standing.flaw == DEGENERATE:
        return "degenerate: a component collapsed or is empty"
    if standing.flaw == SPIKE:
        return "spurious: a component rests on a few rows that lie almost in a plane"
    if standing.arenas:
        return "screened"
    if standing.run.converged:
        return "ok"
    return "not converged" if standing.run.finished else "stopped: too far behind"
