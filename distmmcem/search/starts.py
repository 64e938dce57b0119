"""Where EM on all rows begins: at the best that the search finds for one model."""

import numpy as np

from distmmcem.engine.first_pass import FirstPass
from distmmcem.fitting.preparation import PreparedTable, in_canonical_order
from distmmcem.fitting.run import Run
from distmmcem.fitting.settings import Settings
from distmmcem.model.parameters import Parameters
from distmmcem.search.candidates import Search
from distmmcem.search.racing import Budget, race
from distmmcem.search.refinement import Refinement
from distmmcem.search.safeguards import RestsOnTiesError, Safeguards
from distmmcem.search.spurious import Flaw

_FINALISTS = 3


def first_race(search: Search, settings: Settings) -> list[Run]:
    """On the search's rows, the best first."""
    if settings.means_init is None:
        return search.best(settings)
    labels = search.points.nearest(search.points.place(settings.means_init))
    return search.race([], [search.start_from(labels, settings)], settings)


def best_starts(
    search: Search, runs: list[Run], table: PreparedTable, safeguards: Safeguards | None = None
) -> list[Parameters]:
    """The best on the widest rows, and after it other sound ones, in case that one collapses on the whole table."""
    rows, finalists, settings = search.rows, _different(runs)[:_FINALISTS], runs[0].settings
    if search.wider is not None:
        rows = search.wider
        entries = [rows.run_from(run.result.parameters, settings) for run in finalists]
        finalists = race(rows, entries, Budget(4, 50), threads=True)
        if safeguards is not None and settings.means_init is None and settings.n_init != 1:
            finalists.insert(
                0,
                _refined(
                    Refinement(search, table),
                    finalists[0],
                    [*finalists[1:], *_different(runs)[_FINALISTS:]],
                    safeguards,
                ),
            )
    sound = [run for place, run in enumerate(_different(finalists)) if place == 0 or rows.flaw(run) == Flaw.NONE]
    return [in_canonical_order(run, rows.floor) for run in sound]


def _refined(refinement: Refinement, leader: Run, others: list[Run], safeguards: Safeguards) -> Run:
    def checked(run: Run) -> Run:
        if safeguards.rests_on_ties(run) or refinement.wants_heap(run, safeguards):
            raise RestsOnTiesError
        return run

    if checked(leader).result.degenerate:
        leader, *others = refinement.revived([leader, *others[:_FINALISTS]]) or [leader]
    improved = refinement.improved(leader, others)
    return refinement.polished(improved if improved is leader else checked(improved))


def most_components(first_pass: FirstPass) -> int:
    """The most components for which there are enough distinct rows. The count stops just past what was asked for."""
    if first_pass.complete is not None:
        return len(np.unique(first_pass.complete.cells, axis=0)) - 1
    return len(first_pass.distinct)


def require_enough_complete_rows(settings: Settings, first_pass: FirstPass) -> None:
    if settings.n_components > (most := most_components(first_pass)):
        raise ValueError(
            f"init='complete_cases' needs more distinct complete rows than components, and the data has {most + 1}. "
            "Use init='auto', which needs none."
        )


def _different(runs: list[Run]) -> list[Run]:
    """Leaves out runs whose likelihood says that they are at the same maximum as an earlier one."""
    kept: list[Run] = []
    for run in runs:
        gaps = [abs(run.score.objective - other.score.objective) for other in kept]
        if min(gaps, default=np.inf) > 1e-3 * run.score.n_rows:
            kept.append(run)
    return kept
