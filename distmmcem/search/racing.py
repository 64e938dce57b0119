"""Racing by successive halving: all candidates take a few steps, the worse half is dropped, and so on."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from distmmcem.fitting.run import Run
from distmmcem.search.subsample import Subsample

_LONGEST_ROUND = 32
_LOOKAHEAD = 5  # a candidate is ranked by where this many more gains like its last would take it


class Budget(NamedTuple):
    first_round: int  # passes before the first candidates are dropped
    most_passes: float  # after which the leader is good enough


TO_CONVERGENCE = Budget(8, math.inf)


def race(rows: Subsample, runs: Sequence[Run], budget: Budget, threads: bool = False) -> list[Run]:
    """The candidates, the best first. The winner is sound if any is, and finished if the budget allows.

    Dropped candidates come back if those ahead of them collapse.
    """
    runs, n_left, n_passes = list(runs), len(runs), budget.first_round
    while True:
        advance = partial(rows.advance, n_passes=n_passes)
        runs = ranked(rows, [*(rows.map if threads else map)(advance, runs[:n_left]), *runs[n_left:]])
        leader = runs[0]
        if n_left == 1 and (leader.finished or len(leader.history) >= budget.most_passes or leader.result.degenerate):
            return runs
        n_left, n_passes = math.ceil(n_left / 2), min(2 * n_passes, _LONGEST_ROUND)


def ranked(rows: Subsample, runs: Sequence[Run]) -> list[Run]:
    """Sound ones first, then by likelihood. Within round-off, and a little more, the order is kept."""
    if len(runs) == 1:
        return list(runs)
    prospects, flaws = [_prospect(rows, run) for run in runs], list(map(rows.flaw, runs))
    origin = prospects[flaws.index(min(flaws))]  # a flawed fit magnifies round-off, which would then decide the ties
    keys = [(flaw, round(origin - own, 6)) for flaw, own in zip(flaws, prospects, strict=True)]
    return [runs[place] for place in sorted(range(len(runs)), key=keys.__getitem__)]


def _prospect(rows: Subsample, run: Run) -> float:
    """The objective per row that it will soon have."""
    ahead = _LOOKAHEAD * (0 if run.finished else run.aitken.last_gain or 0)
    labelled = 0 if rows.scarce_labels is None else rows.scarce_labels.score(run).log_likelihood
    return (run.score.objective + ahead + labelled) / run.score.n_rows
