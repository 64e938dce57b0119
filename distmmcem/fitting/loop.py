"""The EM loop. One pass gives both the likelihood of a run's parameters and the statistics for their M-step."""

from collections.abc import Callable, Iterator, Sequence

from distmmcem.components.base import LIKELIHOOD_ONLY, Evaluate, Statistics, Step
from distmmcem.fitting import acceleration
from distmmcem.fitting.acceptance import after_exact_step, after_extrapolation, after_step
from distmmcem.fitting.run import Run
from distmmcem.fitting.settings import Settings
from distmmcem.model.criteria import Score
from distmmcem.model.floor import Floor
from distmmcem.model.parameters import Parameters

MOST_PASS_BYTES = 2**26  # of the statistics of one pass, of which a worker holds several sets

Anchored = Callable[[Run, list[Statistics]], Run]
"""The iteration of a run that is anchored."""


def iterate(
    runs: Sequence[Run], evaluate: Evaluate, floor: Floor, seed: int, anchored: Anchored | None = None
) -> Iterator[list[Run]]:
    """Yield the runs after each pass, until all are finished. A pass serves every run that is not."""
    runs = list(runs)
    while steps := {index: run.e_steps(seed) for index, run in enumerate(runs) if not run.finished}:
        found = _statistics([step for own in steps.values() for step in own], evaluate)
        for index, own in steps.items():
            run = runs[index]
            if anchored and run.trust:
                runs[index] = anchored(run, [next(found) for _ in own])
            else:
                advance = exact_iteration if run.settings.method == "exact" else _monte_carlo_iteration
                runs[index] = advance(run, next(found), floor)
        yield runs


def _statistics(steps: list[Step], evaluate: Evaluate) -> Iterator[Statistics]:
    """From one pass, or from as many as it takes to keep few large ones alive."""
    count = max(MOST_PASS_BYTES // max(max(step.n_bytes for step in steps), 1), 2)
    for first in range(0, len(steps), count):
        yield from evaluate(steps[first : first + count])


def _monte_carlo_iteration(run: Run, statistics: Statistics, floor: Floor) -> Run:
    """MMCEM1 and MMCEM2 wander during the warm-up. After it a step that lost is taken again, with new draws."""
    component = run.settings.component
    if run.on_trial:
        run = after_step(run, component.score(run.current.parameters, statistics))
        if run.finished:
            return run
        if run.best is not run.current and run.patience.warm_up_is_over(len(run.history)):
            return run._replace(current=run.result, on_trial=False)
    return run._replace(
        current=component.maximise(floor, run.current.parameters, statistics, run.thorough), on_trial=True
    )


def exact_iteration(run: Run, statistics: Statistics, floor: Floor) -> Run:
    """Exact EM climbs at every step, and where it is slow SQUAREM goes ahead of it."""
    component = run.settings.component
    if run.on_trial:
        judge = after_exact_step if run.squarem.fallback is None else after_extrapolation
        run = judge(run, component.score(run.current.parameters, statistics))
        if run.finished or run.best is not run.current:  # or the fallback is on trial now
            return run
    update, squarem = component.maximise(floor, run.current.parameters, statistics, run.thorough), run.squarem
    if len(run.history) >= acceleration.PLAIN_STEPS - 1 and not update.degenerate:
        update, squarem = squarem.propose(run.current, update, run.aitken.last_gain is not None, run.settings, floor)
    return run._replace(current=update, squarem=squarem, on_trial=True)


def score_of(parameters: Parameters, settings: Settings, evaluate: Evaluate) -> Score:
    return settings.component.score(parameters, evaluate([settings.component.e_step(parameters, LIKELIHOOD_ONLY)])[0])
