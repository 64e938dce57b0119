"""Racing by successive halving: all candidates take a few steps, the worse half is dropped, and so on."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from distmmcem.fitting.run import Run
from distmmcem.search.budget import Budget
from distmmcem.search.samples import Subsample

_LONGEST_ROUND = 32
_LOOKAHEAD = 5  # a candidate is ranked by where this many more gains like its last would take it
_SAME_MAXIMUM = 1e-3  # in log-likelihood per row


class Pace(NamedTuple):
    first_round: int  # passes before the first candidates are dropped
    most_passes: float  # after which the leader is good enough

    @property
    def passes_for_each(self) -> int:
        """About what a candidate costs: each of the first rounds takes as much as the first."""
        return 4 * self.first_round


TO_CONVERGENCE = Pace(8, math.inf)
TRIAL = Pace(4, 40)
BRIEF = Pace(4, 12)
GLANCE = Pace(4, 10)


def race(rows: Subsample, runs: Sequence[Run], pace: Pace, budget: Budget) -> list[Run]:
    """The candidates, the best first. The winner is sound if any is, and finished if the pace and the budget allow.

    Dropped candidates come back if those ahead of them collapse. The first round is run whatever the budget.
    """
    runs, n_left, n_passes = list(runs), len(runs), pace.first_round
    while True:
        advance = partial(rows.advance, n_passes=n_passes, budget=budget)
        runs = ranked(rows, [*rows.map(advance, runs[:n_left]), *runs[n_left:]])
        leader = runs[0]
        if (n_left == 1 and (leader.finished or leader.result.degenerate)) or (
            n_left <= 2 and len(leader.history) >= pace.most_passes
        ):
            return runs
        n_left = math.ceil(n_left / 2)
        n_passes = int(min(2 * n_passes, _LONGEST_ROUND, budget.left / (n_left * rows.work(leader.settings))))
        if not n_passes:
            return runs


def ranked(rows: Subsample, runs: Sequence[Run]) -> list[Run]:
    """Sound ones first, then by likelihood. Within round-off, and a little more, the order is kept."""
    if len(runs) == 1:
        return list(runs)
    prospects, flaws = [prospect(rows, run) for run in runs], list(map(rows.flaw, runs))
    origin = prospects[flaws.index(min(flaws))]  # a flawed fit magnifies round-off, which would then decide the ties
    keys = [(flaw, round(origin - own, 6)) for flaw, own in zip(flaws, prospects, strict=True)]
    return [runs[place] for place in sorted(range(len(runs)), key=keys.__getitem__)]


def prospect(rows: Subsample, run: Run) -> float:
    """The objective per row that it will soon have."""
    ahead = _LOOKAHEAD * (0 if run.finished else run.aitken.last_gain or 0)
    labelled = 0 if rows.scarce_labels is None else rows.scarce_labels.score(run).log_likelihood
    return (run.score.objective + ahead + labelled) / run.score.n_rows


def is_same_maximum(first: float, second: float) -> bool:
    """By their objectives per row."""
    return abs(first - second) <= _SAME_MAXIMUM


def different(runs: Sequence[Run]) -> list[Run]:
    """Leaves out runs whose likelihood says that they are at the same maximum as an earlier one."""
    kept: dict[float, Run] = {}
    for run in runs:
        level = run.score.objective / run.score.n_rows
        if not any(is_same_maximum(level, other) for other in kept):
            kept[level] = run
    return list(kept.values())
