"""The search for one model's best maximum: a race of starts and a climb on few rows, and then climbs on ever more."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from itertools import islice

import numpy as np

from distmmcem.common.arrays import Integers
from distmmcem.errors import counted
from distmmcem.fitting.run import Run
from distmmcem.fitting.settings import Settings
from distmmcem.model.parameters import Parameters
from distmmcem.model.shapes import revived
from distmmcem.search.budget import Budget, scale_of
from distmmcem.search.climb import Maxima, Proposer, beats, climb
from distmmcem.search.ladder import Ladder
from distmmcem.search.moves import Moves, guided_moves, random_moves
from distmmcem.search.race import (
    GLANCE,
    TO_CONVERGENCE,
    TRIAL,
    Pace,
    different,
    is_same_maximum,
    prospect,
    race,
    ranked,
)
from distmmcem.search.samples import Item, Subsample
from distmmcem.search.starts import NO_SEED, generator_for

CANDIDATES, FEW_CANDIDATES = 30, 8
FINALISTS = 3
_TRIES = 1_000  # passes, of which a batch of moves takes about 150

Model = tuple[str, int]
"""A covariance model and a number of components."""


def model_of(settings: Settings) -> Model:
    return settings.covariance_type, settings.n_components


class Search:
    def __init__(self, ladder: Ladder) -> None:
        self.starts, self.rows, self._ladder = ladder.starts, ladder.lowest, ladder
        self.collapsed: dict[Model, Run] = {}
        """For each model, the best of its starts that collapsed."""
        self._levels: dict[Model, list[float]] = defaultdict(list)

    @property
    def lowest_share(self) -> float:
        """Of a model's budget. The more rows there are above, the more is kept for those."""
        wider = self._ladder.wider
        return 1.0 if wider is None else float(np.clip(len(self.rows.cells) / len(wider.cells), 0.15, 0.7))

    def best(
        self, settings: Settings, seed: int, budget: Budget, known: Run | None = None, most: int = CANDIDATES
    ) -> Maxima:
        """On the lowest rows, from up to `most` candidates at a normal effort. A `known` run can only improve on it."""
        size, generator = settings.n_components, generator_for(settings, seed, 0)
        budget.tell(f"Racing starts for {settings.covariance_type} with {counted(size, 'component')}")
        count = self._n_candidates(settings, budget, most)
        partitions = islice(self.starts.partitions(size, generator), count)
        distinct = {_canonical(labels).tobytes(): labels for labels in partitions}
        starts = [self.starts.from_partition(labels, settings) for labels in distinct.values()]
        runs = self.race([], starts, settings, TO_CONVERGENCE, budget.unlimited() if settings.has("n_init") else budget)
        proposers = [Proposer(partial(random_moves, self.starts, generator, count // 2), TO_CONVERGENCE)]
        if self.lowest_share == 1:
            proposers.append(self._guided(settings, self.rows, generator, budget))
        proposers = proposers if count > 2 else []
        found = climb(Maxima(runs, self.rows), proposers, budget)
        if known is None:
            return found
        (known,), (leader, *others) = race(self.rows, [known], TO_CONVERGENCE, budget), found.runs
        if beats(known, leader, self.rows):
            return climb(Maxima([known, leader, *others], self.rows), proposers, budget)
        return found._replace(runs=[leader, known, *others])

    def refined(self, found: Maxima, seed: int, budget: Budget) -> Maxima:
        """Up the ladder. Few rows cannot rank a large table's maxima, and miss its small components."""
        settings = found.runs[0].settings
        rungs = self._ladder.for_climbing(settings.n_components)
        rungs = [rows for rows in rungs if rows.size > found.rows.size]
        for place, rows in enumerate(rungs):
            share = budget.share(1.0 if rows is rungs[-1] else 0.5)
            if share.left < TRIAL.passes_for_each * rows.work(settings):
                return found._replace(cut_short=found.cut_short or not place)
            found = self._on_more_rows(found, rows, generator_for(settings, seed, 4 + place), share)
        return found

    def lent(self, found: Maxima, settings: Settings, budget: Budget) -> Run | None:
        """A run for a neighbouring model, after the best split or merge if its size differs. None if that fails."""
        (run, *_), rows, _ = found
        starts, change = [run.result.parameters], settings.n_components - run.settings.n_components
        if change:
            moves = Moves(run, rows, self.starts, generator_for(settings, NO_SEED, 9), budget)
            starts = [moves.applied([each]) for each in (moves.splits if change > 0 else moves.merges)[:2]]
        entries = [rows.run_from(self.starts.matched_to_labels(start, settings), settings) for start in starts]
        return None if not entries or rows.flaw(run := race(rows, entries, TRIAL, budget)[0]) else run

    def race(
        self, runs: list[Run], starts: Sequence[Parameters], settings: Settings, pace: Pace, budget: Budget
    ) -> list[Run]:
        """New `starts` against known `runs`, on the lowest rows. It keeps a record of how the new ones fared."""
        entries = [self.rows.run_from(self.starts.matched_to_labels(start, settings), settings) for start in starts]
        found, model = race(self.rows, [*runs, *entries], pace, budget), model_of(settings)
        known = {run.history[0] for run in runs}
        new = found if not runs else [run for run in found if run.history[0] not in known]
        self._levels[model] += [-np.inf if self.rows.flaw(run) else prospect(self.rows, run) for run in new]
        if collapsed := [run for run in (*found, self.collapsed.get(model)) if run and run.result.degenerate]:
            self.collapsed[model] = max(collapsed, key=lambda run: run.score.objective)
        return found

    def forget(self, model: Model) -> None:
        """The starts that a model had under another objective."""
        self._levels.pop(model, None)

    def replications(self, run: Run) -> tuple[int, int]:
        """How many starts its model had, and how many of those came to this run's maximum, on the lowest rows."""
        levels, own = self._levels[model_of(run.settings)], prospect(self.rows, run)
        return len(levels), sum(is_same_maximum(own, level) for level in levels)

    def first_starts(self, models: list[Settings], budget: Budget) -> list[list[Parameters]]:
        """For each of some models of one size. They do not depend on the seed."""
        partitions = list(self.starts.first_partitions(models[0].n_components, generator_for(models[0], NO_SEED, 3)))
        return [[self.starts.from_partition(labels, settings) for labels in partitions] for settings in models]

    def for_each(self, function: Callable[[Item], Maxima], jobs: list[Item]) -> list[Maxima]:
        """The searches of several models."""
        return self.rows.map(function, jobs)

    def projects(self, settings: Settings) -> bool:
        """Whether this model is sought in a few directions only."""
        return False

    def has_choice(self, settings: Settings) -> bool:
        return settings.n_components > 1 and not self.starts.is_settled(settings.n_components)

    def may_move(self, settings: Settings) -> bool:
        """Whether there are other maxima to seek, and the user has not asked for one start."""
        return self.has_choice(settings) and settings.means_init is None and settings.n_init != 1

    def _n_candidates(self, settings: Settings, budget: Budget, most: int) -> int:
        """The race may take half of the budget. More effort buys more of them, though mostly longer climbs."""
        if not self.may_move(settings):
            return 1
        if isinstance(settings.n_init, int):
            return settings.n_init if most == CANDIDATES else min(settings.n_init, most)
        affordable = budget.left / (2 * TO_CONVERGENCE.passes_for_each * self.rows.work(settings))
        return int(max(min(affordable, most * scale_of(settings) ** 0.5), 3))

    def _guided(self, settings: Settings, rows: Subsample, generator: np.random.Generator, budget: Budget) -> Proposer:
        """It gives up after as many batches as the budget could pay for a few times over, since most moves fail."""
        affordable = budget.left / (_TRIES * rows.work(settings))
        n_batches = int(np.clip(affordable, 1, math.ceil(settings.n_components / 4)))
        return Proposer(
            partial(guided_moves, self.starts, rows, generator, budget, n_batches), TRIAL if n_batches > 1 else GLANCE
        )

    def _on_more_rows(self, found: Maxima, rows: Subsample, generator: np.random.Generator, budget: Budget) -> Maxima:
        """The finalists race. A lower one may climb higher, so they take turns while the best can be split."""
        settings = found.runs[0].settings
        budget.tell(f"Racing the best starts on {len(rows.cells):,} rows")
        affordable = int(np.clip(budget.left / (10 * TRIAL.passes_for_each * rows.work(settings)), 1, FINALISTS))
        entries = [rows.run_from(run.result.parameters, settings) for run in different(found.runs)[:affordable]]
        runs = race(rows, entries, TRIAL, budget.share(0.1))
        if not self.may_move(settings):
            return Maxima(runs, rows, found.cut_short)
        if runs[0].result.degenerate:  # it need stay sound only until a move finds a better use for that component
            runs[0] = rows.advance(rows.run_from(revived(runs[0].result.parameters, rows.floor), settings), 2, budget)
        proposers = [self._guided(settings, rows, generator, budget)]
        best = climb(Maxima(runs, rows), proposers, budget)
        for run in different(runs)[1 : settings.n_components // 3]:
            if (
                best.cut_short
                or rows.flaw(run)
                or not Moves(best.runs[0], rows, self.starts, generator, budget).can_split
            ):
                break
            other = climb(Maxima([run], rows), proposers, budget)
            best = best._replace(runs=ranked(rows, [*best.runs, *other.runs]))
        return best


def _canonical(labels: Integers) -> Integers:
    """Each row's label as the position of its group's first row, so that renaming groups changes nothing."""
    _, firsts, groups = np.unique(labels, return_index=True, return_inverse=True)
    return firsts[groups]
