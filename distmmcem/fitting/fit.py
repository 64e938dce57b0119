"""One fit from end to end: survey, checks, start, iterations."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

from distmmcem.arrays import Floats
from distmmcem.blas import one_blas_thread
from distmmcem.engine.blocks import open_blocks
from distmmcem.engine.passes import Passes, open_passes
from distmmcem.engine.survey import Survey, take_survey
from distmmcem.fitting.checkpoint import Checkpoint
from distmmcem.fitting.checks import find_floor, require_fittable, warn_if_never_together
from distmmcem.fitting.loop import Run, iterate
from distmmcem.fitting.settings import Settings
from distmmcem.fitting.starts import find_starts, in_canonical_order
from distmmcem.io.staging import PathLike
from distmmcem.io.table import Table
from distmmcem.model.criteria import Score
from distmmcem.model.mstep import Floor
from distmmcem.model.values import Parameters
from distmmcem.report.progress import Progress


@dataclass(frozen=True, eq=False)
class Fit:
    """All that a fitted model knows, and all that its file holds."""

    settings: Settings
    seed: int
    columns: tuple[str, ...] | None
    missing_values: tuple[float | str, ...]
    names_used: dict[str, str]
    parameters: Parameters
    score: Score
    history: tuple[float, ...]
    converged: bool
    degenerate: bool
    memory: str
    selection: dict[str, Any] | None = None  # the "criterion" and the "table" by which it was chosen, if it was


@dataclass(frozen=True)
class Conditions:
    """How a fit is carried out. None of it changes the answer."""

    memory: str
    checkpoint: PathLike | None
    progress: Progress


@dataclass(frozen=True, eq=False)
class Groundwork:
    """A table that has been surveyed and checked, and is ready for passes.

    The survey and the passes see it from `origin`, so that a large offset costs the means no digits.
    """

    table: Table
    origin: Floats
    survey: Survey
    floor: Floor
    passes: Passes
    seed: int
    checkpoint: Checkpoint
    progress: Progress

    def conclude(self, run: Run) -> Fit:
        parameters = run.result.parameters
        if not run.settings.start_is_given:
            parameters = in_canonical_order(parameters, self.floor)
        return Fit(
            run.settings,
            self.seed,
            self.table.columns,
            self.table.missing_values,
            self.table.names_used,
            replace(parameters, means=parameters.means + self.origin),
            run.score,
            run.history,
            run.converged,
            run.result.degenerate,
            self.passes.memory,
        )


@contextmanager
def lay_groundwork(
    table: Table,
    weights: Any,
    models: Sequence[Settings],
    task: dict[str, Any],
    seed: int | None,
    conditions: Conditions,
) -> Iterator[Groundwork]:
    """`models` differ only in size and covariance. `task` is what a checkpoint must have been made for."""
    checkpoint = Checkpoint(conditions.checkpoint, task, seed, table)
    sizes = [settings.n_components for settings in models]
    with conditions.progress as progress, one_blas_thread(), open_blocks(table.cells, weights) as blocks:
        progress.stage("Reading the data")
        complete_sample = models[0].init == "complete_cases" and not models[0].start_is_given
        survey = take_survey(blocks, checkpoint.seed, max(*sizes, 2), complete_sample)
        require_fittable(survey, table.labels, min(sizes))
        checkpoint.require_data(survey.signature)
        if not all(settings.model.diagonal for settings in models):
            warn_if_never_together(survey, table.labels)
        with open_passes(blocks, conditions.memory, survey) as passes:
            seen = survey.seen_from(survey.origin)
            yield Groundwork(
                table, survey.origin, seen, find_floor(seen), passes, checkpoint.seed, checkpoint, progress
            )


def fit_table(table: Table, weights: Any, settings: Settings, seed: int | None, conditions: Conditions) -> Fit:
    """If a fit collapses, the next sound start is tried."""
    with lay_groundwork(table, weights, [settings], settings.as_json(), seed, conditions) as ground:
        attempts = ground.checkpoint.runs(settings)
        moved = replace(
            settings, means_init=None if settings.means_init is None else settings.means_init - ground.origin
        )
        starts = islice(find_starts(moved, ground.survey, ground.floor, ground.seed), len(attempts), None)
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
