"""What comes before any fit: the survey, the checks, and what the options take from the data."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from distmmcem.arrays import Floats
from distmmcem.blas import one_blas_thread
from distmmcem.engine.blocks import Block, Blocks, open_blocks
from distmmcem.engine.passes import Passes, open_passes
from distmmcem.engine.survey import Survey, take_survey
from distmmcem.fitting.checkpoint import Checkpoint
from distmmcem.fitting.checks import find_floor, require_fittable, warn_if_never_together
from distmmcem.fitting.loop import Run, iterate
from distmmcem.fitting.result import Fit
from distmmcem.fitting.settings import Backdrop, Settings
from distmmcem.fitting.starts import find_starts, in_canonical_order
from distmmcem.io.staging import PathLike
from distmmcem.io.table import Table
from distmmcem.model.mstep import Floor
from distmmcem.report.progress import Progress

_MOST_MOMENT_STEPS = 20


class Rows(NamedTuple):
    """A table, with (n,) arrays that may be lazy."""

    table: Table
    weights: Any = None
    labels: Any = None

    @contextmanager
    def blocks(self, models_holes: bool) -> Iterator[Blocks]:
        with open_blocks(self.table.cells, self.weights, self.labels) as blocks:
            yield blocks.map(_without_land) if models_holes and self.table.layout.gridded else blocks


@dataclass(frozen=True)
class Conditions:
    """How a fit is carried out. None of it changes the answer."""

    memory: str
    checkpoint: PathLike | None
    progress: Progress


@dataclass(frozen=True, eq=False)
class Groundwork:
    """A table that has been surveyed and checked, and is ready for passes.

    The survey and the passes see it from the backdrop's origin, so that a large offset costs the means no digits.
    """

    table: Table
    backdrop: Backdrop
    survey: Survey
    floor: Floor
    passes: Passes
    seed: int
    checkpoint: Checkpoint
    progress: Progress

    def settled(self, settings: Settings) -> Settings:
        return replace(settings, backdrop=self.backdrop)

    def conclude(self, run: Run) -> Fit:
        settings, origin = run.settings, self.backdrop.origin
        parameters = run.result.parameters if settings.start_is_given else in_canonical_order(run, self.floor)
        return Fit(
            replace(settings, backdrop=None),
            self.seed,
            self.table.columns,
            self.table.missing_values,
            self.table.names_used,
            parameters.shifted(origin),
            run.score,
            run.history,
            run.converged,
            run.result.degenerate,
            self.passes.memory,
            (prior := settings.full_prior) and replace(prior, mean=prior.mean + origin),
            tuple(self.survey.labelled[: settings.n_classes].tolist()),
        )


@contextmanager
def lay_groundwork(
    rows: Rows, models: Sequence[Settings], task: dict[str, Any], seed: int | None, conditions: Conditions
) -> Iterator[Groundwork]:
    """`models` differ only in size, covariance and missingness. `task` is what a checkpoint must have been made for."""
    table, first, sizes = rows.table, models[0], [settings.n_components for settings in models]
    checkpoint = Checkpoint(conditions.checkpoint, task, seed, table)
    models_holes = any(settings.missingness != "ignorable" for settings in models)
    with conditions.progress as progress, one_blas_thread(), rows.blocks(models_holes) as blocks:
        progress.stage("Reading the data")
        complete_sample = first.init == "complete_cases" and not first.start_is_given
        survey = take_survey(blocks, table.shape[1], checkpoint.seed, max(*sizes, 2), complete_sample, models_holes)
        require_fittable(survey, table.labels, sizes)
        checkpoint.require_data(survey.signature)
        if not all(settings.model.diagonal for settings in models):
            warn_if_never_together(survey, table.labels)
        with open_passes(blocks, conditions.memory, survey) as passes:
            seen = survey.seen_from(survey.origin)
            floor, moments = find_floor(seen), {}
            if first.prior is not None:
                progress.stage("Scaling the prior")
                kinds = {settings.model.diagonal for settings in models}
                moments = {diagonal: _moments(first, diagonal, seen, floor, passes) for diagonal in kinds}
            backdrop = Backdrop(survey.origin, np.stack([seen.lowest, seen.highest]), survey.n_classes, moments)
            yield Groundwork(table, backdrop, seen, floor, passes, checkpoint.seed, checkpoint, progress)


def _moments(settings: Settings, diagonal: bool, survey: Survey, floor: Floor, passes: Passes) -> tuple[Floats, Floats]:
    """The data's mean and covariance, from one Gaussian. If that collapses, the columns are taken as independent."""
    for name in ("VVI",) if diagonal else ("VVV", "VVI"):
        single = replace(
            settings.plain(1, name),
            method="exact",
            patience=1,
            tol=1e-8,
            max_iter=_MOST_MOMENT_STEPS,
            init="auto",
            weights_init=None,
            means_init=None,
            covariances_init=None,
        )
        start = next(find_starts(single, survey, floor, 0))
        *_, (run,) = iterate([Run.starting_at(start, single)], passes, floor, 0)
        if not run.result.degenerate:
            break
    n_rows = max(run.score.n_rows, 2.0)
    return run.result.parameters.means[0], run.result.parameters.covariances[0] * n_rows / (n_rows - 1)


def _without_land(block: Block) -> Block:
    """On a grid, a cell with nothing observed is no row, even if holes are data."""
    return block._replace(weights=block.weights * ~np.isnan(block.cells).all(axis=1))
