"""Model selection: screen a grid on samples, then fit the contenders to all rows in shared passes."""

from dataclasses import dataclass

from distmmcem.fitting.arena import DEGENERATE, SOUND, SPIKE
from distmmcem.fitting.fit import Fit, Groundwork
from distmmcem.fitting.grid import Cell, search_grid
from distmmcem.fitting.loop import Run, iterate
from distmmcem.fitting.search import Search
from distmmcem.fitting.settings import Settings
from distmmcem.fitting.standings import Standing, contenders, ranking, updated
from distmmcem.fitting.starts import in_canonical_order, most_components, require_enough_complete_rows

_WIDER_PASSES = 30
_HORIZON = 100  # a contender is stopped when this many more gains like its recent ones would not make it the best


@dataclass(frozen=True, eq=False)
class Verdict:
    best: Fit
    standings: dict[Cell, Standing]  # the best first; models that could not be fitted are absent
    statuses: dict[Cell, str]


def hold_contest(ground: Groundwork, grid: dict[Cell, Settings], criterion: str, everything: bool) -> Verdict:
    """With `everything`, all models are fitted to all rows, and none is stopped early."""
    require_enough_complete_rows(min(grid.values(), key=lambda settings: settings.n_components), ground.survey)
    largest = most_components(next(iter(grid.values())), ground.survey)
    feasible = {cell: settings for cell, settings in grid.items() if settings.n_components <= largest}
    search = Search(
        max(feasible.values(), key=lambda settings: settings.n_components), ground.survey, ground.floor, ground.seed
    )
    everything = everything or search.arena.whole
    screened = _screen(search, feasible, criterion, everything, ground)

    # What happens next depends only on `finals`, so a checkpoint of those is enough to resume.
    finals = {
        (run.settings.covariance_type, run.settings.n_components): run
        for run in ground.checkpoint.runs(next(iter(grid.values())))
    }

    def promote(cells: list[Cell]) -> None:
        for cell in cells:
            start = in_canonical_order(screened[cell].run.result.parameters, ground.floor)
            finals.setdefault(cell, Run.starting_at(start, grid[cell]))

    def final_standing(run: Run) -> Standing:
        flaw = search.arena.flaw(run) if search.arena.whole else DEGENERATE * run.result.degenerate
        return Standing(run, run.score, run.score.n_rows, 1.0, flaw)

    promote(list(screened) if everything else contenders(screened, criterion))
    while True:
        while active := [
            cell
            for cell, run in finals.items()
            if not run.finished and (everything or _hopeful(run, finals, criterion))
        ]:
            ground.progress.stage(f"Fitting {len(active)} model(s) to all rows")
            advanced = next(iterate([finals[cell] for cell in active], ground.passes, ground.floor, ground.seed))
            finals.update(zip(active, advanced, strict=True))
            ground.checkpoint.save(list(finals.values()))
            ground.progress.iteration(len(advanced[0].history), max(run.score.log_likelihood for run in advanced))
        standings = updated(screened, {cell: final_standing(run) for cell, run in finals.items()}, criterion)
        order = ranking(standings, criterion)
        if order[0] in finals:
            break
        promote(contenders(standings, criterion))

    statuses = {cell: _status(standings[cell], cell in finals) for cell in order}
    rows = "complete rows" if next(iter(grid.values())).init == "complete_cases" else "rows"
    statuses |= {cell: f"failed: too few distinct {rows}" for cell in grid if cell not in feasible}
    return Verdict(ground.conclude(finals[order[0]]), {cell: standings[cell] for cell in order}, statuses)


def _screen(
    search: Search, grid: dict[Cell, Settings], criterion: str, everything: bool, ground: Groundwork
) -> dict[Cell, Standing]:
    found = search_grid(
        search, grid, lambda run: Standing.projected(run, search.arena).value(criterion), ground.progress.stage
    )
    standings = {cell: Standing.projected(found[cell], search.arena) for cell in grid}
    wider = search.wider
    if everything or wider is None or wider.whole:
        return standings
    ground.progress.stage("Screening the contenders on more rows")
    cells = contenders(standings, criterion)
    entries = [wider.enter(found[cell].result.parameters, grid[cell]) for cell in cells]
    runs = wider.each(lambda run: wider.advance(run, _WIDER_PASSES), entries)
    return updated(
        standings, {cell: Standing.projected(run, wider) for cell, run in zip(cells, runs, strict=True)}, criterion
    )


def _hopeful(run: Run, finals: dict[Cell, Run], criterion: str) -> bool:
    if len(run.history) < 4:
        return True

    def value(each: Run) -> float:
        return Standing(each, each.score, each.score.n_rows, 1.0, SOUND).value(criterion)

    best = min((value(each) for each in finals.values() if each.best and not each.best.degenerate), default=value(run))
    recent = (max(run.history[-3:]) - max(run.history[:-3])) / 3
    return value(run) - 2 * _HORIZON * max(recent, 0.0) <= best


def _status(standing: Standing, final: bool) -> str:
    if standing.flaw == DEGENERATE:
        return "degenerate: a component collapsed or is empty"
    if standing.flaw == SPIKE:
        return "spurious: a component rests on a few rows that lie almost in a plane"
    if not final:
        return "screened"
    if standing.run.converged:
        return "ok"
    return "not converged" if standing.run.finished else "stopped: too far behind"
