"""Fitting the automatic imputer: a sample chooses and starts the members, and they share a few passes over all rows."""

from collections.abc import Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import compress, cycle, islice

import numpy as np

from distmmcem.columns.relations import find_relations
from distmmcem.common.arrays import Floats, Integers
from distmmcem.common.blas import one_blas_thread
from distmmcem.common.progress import current_progress
from distmmcem.common.validation import MOST_PLAIN_COLUMNS, require_few_columns
from distmmcem.engine.cluster import count_threads
from distmmcem.engine.first_pass import FirstPass, Wanted, run_first_pass
from distmmcem.engine.rows import Rows
from distmmcem.engine.rowwise import RowBlock
from distmmcem.fitting.checks import require_in_domain, require_values
from distmmcem.fitting.preparation import domain_of
from distmmcem.fitting.settings import Settings
from distmmcem.imputation.calibration import Calibration, common_values
from distmmcem.imputation.choice import LEAST_CELLS
from distmmcem.imputation.ensemble import Ensemble
from distmmcem.imputation.finishing import finished
from distmmcem.imputation.members import Member
from distmmcem.imputation.planning import Plan
from distmmcem.imputation.recipes import RIDGES, Fitter, Recipe
from distmmcem.imputation.relations import Relations
from distmmcem.imputation.shared_passes import after_pass
from distmmcem.imputation.tuning_sample import Ranks, Samples, TuningSample
from distmmcem.kernels.simd.streams import Purpose, generator_for, stream_key
from distmmcem.model.scales import Scale, Scales
from distmmcem.search.directions import MOST_PAIRED

_PASS_CELLS, _PASSES = 4_000_000, (2, 6)
_CALIBRATION_PARTS = 5


def fit_ensemble(
    rows: Rows, settings: Settings, seed: int, given: Sequence[int], ranks: Ranks
) -> tuple[Ensemble, FirstPass]:
    """The first pass is in the user's units. A scale of the `rows` holds in all members if it was `given` or is safe.

    A power is safe in a column that is censored below, where it shortens the tail that is not seen. It would lengthen
    that over a ceiling, and rows that are high in other columns would be filled far out.
    """
    table, named, encoding = rows.table, rows.encoding.scales, replace(rows.encoding, scales=None)
    rows, levels = rows._replace(model_encoding=encoding), list(encoding.levels)
    survey = settings.weight_kind == "survey"
    require_few_columns(table.shape[1])
    if encoding.censors and table.shape[1] > MOST_PLAIN_COLUMNS:
        raise ValueError(f"With censored cells the limit is {MOST_PLAIN_COLUMNS:,} columns. Choose some with columns=.")
    with one_blas_thread(), rows.blocks(models_holes=False) as blocks, ThreadPoolExecutor(count_threads(None)) as pool:
        current_progress().stage("Reading the data")
        found = run_first_pass(blocks, table.shape[1], seed, Wanted(pairs=len(encoding.numeric) <= MOST_PAIRED))
        require_values(found, encoding.numeric_labels)
        if named is not None:
            require_in_domain(found, encoding, named)
        domain, seen = domain_of(found, encoding), encoding.widened(found.sample.cells, found.sample.marks.codes)
        errors = np.where(np.count_nonzero(~np.isnan(seen), axis=0) < LEAST_CELLS, np.nan, 0.0)
        facts = table.columns, table.missing_values, table.names_used, replace(encoding, flagged=()), seed, 1
        ensemble = Ensemble(*facts, domain, errors, (), (), np.empty((0, 0)), (), {})
        if not (width := len(varying := ensemble.varying) + len(levels)):
            return ensemble, found

        # The shrinkage counts in rows, so weights must add up to at least the rows that they are worth.
        factor = found.kish_factor if survey else max(found.kish_factor, 1.0)
        kept, domain = np.searchsorted(encoding.numeric, varying), domain.only(varying)
        samples = Samples.of(found, kept, factor, domain, encoding, ranks)
        proposed = [] if named is None else zip(named.only(kept.tolist()), kept, domain.censored[0], strict=True)
        held = [own if j in given or (below and not own.asinh) else Scale() for own, j, below in proposed]
        plan = Plan.of(samples, held, settings.effort, seed, pool.map)
        errors[[*varying, *levels]] = plan.errors

        whole = samples.is_whole(samples.small)
        n_passes = 0 if whole else int(np.clip(_PASS_CELLS // (found.n_rows * width), *_PASSES))
        fitter = Fitter(samples.small, survey or not whole, plan.views)
        recipes, members = _started(plan, fitter, seed, pool)
        moving = [k for k, each in enumerate(recipes) if not each.n_experts]  # a gate need only part the rows
        for count in range(n_passes):
            current_progress().stage(f"Pass {count + 1} of {n_passes} for all members")
            for k, each in zip(
                moving, after_pass(blocks, kept, factor, survey, [members[k] for k in moving]), strict=True
            ):
                members[k] = each

        current_progress().stage("Finishing the members")
        finish = partial(finished, samples.large, survey or not samples.is_whole(samples.large))
        fitted, count = (
            list(pool.map(finish, recipes, members, [[seed, 5, k] for k in range(len(members))])),
            len(plan.shares),
        )
        ensemble = replace(ensemble, n_passes=rows.n_passes + 1 + n_passes, views=plan.views, shares=plan.shares)
        ensemble = replace(ensemble, members=fitted[:count], replicates=fitted[count:])
        relations = _relations(samples.small, fitter, varying)
        return replace(ensemble, relations=relations, calibrations=_calibrations(ensemble, samples.small, pool)), found


def _started(plan: Plan, fitter: Fitter, seed: int, pool: Executor) -> tuple[list[Recipe], list[Member]]:
    """On the small sample: the members, and then the replicates."""
    current_progress().stage("Fitting the members")
    members = list(pool.map(fitter.fit, plan.for_means, [[seed, 2, k] for k in range(len(plan.for_means))]))
    starts = list(pool.map(fitter.fit_best, plan.for_draws, [[seed, 4, k] for k in range(len(plan.for_draws))]))
    keys = [stream_key(seed, Purpose.BOOTSTRAP, k) for k in range(plan.n_replicates)]
    members += pool.map(fitter.replicate, cycle(plan.for_draws), cycle(starts), keys)
    return [*plan.for_means, *islice(cycle(plan.for_draws), len(keys))], members


def _relations(sample: TuningSample, fitter: Fitter, positions: Integers) -> Relations | None:
    """Not in a wide table, where smoothing or interpolation leaves very many."""
    if len(positions) > MOST_PAIRED:
        return None
    cells, scales = np.where(sample.marks.censored, np.nan, sample.cells), fitter.rows[0].view.scales

    def covariance() -> Floats | None:
        if scales.bent.any():
            return None
        return np.asarray(
            fitter.fit(Recipe(0, RIDGES[0]), []).parameters.covariances[0] * np.outer(*[scales.widths] * 2)
        )

    spreads = Scales.linear(cells, sample.domain.lowest, sample.domain.highest).widths
    return Relations.of(find_relations(cells, spreads, covariance), cells, positions)


def _calibrations(ensemble: Ensemble, sample: TuningSample, pool: Executor) -> dict[int, Calibration]:
    """Every observed cell of a column with common values and no limit is hidden once for each replicate."""
    (cells, marks, weights, domain, encoding, _), varying = sample, ensemble.varying
    tied = np.array([len(common_values(column)) > 0 for column in cells.T], bool) & ~domain.censored.any(axis=0)
    if not tied.any():
        return {}
    current_progress().stage("Calibrating the draws")
    sides, draws = (
        np.zeros((len(cells), ensemble.n_columns), np.int8),
        np.empty((len(ensemble.replicates), *cells.shape)),
    )
    sides[:, varying] = 0 if marks.sides is None else marks.sides
    parts = generator_for(Purpose.HELD_OUT, ensemble.seed, 1).integers(_CALIBRATION_PARTS, size=cells.shape)

    def draw(part: int) -> None:
        table = encoding.widened(np.full((len(cells), len(encoding.numeric)), np.nan), marks.codes)
        table[:, varying] = np.where(hidden := tied & (parts == part), np.nan, cells)
        block = RowBlock(table, part * len(cells), None, None if marks.sides is None else sides)
        for index, copy in enumerate(draws):
            copy[hidden] = ensemble.draws(block, ensemble.seed + 1, [index], None)[:, 0, varying][hidden]

    list(pool.map(draw, range(_CALIBRATION_PARTS)))
    found = {
        j: Calibration.of(cells[seen, j], weights[seen], draws[:, seen, j], domain.bounds[:, j], domain.steps[j])
        for j, seen in compress(enumerate(~np.isnan(cells.T)), tied)
    }
    return {j: each for j, each in found.items() if each is not None}
