"""Where EM begins: at the user's parameters, or at the best that the search finds."""

from collections.abc import Iterator

import numpy as np

from distmmcem.engine.survey import Survey
from distmmcem.fitting.arena import SOUND, Pace
from distmmcem.fitting.loop import Run
from distmmcem.fitting.search import Search
from distmmcem.fitting.settings import Settings
from distmmcem.model.mstep import Floor
from distmmcem.model.values import Parameters

_FINALISTS = 3


def find_starts(settings: Settings, survey: Survey, floor: Floor, seed: int) -> Iterator[Parameters]:
    """The best start, and after it other sound ones, in case that one collapses on the whole table."""
    weights, means, covariances = settings.weights_init, settings.means_init, settings.covariances_init
    if weights is not None and means is not None and covariances is not None:
        yield Parameters(weights / weights.sum(), means, covariances)
        return
    require_enough_complete_rows(settings, survey)
    search = Search(settings, survey, floor, seed)
    if means is None:
        runs = search.best(settings)
    else:
        labels = search.cloud.nearest(search.cloud.as_points(means))
        runs = search.race([], [search.start_from(labels, settings)], settings)

    arena, finalists = search.arena, _different(runs)[:_FINALISTS]
    if search.wider is not None:
        arena = search.wider
        finalists = arena.race([arena.enter(run.result.parameters, settings) for run in finalists], Pace(4, 50))
    for place, run in enumerate(_different(finalists)):
        if place == 0 or arena.flaw(run) == SOUND:
            yield in_canonical_order(run, floor)


def most_components(settings: Settings, survey: Survey) -> int:
    """The most components, as far as the survey was asked, for which there are enough distinct rows to start."""
    if settings.init == "complete_cases":
        return len(np.unique(survey.sample.cells, axis=0)) - 1
    return len(survey.distinct)


def require_enough_complete_rows(settings: Settings, survey: Survey) -> None:
    if settings.n_components > (most := most_components(settings, survey)):
        raise ValueError(
            f"init='complete_cases' needs more distinct complete rows than components, and the data has {most + 1}. "
            "Use init='auto', which needs none."
        )


def in_canonical_order(run: Run, floor: Floor) -> Parameters:
    """By the mean of the first column; where that ties to round-off, by the second, and so on.

    The components that labels name stay where they are.
    """
    parameters = run.result.parameters
    places = np.minimum(np.arange(len(parameters.weights)), run.settings.n_classes)
    steps = np.rint((parameters.means - parameters.means.min(axis=0)) / np.sqrt(floor.variances))
    return parameters.reordered(np.lexsort([parameters.weights, *steps.T[::-1], places]))


def _different(runs: list[Run]) -> list[Run]:
    """Leaves out runs whose likelihood says that they are at the same maximum as an earlier one."""
    kept: list[Run] = []
    for run in runs:
        gaps = [abs(run.score.objective - other.score.objective) for other in kept]
        if min(gaps, default=np.inf) > 1e-3 * run.score.n_rows:
            kept.append(run)
    return kept
