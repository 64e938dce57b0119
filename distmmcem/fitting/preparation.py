"""What comes before any fit: the first pass over the table, the checks, and the choice of memory."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from distmmcem.common.arrays import Floats, Json
from distmmcem.common.blas import one_blas_thread
from distmmcem.common.progress import current_progress
from distmmcem.engine.anchor_sample import AnchorSample, EvenRows
from distmmcem.engine.extent import Extent
from distmmcem.engine.first_pass import FirstPass, Wanted, run_first_pass
from distmmcem.engine.passes import Passes
from distmmcem.engine.rows import Rows
from distmmcem.fitting.anchoring import Anchoring
from distmmcem.fitting.checkpoint import Checkpoint
from distmmcem.fitting.checks import find_constants, find_floor, require_fittable
from distmmcem.fitting.fit import Fit
from distmmcem.fitting.loop import iterate
from distmmcem.fitting.run import Run
from distmmcem.fitting.settings import Settings
from distmmcem.io.places.addresses import PathLike
from distmmcem.model.domain import Domain
from distmmcem.model.encoding import Encoding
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
    anchoring: Anchoring | None  # for a large table

    @property
    def seed(self) -> int:
        return self.checkpoint.seed

    def start(self, start: Parameters, settings: Settings) -> Run:
        """A run on all rows."""
        return self.anchoring.start(start, settings) if self.anchoring else Run.starting_at(start, settings)

    def iterate(self, runs: Sequence[Run]) -> Iterator[list[Run]]:
        return iterate(runs, self.passes, self.floor, self.seed, self.anchoring)

    def resumed(self, models: Sequence[Settings]) -> list[Run]:
        """The saved runs of these models. The passes that they took count as made."""
        if runs := self.checkpoint.runs(models):
            self.passes.count = max(self.passes.count, self.checkpoint.n_passes)
        return runs

    def save(self, runs: list[Run]) -> None:
        self.checkpoint.save(runs, self.passes.count)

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
            parameters.standardised().shifted(self.origin),
            run.score,
            run.history,
            run.converged,
            run.result.degenerate,
            self.passes.memory,
            self.rows.classes.names,
            n_passes=self.passes.count,
            domain=self._domain,
            missing_shares=self.first_pass.missing_shares(self.rows.encoding),
            extent=self._extent,
        )

    @cached_property
    def _extent(self) -> Extent:
        return Extent.of_sample(self.rows.table, self.first_pass.seen_from(-self.origin).sample)

    @cached_property
    def _domain(self) -> Domain:
        return domain_of(self.first_pass.seen_from(-self.origin), self.rows.encoding)


@contextmanager
def prepare(
    rows: Rows,
    models: Sequence[Settings],
    task: Json,
    seed: int | None,
    execution: Execution,
    without_empty: bool = False,
    anchored: bool = True,
) -> Iterator[PreparedTable]:
    """`models` differ only in their families. `task` is what a checkpoint must have been made for.

    A table that turns out to have constant columns is read once more, without them. The result's `rows` say so.
    """
    table, first, sizes = rows.table, models[0], [settings.n_components for settings in models]
    checkpoint = Checkpoint(execution.checkpoint, task, seed, rows)
    models_holes = any(settings.family.models_holes for settings in models)
    without_empty = (without_empty or checkpoint.is_plain) and not models_holes
    complete_sample = first.init == "complete_cases" and not first.start_is_given
    loose = all(each.family.factors for each in models)
    anchor = anchored and first.is_anchored and not checkpoint.is_plain
    wanted = Wanted(
        max(sizes) + 1, complete_sample, models_holes, anchor, any(each.family.has_pairs for each in models)
    )
    # The samples do not depend on the seed, so neither do the steps and the other facts that are taken from them.
    sample_seed = checkpoint.seed if checkpoint.is_inherited else 0
    with one_blas_thread(), ExitStack() as stack:
        while True:
            blocks = stack.enter_context(rows.blocks(models_holes, without_empty))
            passes = stack.enter_context(Passes(blocks, execution.memory, loose))
            passes.count = rows.n_passes
            current_progress().stage("Reading the data")
            found = run_first_pass(
                blocks, table.shape[1] - len(rows.encoding.constants), sample_seed, wanted, passes.look
            )
            if rows.of_all_classes or not (constants := find_constants(found, rows.encoding)):
                break
            rows = rows._replace(model_encoding=rows.encoding.passing(constants), n_passes=passes.count)
            stack.close()
        if (whole := rows.of_all_classes) is not None:
            ends = np.where(found.lowest == found.highest, [whole.lowest, whole.highest], [found.lowest, found.highest])
            found = replace(found, lowest=ends[0], highest=ends[1])
        require_fittable(found, rows.encoding.numeric_labels, sizes, rows.classes)
        checkpoint.require_data(found.signature)
        found = passes.settle(found, found.origin, found.kish_factor if first.weight_kind == "survey" else 1.0)
        origin, even, found = found.origin, found.even, replace(found, even=EvenRows(0.0, ()))
        seen, anchoring = found.seen_from(origin), None
        floor = find_floor(seen)
        if even.share and found.n_rows > 2 * found.sample.capacity:
            anchoring = Anchoring(stack.enter_context(closing(AnchorSample(even, found.sample, origin, loose))), floor)
        del even, found
        yield PreparedTable(rows, origin, seen, floor, passes, checkpoint, anchoring)


def for_each_class(rows: Rows) -> Rows:
    """With what the mixtures of all classes must agree on: which columns are constant, and the others' ranges."""
    while True:
        with rows._replace(labels=None).blocks(models_holes=False) as blocks:
            found = run_first_pass(blocks, rows.table.shape[1], 0, Wanted())
        if not (constants := find_constants(found, rows.encoding)):
            return rows._replace(of_all_classes=found)
        rows = rows._replace(model_encoding=rows.encoding.passing(constants))


def domain_of(found: FirstPass, encoding: Encoding) -> Domain:
    """Of the table's columns, in the user's units."""
    if encoding.is_plain:
        return Domain.of(found.sample.cells, found.lowest, found.highest)
    return Domain.decoded(encoding, found.sample.cells, found.sample.marks, np.stack([found.lowest, found.highest]))


def in_canonical_order(run: Run, floor: Floor) -> Parameters:
    """By the mean of the first column; where that ties to round-off, by the second, and so on; then by weight.

    The components that labels name stay where they are.
    """
    parameters = run.result.parameters
    if run.settings.family.keeps_order:
        return parameters
    places = np.minimum(np.arange(len(parameters.weights)), run.settings.family.n_classes)
    means = parameters.column_means
    steps = np.rint((means - means.min(axis=0)) / np.sqrt(floor.variances))
    return parameters.reordered(np.lexsort([parameters.weights, *steps.T[::-1], places]))
