"""One fit from end to end: survey, checks, start, iterations."""

from dataclasses import replace
from itertools import islice

from distmmcem.fitting.groundwork import Conditions, Rows, lay_groundwork
from distmmcem.fitting.loop import Run, iterate
from distmmcem.fitting.result import Fit
from distmmcem.fitting.settings import Settings
from distmmcem.fitting.starts import find_starts


def fit_rows(rows: Rows, settings: Settings, seed: int | None, conditions: Conditions) -> Fit:
    """If a fit collapses, the next sound start is tried."""
    with lay_groundwork(rows, [settings], settings.as_json(), seed, conditions) as ground:
        settings = ground.settled(settings)
        attempts = ground.checkpoint.runs(settings)
        means = None if settings.means_init is None else settings.means_init - ground.backdrop.origin
        starts = find_starts(replace(settings, means_init=means), ground.survey, ground.floor, ground.seed)
        starts = islice(starts, len(attempts), None)
        while True:
            if attempts:
                ground.progress.stage("Fitting")
                for (run,) in iterate(attempts[-1:], ground.passes, ground.floor, ground.seed):
                    attempts[-1] = run
                    ground.checkpoint.save(attempts)
                    ground.progress.iteration(len(run.history), run.score.log_likelihood)
                if not attempts[-1].result.degenerate:
                    return ground.conclude(attempts[-1])
            ground.progress.stage("Finding a start")
            if (start := next(starts, None)) is None:
                return ground.conclude(attempts[0])
            attempts.append(Run.starting_at(start, settings))
