"""Where EM begins: at the user's parameters, or at the best that the search finds."""

from collections.abc import Iterator

import numpy as np

from distmmcem.engine.first_pass import FirstPass
from distmmcem.fitting.preparation import in_canonical_order
from distmmcem.fitting.run import Run
from distmmcem.fitting.settings import Settings
from distmmcem.model.floor import Floor
from distmmcem.model.parameters import Parameters
from distmmcem.search.candidates import Search
from distmmcem.search.racing import Budget, race
from distmmcem.search.spurious import Flaw

_FINALISTS = 3


def find_starts(settings: Settings, first_pass: FirstPass, floor: Floor, seed: int) -> Iterator[Parameters]:
    """The best start, and after it other sound ones, in case that one collapses on the whole table."""
    weights, means, covariances = settings.weights_init, settings.means_init, settings.covariances_init
    if weights is not None and means is not None and covariances is not None:
        yield Parameters(weights / weights.sum(), means, covariances)
        return
    require_enough_complete_rows(settings, first_pass)
    search = Search(settings, first_pass, floor, seed)
    if means is None:
        runs = search.best(settings)
    else:
        labels = search.points.nearest(search.points.place(means))
        runs = search.race([], [search.start_from(labels, settings)], settings)

    rows, finalists = search.rows, _different(runs)[:_FINALISTS]
    if search.wider is not None:
        rows = search.wider
        finalists = race(rows, [rows.run_from(run.result.parameters, settings) for run in finalists], Budget(4, 50))
    for place, run in enumerate(_different(finalists)):
        if place == 0 or rows.flaw(run) == Flaw.NONE:
            yield in_canonical_order(run, floor)


def most_components(settings: Settings, first_pass: FirstPass) -> int:
    """The most components, as far as the first pass was asked, for which there are enough distinct rows to start."""
    if settings.init == "complete_cases":
        return len(np.unique(first_pass.sample.cells, axis=0)) - 1
    return len(first_pass.distinct)


def require_enough_complete_rows(settings: Settings, first_pass: FirstPass) -> None:
    if settings.n_components > (most := most_components(settings, first_pass)):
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
