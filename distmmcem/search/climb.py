"""Split and merge (Ueda, Nakano, Ghahramani and Hinton, 2000): propose moves, race them, accept the winner."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from distmmcem.fitting.run import Run
from distmmcem.model.parameters import Parameters
from distmmcem.search.budget import Budget
from distmmcem.search.race import Pace, race, ranked
from distmmcem.search.samples import Subsample

# In log-likelihood per row. On a table that is not Gaussian some move always gains less, and it changes no conclusion.
_NEGLIGIBLE = 1e-4


class Proposer(NamedTuple):
    propose: Callable[[Run], Iterable[list[Parameters]]]
    """Batches of starts next to a run, the most promising first. The next is asked for only if one has failed."""
    pace: Pace


class Maxima(NamedTuple):
    """What a search has found for one model."""

    runs: list[Run]  # the best first
    rows: Subsample
    cut_short: bool = False  # by the budget


def climb(found: Maxima, proposers: Sequence[Proposer], budget: Budget) -> Maxima:
    """From the best run, until no proposer has a move that beats it. The losers stay among the runs."""
    if not proposers:
        return found
    runs, rows, _ = found
    while True:
        leader, work = runs[0], rows.work(runs[0].settings)
        batches = ((starts, pace) for propose, pace in proposers for starts in propose(leader))
        while not beats(runs[0], leader, rows):
            if budget.left < work * (least := proposers[0].pace.passes_for_each):
                return Maxima(runs, rows, cut_short=True)
            if (batch := next(batches, None)) is None:
                return Maxima(runs, rows)
            starts, pace = batch
            budget.tell(f"Splitting and merging on {len(rows.cells):,} rows")
            affordable = int(max(min(budget.left / (work * least), len(starts)), 1))
            entries = [rows.run_from(start, leader.settings) for start in starts[:affordable]]
            runs = ranked(rows, [*race(rows, [runs[0], *entries], pace, budget), *runs[1:]])


def beats(run: Run, other: Run, rows: Subsample) -> bool:
    gain = run.score.objective - other.score.objective
    return rows.flaw(run) < rows.flaw(other) or (not rows.flaw(run) and gain >= _NEGLIGIBLE * run.score.n_rows)
