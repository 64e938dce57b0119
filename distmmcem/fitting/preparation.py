"""What comes before any fit: the first pass over the table, the checks, and the choice of memory."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from distmmcem.common.arrays import Floats, Json
from distmmcem.common.blas import one_blas_thread
from distmmcem.common.progress import current_progress
from distmmcem.engine.blocks import Block, Blocks
from distmmcem.engine.first_pass import FirstPass, Wanted, larger_sample, run_first_pass
from distmmcem.engine.passes import Passes, open_passes
from distmmcem.engine.rows import Rows, with_weights_times
from distmmcem.engine.sample import Sample
from distmmcem.fitting.checkpoint import Checkpoint
from distmmcem.fitting.checks import find_floor, require_fittable, warn_if_never_together
from distmmcem.fitting.fit import Fit
from distmmcem.fitting.run import Run
from distmmcem.fitting.settings import Settings
from distmmcem.io.write.staging import PathLike
from distmmcem.model.floor import Floor
from distmmcem.model.parameters import Parameters


@dataclass(frozen=True)
class Execution:
    """How a fit is carried out. None of it changes the answer."""

    memory: str
    checkpoint: PathLike | None


@dataclass(frozen=True, eq=False)
class PreparedTable:
    """A table that has been read once and checked, and is ready for passes.

    `first_pass` and `passes` see it from `origin`, so that a large offset costs the means no digits.
    """

    rows: Rows
    origin: Floats
    first_pass: FirstPass
    floor: Floor
    passes: Passes
    checkpoint: Checkpoint
    blocks: Blocks[Block]

    @property
    def seed(self) -> int:
        return self.checkpoint.seed

    def more_rows(self, n_rows: int) -> Sample:
        """A larger sample than the first pass's. It costs a read."""
        sample = larger_sample(self.blocks, self.first_pass, self.seed, n_rows)
        return replace(sample, cells=sample.cells - self.origin)

    def conclude(self, run: Run) -> Fit:
        """The result of a run on these rows, in the user's coordinates."""
        settings, table = run.settings, self.rows.table
        parameters = run.result.parameters if settings.start_is_given else in_canonical_order(run, self.floor)
        return Fit(
            replace(settings, family=settings.family.shifted(self.origin)),
            self.seed,
            table.columns,
            table.missing_values,
            table.names_used,
            parameters.shifted(self.origin),
            run.score,
            run.history,
            run.converged,
            run.result.degenerate,
            self.passes.memory,
            self.rows.classes.names,
        )


@contextmanager
def prepare(
    rows: Rows,
    models: Sequence[Settings],
    task: Json,
    seed: int | None,
    execution: Execution,
    without_empty: bool = False,
) -> Iterator[PreparedTable]:
    """`models` differ only in their families. `task` is what a checkpoint must have been made for."""
    table, first, sizes = rows.table, models[0], [settings.n_components for settings in models]
    checkpoint = Checkpoint(execution.checkpoint, task, seed, table)
    models_holes = any(settings.family.models_holes for settings in models)
    without_empty = (without_empty or checkpoint.is_version_1) and not models_holes
    with one_blas_thread(), rows.blocks(models_holes, without_empty) as blocks:
        current_progress().stage("Reading the data")
        complete_sample = first.init == "complete_cases" and not first.start_is_given
        found = run_first_pass(
            blocks, table.shape[1], checkpoint.seed, Wanted(max(sizes) + 1, complete_sample, models_holes)
        )
        require_fittable(found, table.labels, sizes, rows.classes)
        checkpoint.require_data(found.signature)
        if not all(settings.family.covariance.diagonal for settings in models):
            warn_if_never_together(found, table.labels)
        if first.weight_kind == "survey":
            blocks, found = blocks.map(partial(with_weights_times, found.kish_factor)), found.scaled(found.kish_factor)
        with open_passes(blocks, execution.memory, found) as passes:
            seen = found.seen_from(found.origin)
            yield PreparedTable(rows, found.origin, seen, find_floor(seen), passes, checkpoint, blocks)


def in_canonical_order(run: Run, floor: Floor) -> Parameters:
    """By the mean of the first column; where that ties to round-off, by the second, and so on.

    The components that labels name stay where they are.
    """
    parameters = run.result.parameters
    if run.settings.family.keeps_order:
        return parameters
    places = np.minimum(np.arange(len(parameters.weights)), run.settings.family.n_classes)
    steps = np.rint((parameters.means - parameters.means.min(axis=0)) / np.sqrt(floor.variances))
    return parameters.reordered(np.lexsort([parameters.weights, *steps.T[::-1], places]))
