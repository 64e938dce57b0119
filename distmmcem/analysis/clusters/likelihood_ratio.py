"""The bootstrap likelihood-ratio test of G components against G + 1 (McLachlan, 1987).

Tables are simulated from the null fit, rounded as the data is, and given its holes. The larger model gets the same
search on them as on the data, which is what makes the test hold its level whatever that search misses. Two things save
work: a table whose statistic is plainly short of the data's gets only a glance, and a large p-value needs few tables.
"""

import math
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from typing import NamedTuple

import numpy as np
import pandas as pd

from distmmcem.analysis.clusters.grouping import require_rows
from distmmcem.common.arrays import Floats
from distmmcem.common.blas import one_blas_thread
from distmmcem.common.progress import current_progress, silently
from distmmcem.engine.batches import Block
from distmmcem.engine.blocks import Blocks
from distmmcem.engine.cluster import map_tasks
from distmmcem.engine.first_pass import Wanted, run_first_pass
from distmmcem.engine.rows import Rows
from distmmcem.errors import DataWarning, DegenerateFitWarning, counted, warn
from distmmcem.fitting.checks import find_floor
from distmmcem.fitting.preparation import Execution
from distmmcem.fitting.run import Run
from distmmcem.fitting.settings import Settings
from distmmcem.io.table.table import Table
from distmmcem.kernels.simd.streams import Purpose, generator_for
from distmmcem.model.domain import Domain
from distmmcem.model.parameters import Parameters
from distmmcem.model.sampling import sample_rows
from distmmcem.model.terms.resolution import Resolution
from distmmcem.search.budget import Budget, hole_counts, scale_of
from distmmcem.search.fit import fit_rows
from distmmcem.search.ladder import Ladder
from distmmcem.search.maxima import Search
from distmmcem.search.race import BRIEF, TO_CONVERGENCE, TRIAL, Pace, race, ranked
from distmmcem.search.starts import generator_for as generator_for_starts

MOST_ROWS = 10_000
_STARTS, _GLANCES = 8, 2  # of each kind, in the search; and in a glance
_PILOTS = 10  # tables that get the whole search in any case


def likelihood_ratio_table(rows: Rows, largest: Settings, sizes: list[int], count: int, seed: int) -> pd.DataFrame:
    """`largest` has one component more than the last of the `sizes`. Its fit says whether the values need steps."""
    if not rows.encoding.is_plain:
        raise ValueError(
            "The test simulates Gaussian columns, and this table has categorical or censored ones. Leave those out, or "
            "compare by BIC with select_model."
        )
    cells = _rows_to_test(rows, seed)
    current_progress().stage("Fitting")
    with silently():
        fit = fit_rows(Rows(Table(cells, rows.table.columns)), largest, seed, Execution("auto", None)).fit
    assert fit.domain is not None
    terms = [term for term in fit.family.terms if isinstance(term, Resolution)]
    cells, domain = cells[:, fit.encoding.numeric], fit.domain.only(fit.encoding.numeric)  # without constant columns
    cells = cells[~np.isnan(cells).all(axis=1)]

    found = []
    for size in sizes:
        null = fit.settings.for_model(fit.settings.covariance_type, size, *terms)
        with one_blas_thread():
            both = _Comparison(cells, null, seed)
            statistic, parameters = both.tested(both.null_fit())
        if parameters is None:
            text = f"The fit of {counted(size, 'component')} collapses or rests on a few rows"
            warn(f"{text}, so it is not tested. Try fewer.", DegenerateFitWarning)
            found.append((size, math.nan, math.nan, len(cells)))
            continue
        simulated = _Null(parameters, null, np.isnan(cells), domain, seed)
        found.append((size, statistic, _p_value(simulated, statistic, count), len(cells)))
    return pd.DataFrame(found, columns=["n_components", "statistic", "p_value", "n_rows"])


def _p_value(null: "_Null", observed: float, count: int) -> float:
    """Sequential, after Besag and Clifford (1991): it stops once enough tables have reached the `observed` statistic.

    The whole search is taken to add less to a glance's statistic than all of the largest among the pilots.
    """
    stage = f"Testing {null.settings.n_components} against {null.settings.n_components + 1}: table {{}}".format
    pilots = list(map_tasks(partial(null.statistic, -math.inf), range(min(count, _PILOTS)), stage))
    others = map_tasks(partial(null.statistic, observed - max(pilots)), range(_PILOTS, count), stage)
    n_reached, enough = 0, max(_PILOTS, (count + 1) // 10)
    for n_tables, statistic in enumerate(chain(pilots, others), 1):
        if (n_reached := n_reached + (statistic >= observed)) == enough:
            return enough / n_tables
    return (1 + n_reached) / (count + 1)


def _rows_to_test(rows: Rows, seed: int) -> Floats:
    current_progress().stage("Reading the data")
    with rows.blocks(models_holes=False) as blocks:
        found = run_first_pass(blocks, rows.table.shape[1], seed, Wanted())
    require_rows(found.total_weight)
    cells = found.sample.trimmed(MOST_ROWS).cells
    if len(cells) < found.n_rows:
        warn(
            f"The table has {found.n_rows:,} rows, too many to simulate and fit hundreds of times, so the test is made "
            f"on a random {len(cells):,}. It holds its level, but can miss a small cluster. On so many rows, choose "
            "by select_model and merge.",
            DataWarning,
        )
    return cells


@dataclass(frozen=True, eq=False)
class _Null:
    parameters: Parameters
    settings: Settings
    holes: np.ndarray
    domain: Domain
    seed: int

    def statistic(self, least: float, number: int) -> float:
        """Of one simulated table. If a glance gives less than `least`, that is all."""
        generator = generator_for(Purpose.NULL_TABLES, self.seed, self.settings.n_components, number)
        rows = sample_rows(self.parameters, len(self.holes), generator)[0]
        rows = self.domain.rounded(rows, Domain.unknown(rows.shape[1]).bounds)
        with one_blas_thread():
            both = _Comparison(np.where(self.holes, np.nan, rows), self.settings, int(generator.integers(2**62)))
            small = both.null_fit_from(self.parameters)
            if least > 0 and (glance := both.glance(small)) < least:
                return glance
            return both.tested(small).statistic


class _Tested(NamedTuple):
    statistic: float  # twice the log-likelihood ratio
    parameters: Parameters | None  # of the null fit, if it is sound


class _Comparison:
    """The fits of one table with the null's components, and with one more."""

    def __init__(self, cells: Floats, null: Settings, seed: int) -> None:
        self._null, self._larger, self._seed = null, null.sized(null.n_components + 1), seed
        blocks = Blocks(Block.checked(0, cells, None, None), (len(cells), cells.shape[1]))
        found = run_first_pass(blocks, cells.shape[1], seed, Wanted())
        self._origin, found = found.origin, found.seen_from(found.origin)
        ladder = Ladder(self._larger, found, find_floor(found))
        self._search, self._rows = Search(ladder), ladder.wider or ladder.lowest

    def null_fit(self) -> Run:
        """By the search of a single fit."""
        budget = Budget.for_search([self._null], hole_counts(self._rows.cells), len(self._rows.cells))
        return self._on_all_rows(self._search.best(self._null, self._seed, budget).runs[0])

    def null_fit_from(self, truth: Parameters) -> Run:
        return self._raced([truth.shifted(-self._origin)], self._null, BRIEF)

    def glance(self, small: Run) -> float:
        large = self._raced(self._grown(small, _GLANCES), self._larger, BRIEF)
        return 2 * (large.score.log_likelihood - small.score.log_likelihood)

    def tested(self, small: Run) -> _Tested:
        """Each model also starts from the other's fit: with a component added in several ways, or with two joined.

        A null fit that stopped at a poor maximum would pass for evidence of one more component.
        """
        starts, larger, rows = self._search.starts, self._larger, self._rows
        count = round(_STARTS * scale_of(larger) ** 0.5)
        partitions = starts.partitions(larger.n_components, generator_for_starts(larger, self._seed, 0))
        entries = [starts.from_partition(labels, larger) for labels in islice(partitions, count)]
        large = self._on_all_rows(self._raced([*entries, *self._grown(small, count)], larger, TRIAL))
        if self._null.n_components > 1:
            joined = self._raced(starts.shrunk(large.result.parameters, count), self._null, BRIEF)
            small = ranked(rows, [small, joined])[0]
        small = self._on_all_rows(small)
        gain = 0.0 if rows.flaw(large) else max(large.score.log_likelihood - small.score.log_likelihood, 0.0)
        return _Tested(2 * gain, None if rows.flaw(small) else small.result.parameters.shifted(self._origin))

    def _grown(self, small: Run, count: int) -> list[Parameters]:
        generator = generator_for_starts(self._larger, self._seed, 2)
        return list(islice(self._search.starts.grown(small.result.parameters, generator), count))

    def _raced(self, starts: list[Parameters], settings: Settings, pace: Pace) -> Run:
        """The winner on the lowest rows, with its score on all."""
        run, rows = self._search.race([], starts, settings, pace, Budget())[0], self._rows
        return run if rows is self._search.rows else rows.advance(rows.run_from(run.result.parameters, settings), 4)

    def _on_all_rows(self, run: Run) -> Run:
        rows = self._rows
        entry = run if rows is self._search.rows else rows.run_from(run.result.parameters, run.settings)
        return race(rows, [entry], TO_CONVERGENCE, Budget())[0]
