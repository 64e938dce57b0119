"""One fit from end to end: survey, checks, start, iterations."""

from dataclasses import dataclass
from itertools import islice
from typing import Any

from distmmcem.engine.blocks import open_blocks
from distmmcem.engine.passes import open_passes
from distmmcem.engine.survey import take_survey
from distmmcem.fitting.checkpoint import Checkpoint
from distmmcem.fitting.checks import find_floor, require_fittable, warn_if_never_together
from distmmcem.fitting.loop import Run, iterate
from distmmcem.fitting.settings import Settings
from distmmcem.fitting.starts import find_starts, in_canonical_order
from distmmcem.io.staging import PathLike
from distmmcem.io.table import Table
from distmmcem.model.criteria import Score
from distmmcem.model.values import Parameters
from distmmcem.report.progress import Progress

_MOST_ATTEMPTS = 3


@dataclass(frozen=True, eq=False)
class Fit:
    """All that a fitted model knows, and all that its file holds."""

    settings: Settings
    seed: int
    columns: tuple[str, ...] | None
    missing_values: tuple[float | str, ...]
    parameters: Parameters
    score: Score
    history: tuple[float, ...]
    converged: bool
    degenerate: bool
    memory: str


@dataclass(frozen=True)
class Conditions:
    """How a fit is carried out. None of it changes the answer."""

    memory: str
    checkpoint: PathLike | None
    progress: Progress


def fit_table(table: Table, weights: Any, settings: Settings, seed: int | None, conditions: Conditions) -> Fit:
    progress = conditions.progress
    checkpoint = Checkpoint(conditions.checkpoint, settings.as_json(), seed, table)
    seed = checkpoint.seed
    with progress, open_blocks(table.cells, weights) as blocks:
        progress.stage("Reading the data")
        complete_sample = settings.init == "complete_cases" and not settings.start_is_given
        survey = take_survey(blocks, seed, max(settings.n_components, 2), complete_sample)
        require_fittable(survey, table.labels, settings.n_components)
        if not settings.model.diagonal:
            warn_if_never_together(survey, table.labels)
        floor = find_floor(survey)
        attempts = checkpoint.resume(survey.signature, settings)
        other_starts = islice(find_starts(settings, survey, floor, seed), len(attempts), _MOST_ATTEMPTS)

        def after_pass(runs: list[Run]) -> None:
            checkpoint.save([*attempts[:-1], *runs])
            progress.iteration(len(runs[0].history), runs[0].score.log_likelihood)

        with open_passes(blocks, conditions.memory, survey.totals) as passes:
            while True:
                if attempts:
                    progress.stage("Fitting")
                    (attempts[-1],) = iterate(attempts[-1:], passes, floor, seed, after_pass)
                    if not attempts[-1].result.degenerate:
                        break
                progress.stage("Finding a start")
                if (start := next(other_starts, None)) is None:
                    break
                attempts.append(Run.starting_at(start, settings))
            memory = passes.memory

    run = attempts[0] if attempts[-1].result.degenerate else attempts[-1]
    parameters = run.result.parameters
    return Fit(
        settings,
        seed,
        table.columns,
        table.missing_values,
        parameters if settings.start_is_given else in_canonical_order(parameters, floor),
        run.score,
        run.history,
        run.converged,
        run.result.degenerate,
        memory,
    )
