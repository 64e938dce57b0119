"""The bootstrap likelihood-ratio test of G components against G + 1 (McLachlan, 1987).

Tables are simulated from the null fit, rounded as the data is, and given its holes. Both models get the same search on
them as on the data, which is what makes the test hold its level whatever that search misses.
"""

import math
from dataclasses import dataclass
from itertools import islice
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
from distmmcem.errors import DataWarning, DegenerateFitWarning, warn
from distmmcem.fitting.checks import find_floor
from distmmcem.fitting.preparation import Execution
from distmmcem.fitting.run import Run
from distmmcem.fitting.settings import Settings
from distmmcem.io.table import Table
from distmmcem.kernels.simd.streams import Purpose, generator_for
from distmmcem.model.domain import Domain
from distmmcem.model.parameters import Parameters
from distmmcem.model.sampling import sample_rows
from distmmcem.model.terms.resolution import Resolution
from distmmcem.search.budget import Budget, hole_counts
from distmmcem.search.fit import fit_rows
from distmmcem.search.ladder import Ladder
from distmmcem.search.maxima import FEW_CANDIDATES, Search
from distmmcem.search.race import TO_CONVERGENCE, TRIAL, race
from distmmcem.search.starts import generator_for as generator_for_starts

MOST_ROWS = 10_000
_JOINED = 10
_GROWN = 6
_LEAST_SHARE = 0.25  # of a single fit's least work. With less, the statistic falls short where maxima are many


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
        statistic, parameters = _compare(cells, null, seed)
        if parameters is None:
            text = f"The fit of {size} component(s) collapses or rests on a few rows, so it is not tested. Try fewer."
            warn(text, DegenerateFitWarning)
            found.append((size, math.nan, math.nan, len(cells)))
            continue
        simulated = _Null(parameters, null, np.isnan(cells), domain, seed)
        replicates = np.array(map_tasks(simulated.statistic, range(count), f"Testing {size} against {size + 1}"))
        found.append((size, statistic, (1 + np.count_nonzero(replicates >= statistic)) / (count + 1), len(cells)))
    return pd.DataFrame(found, columns=["n_components", "statistic", "p_value", "n_rows"])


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

    def statistic(self, number: int) -> float:
        generator = generator_for(Purpose.NULL_TABLES, self.seed, self.settings.n_components, number)
        rows = sample_rows(self.parameters, len(self.holes), generator)[0]
        rows = self.domain.rounded(rows, Domain.unknown(rows.shape[1]).bounds)
        cells, seed = np.where(self.holes, np.nan, rows), int(generator.integers(2**62))
        return _compare(cells, self.settings, seed).statistic


class _Compared(NamedTuple):
    statistic: float  # twice the log-likelihood ratio
    parameters: Parameters | None  # of the null fit, if it is sound


def _compare(cells: Floats, null: Settings, seed: int) -> _Compared:
    """Each model also starts from the other's fit: with a component added in several ways, or with two joined.

    A null fit that stopped at a poor maximum would pass for evidence of one more component.
    """
    larger = null.sized(null.n_components + 1)
    blocks = Blocks(Block.checked(0, cells, None, None), (len(cells), cells.shape[1]))
    found = run_first_pass(blocks, cells.shape[1], seed, Wanted())
    origin, found = found.origin, found.seen_from(found.origin)
    with one_blas_thread():
        ladder = Ladder(larger, found, find_floor(found))
        search, rows = Search(ladder), ladder.wider or ladder.lowest
        budget = Budget.for_search([larger], hole_counts(cells), len(cells), _LEAST_SHARE)

        def on_all_rows(run: Run) -> Run:
            entry = run if rows is search.rows else rows.run_from(run.result.parameters, run.settings)
            return race(rows, [entry], TO_CONVERGENCE, budget.unlimited())[0]

        small = on_all_rows(search.best(null, seed, budget.share(0.4), most=FEW_CANDIDATES).runs[0])
        starts = islice(ladder.starts.grown(small.result.parameters, generator_for_starts(larger, seed, 2)), _GROWN)
        grown = search.race([], list(starts), larger, TRIAL, budget)[0]
        large = on_all_rows(search.best(larger, seed, budget, grown, FEW_CANDIDATES).runs[0])
        if null.n_components > 1:
            joined = search.race(
                [], ladder.starts.shrunk(large.result.parameters, _JOINED), null, TRIAL, budget.unlimited()
            )
            small = race(rows, [small, on_all_rows(joined[0])], TO_CONVERGENCE, budget.unlimited())[0]
    gain = 0.0 if rows.flaw(large) else max(large.score.log_likelihood - small.score.log_likelihood, 0.0)
    return _Compared(2 * gain, None if rows.flaw(small) else small.result.parameters.shifted(origin))
