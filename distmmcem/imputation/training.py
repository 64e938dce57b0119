"""Fitting the automatic imputer: a sample chooses and starts the members, and they share a few passes over all rows."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cache, partial
from itertools import compress, cycle, islice

import numpy as np

from distmmcem.columns.relations import Relation, find_relations
from distmmcem.common.arrays import Floats, Integers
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
from distmmcem.imputation.ensemble import Ensemble
from distmmcem.imputation.finishing import finished
from distmmcem.imputation.members import Member
from distmmcem.imputation.recipes import FLOORS, RIDGES, Fitter, Recipe, ScaledRows
from distmmcem.imputation.rehearsal import Ranks, Rehearsal, Samples
from distmmcem.imputation.relations import Relations
from distmmcem.imputation.scores import level_scores
from distmmcem.imputation.tuning import Trials
from distmmcem.imputation.views import View
from distmmcem.kernels.packing import pack
from distmmcem.kernels.simd.streams import Purpose, generator_for, stream_key
from distmmcem.kernels.tiles import Tiles
from distmmcem.model.scales import Scale, Scales
from distmmcem.search.directions import MOST_PAIRED, is_wide, suits_factors
from distmmcem.search.factor_analysis import MOST_FACTORS

_PASS_CELLS, _PASSES = 4_000_000, (2, 6)
_CHEAP_PAIRS = 2e7  # rows x columns^2, up to which full covariances take seconds. Mixtures of them fill a little better
_ODDS_VARIANCE = 100.0  # of the logits of draws. Shrinkage would weaken what is estimated from those
# From asinh, in log-likelihood per value, for each set of scales. Past the first, a linear scale may still have the
# smaller squared error, which a few huge values decide, but it fills all the others at the wrong size.
_GAINS = 2.0, 0.03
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
        sample, whole = samples.small, samples.is_whole(samples.small)
        linear = Scales.linear(sample.cells, domain.lowest, domain.highest)
        proposed = [] if named is None else zip(named.only(kept.tolist()), kept, domain.censored[0], strict=True)
        held = [own if j in given or (below and not own.asinh) else Scale() for own, j, below in proposed]
        only_factors = len(varying) > MOST_PAIRED and not encoding.censors
        views_of = partial(_views, _scales_to_try(linear, sample, held, only_factors), only_factors)
        views, trials = views_of(sample), Trials(samples, views_of, linear.widths, seed, pool.map)
        plain = [Recipe(k, ridge) for k in range(len(views) * (not only_factors)) for ridge in RIDGES]
        budget = Budget.of(
            found.n_rows,
            len(varying) + max(len(levels), views[-1].n_scores),
            whole,
            sample.marks.censored_share,
            settings.effort,
        )
        # Few factors would miss what ties a category to one column, so they serve there only if they must.
        is_dear = only_factors or (found.n_rows * len(varying) ** 2 > _CHEAP_PAIRS and not levels)
        if trials.choose_kind(plain, _on_factors(sample, views[0]) if is_dear else []):
            budget = budget.on_factors(found.n_rows)
        tuning = trials.grown(budget.largest)
        recipes, shares, held_out = for_means(tuning, budget)
        errors[[*varying, *levels]] = relative_errors(held_out, linear.forward(sample.cells))

        current_progress().stage("Fitting the members")
        fitter, n_members = Fitter(sample, survey or not whole, views), len(recipes)
        members = list(pool.map(fitter.fit, recipes, [[seed, 2, k] for k in range(n_members)]))
        best = [each._replace(odds_variance=_ODDS_VARIANCE * bool(levels)) for each in for_draws(tuning, budget)]
        starts = list(pool.map(fitter.fit_best, best, [[seed, 4, k] for k in range(len(best))]))
        keys = [stream_key(seed, Purpose.BOOTSTRAP, k) for k in range(budget.n_replicates)]
        recipes += islice(cycle(best), len(keys))
        members += pool.map(fitter.replicate, cycle(best), cycle(starts), keys)
        n_passes = 0 if whole else int(np.clip(_PASS_CELLS // (found.n_rows * width), *_PASSES))
        for count in range(n_passes):
            current_progress().stage(f"Pass {count + 1} of {n_passes} for all members")
            members = _after_pass(blocks, kept, factor, survey, members)

        current_progress().stage("Finishing the members")
        finish = partial(finished, samples.large, survey or not samples.is_whole(samples.large))
        fitted = list(pool.map(finish, recipes, members, [[seed, 5, k] for k in range(len(members))]))
        ensemble = replace(ensemble, n_passes=rows.n_passes + 1 + n_passes, views=views, shares=shares)
        ensemble = replace(ensemble, members=fitted[:n_members], replicates=fitted[n_members:])
        related = [] if only_factors else _relations(sample, linear, fitter)
        ensemble = replace(ensemble, relations=Relations.of(related, sample.cells, varying))
        return replace(ensemble, calibrations=_calibrations(ensemble, sample)), found


def _views(scales: Sequence[Scales], only_scored: bool, rows: Rehearsal) -> list[View]:
    """Mixtures without scores can have more components, and may fill better. Draws need the scores."""
    levels = rows.encoding.levels
    kinds = [()] * (not (levels and only_scored)) + [level_scores(rows) for _ in list(levels)[:1]]
    return [View(each, levels, scores) for scores in kinds for each in scales]


def _relations(sample: Rehearsal, linear: Scales, fitter: Fitter) -> list[Relation]:
    """Among the columns that have no limits."""

    def covariance() -> Floats | None:
        if (scales := fitter.rows[0].view.scales).bent.any():
            return None
        return np.asarray(
            fitter.fit(Recipe(0, RIDGES[0]), []).parameters.covariances[0] * np.outer(scales.widths, scales.widths)
        )

    return find_relations(np.where(sample.marks.censored, np.nan, sample.cells), linear.widths, covariance)


def _scales_to_try(linear: Scales, sample: Rehearsal, named: Sequence[Scale], only_linear: bool) -> list[Scales]:
    """A censored column has only one: a curve that suits its values may be wild past its limit."""
    given = {j: own for j, own in enumerate(linear) if sample.domain.censored[:, j].any()}
    given |= {j: scale for j, scale in enumerate(named) if scale != Scale()}
    kinds = [linear] if only_linear else [linear.normalising(sample.cells, gain) for gain in _GAINS]
    return list(map(Scales.of, dict.fromkeys(tuple(given.get(j, own) for j, own in enumerate(each)) for each in kinds)))


def _on_factors(sample: Rehearsal, view: View) -> list[Recipe]:
    """For a table that suits factors: with as many as it shows, with twice as many, and with t noise."""
    if not is_wide(sample.cells.shape[1]) or sample.encoding.censors:
        return []
    if not suits_factors(term := ScaledRows(sample, False, view).factors("auto", None)):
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
    steps = [(member.view, member.e_step(survey)) for member in members]
    n_bytes = sum(step.n_bytes for _, step in steps)
    if len(members) > 1 and n_bytes > MOST_PASS_BYTES:
        halves = members[: len(members) // 2], members[len(members) // 2 :]
        return [member for half in halves for member in _after_pass(blocks, varying, factor, survey, half)]
    found = blocks.map(partial(_e_steps, varying, factor, steps), 2 * n_bytes).merge(n_bytes)
    return [member.after(statistics) for member, statistics in zip(members, found.statistics, strict=True)]


def _e_steps(varying: Integers, factor: float, steps: Sequence[tuple[View, Step]], block: Block) -> _Found:
    cells, weights, marks = block.cells[:, varying], block.weights * factor, block.marks.only_columns(varying)
    cells = cells if weights.all() else np.where(weights[:, None] > 0, cells, np.nan)

    @cache
    def tiles(view: View, loose: bool) -> Tiles:
        seen = view.of(cells, marks)
        return pack(seen.cells, weights, block.first_row, marks=seen.marks, loose=loose)

    return _Found([step(tiles(view, step.loose)) for view, step in steps])


def _calibrations(ensemble: Ensemble, sample: Rehearsal) -> dict[int, Calibration]:
    """Every observed cell of a column with common values and no limit is hidden once for each replicate."""
    (cells, marks, weights, domain, encoding, _), varying = sample, ensemble.varying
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
