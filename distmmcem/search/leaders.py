"""Split and merge for the leaders of a grid, on more rows than the grid was searched on."""

from distmmcem.fitting.preparation import PreparedTable
from distmmcem.fitting.run import Run
from distmmcem.fitting.settings import Settings
from distmmcem.search.candidates import Search
from distmmcem.search.grid import Cell, freedom
from distmmcem.search.projection import Projection, on_one_scale, ranking
from distmmcem.search.refinement import Refinement
from distmmcem.search.safeguards import RestsOnTiesError, Safeguards
from distmmcem.search.subsample import Subsample

WIDER_PASSES = 20


class Leaders:
    """It changes the `projections` in place, and only where it finds something better."""

    def __init__(
        self,
        projections: dict[Cell, Projection],
        grid: dict[Cell, Settings],
        criterion: str,
        search: Search,
        table: PreparedTable,
    ) -> None:
        assert search.wider is not None
        self._projections, self._grid, self._criterion = projections, grid, criterion
        self._wider, self._refinement = search.wider, Refinement(search, table)

    def refine(self, starts: Search, safeguards: Safeguards) -> None:
        """The first leader to hold its place gets the search of a single fit. One that then overtakes it gets less."""
        cell, run = self._settle(safeguards)
        if self._refinement.can_split(run):
            others = starts.candidates.get(run.settings.family) or starts.best(self._grid[cell])
            self._offer(cell, self._refinement.improved(run, others))
            first, (cell, run) = cell, self._settle(safeguards)
            if cell != first:
                self._offer(cell, run := self._refinement.improved(run, []))
        if (better := self._refinement.polished(run)) is not run:
            better = self._wider.advance(self._wider.run_from(better.result.parameters, better.settings), 2)
            self._projections[cell] = Projection.by_theory(better, self._wider)
            self._settle(safeguards)

    def _settle(self, safeguards: Safeguards) -> tuple[Cell, Run]:
        """A leader that can be split lends starts to its neighbours, and so does each that takes the lead."""
        lent = set()
        while True:
            cell = ranking(on_one_scale(self._projections, self._criterion), self._criterion)[0]
            run = fitted_on(self._wider, self._projections[cell])
            if cell in lent or not self._refinement.can_split(run):
                return cell, run
            if self._refinement.wants_heap(run, safeguards):
                raise RestsOnTiesError
            lent.add(cell)
            self._offer(cell, run)
            for other in _neighbours(cell, self._grid):
                self._offer(other, self._refinement.resized(run, self._grid[other]))

    def _offer(self, cell: Cell, run: Run | None) -> None:
        known, wider = self._projections[cell], self._wider
        if run is None or wider.flaw(run):
            return
        if known.subsamples != (wider,) or known.flaw or run.score.objective > known.run.score.objective:
            self._projections[cell] = Projection.by_theory(run, wider)


def fitted_on(rows: Subsample, known: Projection) -> Run:
    if known.subsamples == (rows,):
        return known.run
    return rows.advance(rows.run_from(known.run.result.parameters, known.run.settings), WIDER_PASSES)


def _neighbours(cell: Cell, grid: dict[Cell, Settings]) -> list[Cell]:
    """The next sizes down and up of the same model, and the freest model of the same size."""
    name, size = cell
    sizes = [other for each, other in grid if each == name]
    place = sizes.index(size)
    freest = max((other for other in grid if other[1] == size), key=freedom)
    return [
        other for other in (*((name, each) for each in sizes[max(place - 1, 0) : place + 2]), freest) if other != cell
    ]
