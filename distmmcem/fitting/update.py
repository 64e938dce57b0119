"""Adding rows to a fit, without the rows that it has seen.

At a maximum, the parameters and the number of rows imply the old rows' statistics. To hold those fixed would lose what
the old rows say under better parameters, which is much where clusters overlap or cells are missing. So they are a
`Surrogate`: anchored at the old parameters, and moved by stand-in rows that are drawn from the old model.
"""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from distmmcem.common.arrays import Floats
from distmmcem.common.blas import one_blas_thread
from distmmcem.common.progress import current_progress
from distmmcem.components.base import Evaluate, together
from distmmcem.engine.anchor_sample import AnchorSample
from distmmcem.engine.blocks import Blocks
from distmmcem.engine.extent import Extent
from distmmcem.engine.first_pass import FirstPass, Wanted, run_first_pass
from distmmcem.engine.passes import Passes
from distmmcem.engine.rows import Rows
from distmmcem.fitting.anchoring import Anchoring
from distmmcem.fitting.checks import require_values
from distmmcem.fitting.fit import Fit
from distmmcem.fitting.loop import iterate, score_of
from distmmcem.fitting.preparation import domain_of
from distmmcem.fitting.run import Run
from distmmcem.fitting.settings import Settings
from distmmcem.fitting.stand_ins import draw_stand_ins
from distmmcem.fitting.stopping import round_off
from distmmcem.fitting.surrogate import OutOfReachError, Surrogate
from distmmcem.model.criteria import Score
from distmmcem.model.floor import Floor
from distmmcem.model.parameters import Parameters

# A gain in log-likelihood for each parameter, where the truth lies 0.5 below the maximum. An iteration that gains less
# ends an update that is past its first few, since on wide tables EM creeps for ever.
_CREEP, _FEWEST = 1e-4, 10
_BOLDER = 8  # at 1, ten updates of overlapping clusters lose three times as much. Higher gains no more
_MOST_STEPS = 300  # as in the budget of a fit


class Updated(NamedTuple):
    fit: Fit
    new_rows: FirstPass  # in the user's coordinates
    gain: float  # in the objective, over the old parameters


def update_fit(fit: Fit, rows: Rows, forget: float, memory: str) -> Updated:
    """`fit.settings` say how EM runs."""
    _require_possible(fit)
    kept = Score(*((1 - forget) * each for each in vars(fit.score).values()))
    with one_blas_thread(), _prepared(fit, rows._replace(model_encoding=fit.encoding), memory) as batch:
        start = fit.parameters.shifted(-batch.origin)
        settings = replace(fit.settings, family=fit.family.shifted(-batch.origin))
        for earlier in _earlier_rows(fit, kept, batch, start, settings):
            try:
                run, gain = batch.climb(start, settings, earlier, fit.seed + fit.n_updates + 1)
                break
            except OutOfReachError:
                continue
    if run.result.degenerate:
        raise ValueError(
            "With these rows a component collapses or is empty, so the model is left as it was. Add more rows at a "
            "time, lower forget=, or fit a new model."
        )
    found, encoding = batch.found, fit.encoding
    old_share, missing = kept.n_rows / (kept.n_rows + found.total_weight), found.missing_shares(encoding)
    values = encoding.decode(found.sample.uncensored().cells, found.sample.marks.codes)
    updated = replace(
        fit,
        parameters=run.result.parameters.shifted(batch.origin),
        score=replace(run.score, n_rows=kept.n_rows + found.total_weight),
        history=run.history,
        converged=run.converged,
        memory=batch.passes.memory,
        selection=None,
        bootstrap=None,
        n_passes=batch.passes.count,
        domain=fit.domain and fit.domain.joined(domain_of(found, encoding), values),
        missing_shares=missing if fit.missing_shares is None else missing + old_share * (fit.missing_shares - missing),
        extent=Extent.of_sample(rows.table, found.sample),
        n_updates=fit.n_updates + 1,
        ancestor=fit.identity,
    )
    return Updated(updated, found, gain)


@dataclass(frozen=True, eq=False)
class _Batch:
    found: FirstPass  # in the user's coordinates
    origin: Floats  # from which the passes see the rows
    passes: Passes
    floor: Floor
    anchoring: Anchoring | None

    def climb(self, start: Parameters, settings: Settings, earlier: Evaluate | None, seed: int) -> tuple[Run, float]:
        """The run, and what it gained. As on a large table, exact EM is the Monte Carlo methods' warm-up."""
        evaluate = together(self.passes, earlier)
        anchoring = self.anchoring and replace(self.anchoring, others=earlier)
        level, highest = (score_of(start, settings, each).objective for each in (evaluate, earlier or evaluate))
        first = replace(settings, method="exact") if settings.n_warmup == "auto" else settings
        run = anchoring.start(start, first) if anchoring else Run.starting_at(start, first, thorough=False)
        for (run,) in iterate([run], evaluate, self.floor, seed, anchoring):  # noqa: B020
            current_progress().iteration(count := len(run.history), run.score.log_likelihood)
            if not settings.has("tol", "max_iter", "patience", "n_warmup") and _only_creeps(run):
                run = run._replace(patience=run.patience.exhausted())
            is_over = run.finished or (count >= _MOST_STEPS and not settings.has("tol", "max_iter"))
            if earlier and count and (is_over or count % _FEWEST == 0):
                rise = score_of(run.result.parameters, settings, earlier).objective - highest
                if rise > 1 + round_off(run.score):  # the old rows were at their maximum
                    raise OutOfReachError
            if is_over:
                break
        gain = run.score.objective - level
        if first.method != settings.method:
            run = run._replace(settings=settings).warmed_up(min(len(run.history), settings.max_iter - 1), True)
            *_, (run,) = iterate([run], evaluate, self.floor, seed)
        return run, gain


def _only_creeps(run: Run) -> bool:
    if len(run.history) <= _FEWEST:
        return False
    negligible = _CREEP * run.settings.family.n_parameters(run.current.parameters.n_columns)
    return max(run.history) - max(run.history[:-3]) < 3 * negligible


@contextmanager
def _prepared(fit: Fit, rows: Rows, memory: str) -> Iterator[_Batch]:
    """Unlike a table to be fitted, a batch may be one row, or lack a column."""
    family, loose = fit.family, fit.family.factors is not None
    wanted = Wanted(holes=family.models_holes, anchor=fit.settings.is_anchored)
    with ExitStack() as stack:
        blocks = stack.enter_context(rows.blocks(family.models_holes))
        passes = stack.enter_context(Passes(blocks, memory, loose))
        current_progress().stage("Reading the new rows")
        found = run_first_pass(blocks, fit.n_columns, 0, wanted, passes.look)
        require_values(found, fit.encoding.numeric_labels)
        means, spreads = fit.parameters.column_means, np.sqrt(fit.parameters.column_variances.max(axis=0))
        is_far = np.abs(means).min(axis=0) > 1e3 * (np.ptp(means, axis=0) + 6 * spreads)
        origin = np.where(is_far, np.where(np.isfinite(found.lowest), found.lowest, means[0]), 0.0)
        passes.settle(found, origin)
        floor, anchoring = Floor.of_fitted(fit.parameters.column_variances), None
        if found.even.share and found.n_rows > 2 * found.sample.capacity:
            sample = stack.enter_context(closing(AnchorSample(found.even, found.sample, origin, loose)))
            anchoring = Anchoring(sample, floor)
        current_progress().stage("Updating")
        yield _Batch(found, origin, passes, floor, anchoring)


def _earlier_rows(
    fit: Fit, kept: Score, batch: _Batch, start: Parameters, settings: Settings
) -> Iterator[Evaluate | None]:
    """What stands for them, with less and less trust in the stand-ins. Too little holds the parameters back."""
    if not kept.n_rows:
        yield None
        return
    block, component = draw_stand_ins(fit, batch.found.sample, kept.n_rows), settings.component
    passes = Passes(Blocks(block._replace(cells=block.cells - batch.origin), block.cells.shape))
    stand_ins: Evaluate = lambda steps: passes([step.exact for step in steps])  # noqa: E731
    anchor = component.e_step(start)
    implied = component.implied(start, like := stand_ins([anchor])[0], kept)
    safe = component.share_within(like, implied)  # with more trust, the surrogate may rise for ever
    for trust in (1 - (1 - safe) / _BOLDER, safe, 0.0):
        yield Surrogate(component, anchor, implied, stand_ins, trust, kept.n_rows / len(block.cells))


def _require_possible(fit: Fit) -> None:
    if fit.degenerate:
        raise ValueError(
            "A degenerate fit is no maximum, so its parameters do not stand for its rows and it cannot be updated. "
            "Fit again with prior='default', fewer components or more rows."
        )
    if fit.settings.weight_kind == "survey":
        raise ValueError(
            "A model with weight_kind='survey' cannot be updated: it keeps only the effective number of rows, and so "
            "cannot weigh the old ones against the new. Fit all rows again."
        )
