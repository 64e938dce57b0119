"""Fitting the automatic imputer: a sample chooses and starts the members, and they share a few passes over all rows."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import compress, cycle, islice

import numpy as np

from distmmcem.common.arrays import Integers
from distmmcem.common.blas import one_blas_thread
from distmmcem.common.progress import current_progress
from distmmcem.common.validation import MOST_PLAIN_COLUMNS, require_few_columns
from distmmcem.components.base import Statistics, Step
from distmmcem.engine.batches import Block
from distmmcem.engine.blocks import Blocks
from distmmcem.engine.cluster import count_threads
from distmmcem.engine.first_pass import FirstPass, Wanted, run_first_pass
from distmmcem.engine.rows import Rows
from distmmcem.engine.rowwise import RowBlock
from distmmcem.fitting.checks import require_in_domain, require_values
from distmmcem.fitting.loop import MOST_PASS_BYTES
from distmmcem.fitting.preparation import domain_of
from distmmcem.fitting.settings import Settings
from distmmcem.imputation.calibration import Calibration, common_values
from distmmcem.imputation.choice import LEAST_CELLS, Budget, for_draws, for_means, relative_errors
from distmmcem.imputation.ensemble import Ensemble, ScaledMixture
from distmmcem.imputation.members import Member
from distmmcem.imputation.recipes import FLOORS, RIDGES, Fitter, Recipe, Rehearsal, ScaledRows
from distmmcem.imputation.tuning import Trials
from distmmcem.kernels.packing import pack
from distmmcem.kernels.simd.streams import Purpose, generator_for, stream_key
from distmmcem.kernels.tiles import Tiles
from distmmcem.model.domain import Domain
from distmmcem.model.encoding import Encoding
from distmmcem.model.scales import Scale, Scales
from distmmcem.search.directions import MOST_PAIRED, is_wide, suits_factors
from distmmcem.search.factor_analysis import MOST_FACTORS

_SAMPLE_CELLS, _SAMPLE_ROWS = 120_000, (2_000, 20_000)
_PASS_CELLS, _PASSES = 4_000_000, (2, 6)
_CHEAP_PAIRS = 2e7  # rows x columns^2, up to which full covariances take seconds. Mixtures of them fill a little better
_CALIBRATION_PARTS = 5


def fit_ensemble(rows: Rows, settings: Settings, seed: int, given: Sequence[int]) -> tuple[Ensemble, FirstPass]:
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
        found = run_first_pass(blocks, table.shape[1], seed, Wanted())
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
        sample, whole = _sample(found, kept, factor, domain, encoding)
        linear = Scales.linear(sample.cells, domain.lowest, domain.highest)
        proposed = [] if named is None else zip(named.only(kept.tolist()), kept, domain.censored[0], strict=True)
        held = [own if j in given or (below and not own.asinh) else Scale() for own, j, below in proposed]
        only_factors = len(varying) > MOST_PAIRED and not encoding.censors
        scales = _scales_to_try(linear, sample, held, only_factors)
        plain = [Recipe(k, ridge) for k in range(len(scales) * (not only_factors)) for ridge in RIDGES]
        trials = Trials(sample, scales, linear.widths, seed, pool.map)
        budget = Budget.of(found.n_rows, width, whole, sample.marks.censored_share, settings.effort)
        is_dear = only_factors or found.n_rows * len(varying) ** 2 > _CHEAP_PAIRS
        if trials.choose_kind(plain, _on_factors(sample, scales[0]) if is_dear else []):
            budget = budget.on_factors(found.n_rows)
        tuning = trials.grown(budget.largest)
        recipes, shares, held_out = for_means(tuning, budget)
        n_levels = list(map(len, encoding.levels.values()))
        errors[[*varying, *levels]] = relative_errors(held_out, linear.forward(sample.cells), n_levels)

        current_progress().stage("Fitting the members")
        fitter, n_members = Fitter(sample, survey or not whole, scales), len(recipes)
        members = list(pool.map(fitter.fit, recipes, [[seed, 2, k] for k in range(n_members)]))
        best = for_draws(tuning, budget)
        starts = list(pool.map(fitter.fit_best, best, [[seed, 4, k] for k in range(len(best))]))
        keys = [stream_key(seed, Purpose.BOOTSTRAP, k) for k in range(budget.n_replicates)]
        recipes += islice(cycle(best), len(keys))
        members += pool.map(fitter.replicate, cycle(best), cycle(starts), keys)
        n_passes = 0 if whole else int(np.clip(_PASS_CELLS // (found.n_rows * width), *_PASSES))
        for count in range(n_passes):
            current_progress().stage(f"Pass {count + 1} of {n_passes} for all members")
            members = _after_pass(blocks, kept, factor, survey, members)

        fitted = [ScaledMixture(recipe.scales, each.parameters) for recipe, each in zip(recipes, members, strict=True)]
        ensemble = replace(ensemble, n_passes=rows.n_passes + 1 + n_passes, scales=scales, shares=shares)
        ensemble = replace(ensemble, members=fitted[:n_members], replicates=fitted[n_members:])
        return replace(ensemble, calibrations=_calibrations(ensemble, sample)), found


def _sample(
    found: FirstPass, kept: Integers, factor: float, domain: Domain, encoding: Encoding
) -> tuple[Rehearsal, bool]:
    """And whether it is the whole table."""
    sample = found.sample.trimmed(int(np.clip(_SAMPLE_CELLS // (len(kept) + len(encoding.levels)), *_SAMPLE_ROWS)))
    weights, whole = sample.weigh(sample), len(sample.cells) == found.n_rows
    weights = weights * (factor if whole else weights.sum() / (weights @ weights))
    return Rehearsal(sample.cells[:, kept], sample.marks.only_columns(kept), weights, domain, encoding), whole


def _scales_to_try(linear: Scales, sample: Rehearsal, named: Sequence[Scale], only_linear: bool) -> list[Scales]:
    """A censored column has only one: a curve that suits its values may be wild past its limit."""
    given = {j: own for j, own in enumerate(linear) if sample.domain.censored[:, j].any()}
    given |= {j: scale for j, scale in enumerate(named) if scale != Scale()}
    kinds = [linear] if only_linear else [linear, linear.normalising(sample.cells)]
    return list(map(Scales.of, dict.fromkeys(tuple(given.get(j, own) for j, own in enumerate(each)) for each in kinds)))


def _on_factors(sample: Rehearsal, scales: Scales) -> list[Recipe]:
    """For a table that suits factors: with as many as it shows, with twice as many, and with t noise."""
    if not is_wide(sample.cells.shape[1]) or sample.encoding.censors:
        return []
    if not suits_factors(term := ScaledRows(sample, False, scales).factors("auto", None)):
        return []
    counts = dict.fromkeys([term.count, min(2 * term.count, MOST_FACTORS, sample.cells.shape[1] // 2)])
    plain = [Recipe(0, floor, n_factors=count) for count in counts for floor in FLOORS]
    return [*plain, plain[0]._replace(robust="cells")]


@dataclass(frozen=True, eq=False)
class _Found:
    statistics: list[Statistics]

    def __add__(self, other: "_Found") -> "_Found":
        return _Found([first + second for first, second in zip(self.statistics, other.statistics, strict=True)])


def _after_pass(
    blocks: Blocks[Block], varying: Integers, factor: float, survey: bool, members: list[Member]
) -> list[Member]:
    steps = [(member.scales, member.e_step(survey)) for member in members]
    n_bytes = sum(step.n_bytes for _, step in steps)
    if len(members) > 1 and n_bytes > MOST_PASS_BYTES:
        halves = members[: len(members) // 2], members[len(members) // 2 :]
        return [member for half in halves for member in _after_pass(blocks, varying, factor, survey, half)]
    found = blocks.map(partial(_e_steps, varying, factor, steps), 2 * n_bytes).merge(n_bytes)
    return [member.after(statistics) for member, statistics in zip(members, found.statistics, strict=True)]


def _e_steps(varying: Integers, factor: float, steps: Sequence[tuple[Scales, Step]], block: Block) -> _Found:
    cells, weights, marks = block.cells[:, varying], block.weights * factor, block.marks.only_columns(varying)
    cells = cells if weights.all() else np.where(weights[:, None] > 0, cells, np.nan)

    @cache
    def tiles(scales: Scales, loose: bool) -> Tiles:
        return pack(scales.forward(cells), weights, block.first_row, marks=marks, loose=loose)

    return _Found([step(tiles(scales, step.loose)) for scales, step in steps])


def _calibrations(ensemble: Ensemble, sample: Rehearsal) -> dict[int, Calibration]:
    """Every observed cell of a column with common values and no limit is hidden once for each replicate."""
    (cells, marks, weights, domain, encoding), varying = sample, ensemble.varying
    tied = np.array([len(common_values(column)) > 0 for column in cells.T], bool) & ~domain.censored.any(axis=0)
    if not tied.any():
        return {}
    current_progress().stage("Calibrating the draws")
    table = encoding.widened(np.full((len(cells), len(encoding.numeric)), np.nan), marks.codes)
    sides, draws = np.zeros(table.shape, np.int8), np.empty((len(ensemble.replicates), *cells.shape))
    sides[:, varying] = 0 if marks.sides is None else marks.sides
    parts = generator_for(Purpose.HELD_OUT, ensemble.seed, 1).integers(_CALIBRATION_PARTS, size=cells.shape)
    for part in range(_CALIBRATION_PARTS):
        hidden = tied & (parts == part)
        table[:, varying] = np.where(hidden, np.nan, cells)
        block = RowBlock(table, part * len(cells), None, None if marks.sides is None else sides)
        for index, copy in enumerate(draws):
            copy[hidden] = ensemble.draws(block, ensemble.seed + 1, [index], None)[:, 0, varying][hidden]
    found = {
        j: Calibration.of(cells[seen, j], weights[seen], draws[:, seen, j], domain.bounds[:, j], domain.steps[j])
        for j, seen in compress(enumerate(~np.isnan(cells.T)), tied)
    }
    return {j: each for j, each in found.items() if each is not None}
