"""Split and merge on many rows (Ueda, Nakano, Ghahramani and Hinton, 2000).

A few thousand rows cannot rank the maxima that a large table tells apart, and miss its small components. So the
search's winner is improved on ever more rows, and the more so the more components it has.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from distmmcem.common.progress import current_progress
from distmmcem.fitting.preparation import PreparedTable
from distmmcem.fitting.run import Run
from distmmcem.fitting.settings import Settings
from distmmcem.model.parameters import Parameters
from distmmcem.search import split_merge
from distmmcem.search.candidates import Search
from distmmcem.search.moves import Moves
from distmmcem.search.racing import Budget, race, ranked
from distmmcem.search.safeguards import Safeguards
from distmmcem.search.subsample import Subsample

_FIRST_ROWS, _LAST_ROWS = 2_500, 30_000  # for each component. Between them comes the first pass's sample
_MANY = 8  # components
_MOST_CELLS = 4_000_000
_TRIAL = Budget(4, 40)
_MOVES = 8  # in one race
_MOST_WORK = 3e9  # on one set of rows: races times rows times components times (columns + 4)^2
_PATIENCE = 0.25
_COMPONENTS_PER_CLIMB = 3
_MOST_CLIMBS, _FINALISTS = 4, 3
_MOST_CROSSINGS = 8


class Refinement:
    """For a search that has `wider` rows."""

    def __init__(self, search: Search, table: PreparedTable) -> None:
        assert search.wider is not None
        self._search, self._wider, self._table = search, search.wider, table

    def can_split(self, run: Run) -> bool:
        """Whether some component is clearly more than one Gaussian."""
        if run.result.degenerate or self._search.is_settled(run.settings.n_components):
            return False
        return self._moves(run, self._wider, self._search.generator(run.settings, round_=6)).can_split

    def wants_heap(self, run: Run, safeguards: Safeguards) -> bool:
        """Whether a plain fit would gain by giving up a component for one on a heap, where it would collapse."""
        if run.settings.n_components < 2 or not safeguards.has_ties(run.settings) or not self.can_split(run):
            return False
        wider = self._wider
        bounded = wider.advance(wider.run_from(run.result.parameters, safeguards.with_resolution(run.settings)), 3)
        moves = self._moves(bounded, wider, self._search.generator(run.settings, round_=8))
        heaps = [split for split in moves.splits if split.significant and safeguards.has_heap(split.new)]
        starts = [
            moves.applied([split, merge])
            for split in heaps[:2]
            for merge in moves.merges[:3]
            if split.gone[0] not in merge.gone
        ]
        if not starts:
            return False
        winner = self._race(wider, starts, bounded.settings)
        return self._beats(winner, self._settled(bounded, wider), wider) and safeguards.has_heap(
            winner.result.parameters
        )

    def revived(self, runs: list[Run]) -> list[Run]:
        """Of runs that have all collapsed: those that a fresh covariance makes sound on the wider rows, the best first.

        One of many components often collapses on a few rows while two clusters elsewhere share another. It need
        stay sound only until a move finds a better use for it.
        """
        wider = self._wider
        starts = [wider.run_from(split_merge.revived(run.result.parameters, wider.floor), run.settings) for run in runs]
        return [
            run for run in ranked(wider, wider.map(partial(wider.advance, n_passes=2), starts)) if not wider.flaw(run)
        ]

    def improved(self, run: Run, others: list[Run]) -> Run:
        """Of a run on the wider rows, which comes back itself unless a move clearly beats it.

        The `others` are lower maxima. A climb from one of them may end higher.
        """
        settings, wider, size = run.settings, self._wider, run.settings.n_components
        if size < 3 or not self.can_split(run):
            return run
        current_progress().stage(f"Splitting and merging {size} components")
        generator, patience = self._search.generator(settings, round_=4), math.ceil(_PATIENCE * size)
        population = [run, *(each for each in others if not each.result.degenerate)][
            : min(max(1, size // _COMPONENTS_PER_CLIMB), _MOST_CLIMBS)
        ]
        if 2 * _FIRST_ROWS * size < len(wider.cells):
            fewer = Subsample.of(self._search.sample.trimmed(_FIRST_ROWS * size), wider.floor)
            population = self._evolve(population, fewer, generator, patience)[:_FINALISTS]
            population = [run, *population]
            population = ranked(wider, wider.map(partial(self._settled, rows=wider), population))[:_FINALISTS]
            best = self._evolve(population, wider, generator, 2)[0]
        else:
            best = self._evolve(population, wider, generator, patience)[0]
        return best if self._beats(best, run, wider) else run

    def polished(self, run: Run) -> Run:
        """Of a run on the wider rows, if its components are many: small ones show only on more rows than those.

        It comes back itself unless a move beats it there.
        """
        size, rows, found = run.settings.n_components, self._wider, self._table.first_pass
        if size < _MANY or run.result.degenerate or self._search.is_settled(size):
            return run
        n_rows, start = min(_LAST_ROWS * size, _MOST_CELLS // self._table.rows.table.shape[1]), run
        current_progress().stage(f"Checking {size} components on more rows")
        if min(n_rows, found.n_rows) > 1.2 * len(rows.cells):
            sample = self._table.more_rows(n_rows)
            rows = Subsample.of(sample, rows.floor, whole=len(sample.cells) == found.n_rows)
            start = self._settled(run, rows)
        best = self._climb(start, rows, self._search.generator(run.settings, round_=7), patience=2)
        return run if best is start else best

    def resized(self, run: Run, settings: Settings) -> Run | None:
        """A run for other `settings`, after the best splits or merges. None if it cannot grow."""
        wider, generator = self._wider, self._search.generator(settings, round_=5)
        while (size := len(run.result.parameters.means)) != settings.n_components:
            moves, grows = self._moves(run, wider, generator), size < settings.n_components
            if not (changes := moves.splits if grows else moves.merges):
                return None
            step = _sized(settings, size + (1 if grows else -1))
            run = self._race(wider, [moves.applied([change]) for change in changes[:2]], step)
        return self._settled(run._replace(settings=settings), wider)

    def _evolve(self, starts: list[Run], rows: Subsample, generator: np.random.Generator, patience: int) -> list[Run]:
        """The maxima that climbs lead to, the best first.

        Two maxima are often right in different places. So the best one's components are split or pooled with
        another's, cut down to size and climbed from, until that has brought nothing with any of them.
        """
        found = ranked(rows, [self._climb(self._settled(run, rows), rows, generator, patience) for run in starts])
        partners = list(found)
        resizable = len(starts) > 1 and not starts[0].settings.family.keeps_order
        for _ in range(_MOST_CROSSINGS if resizable else 0):
            leader = found[0]
            partners = [
                run for run in partners if (run is leader or self._beats(leader, run, rows)) and not rows.flaw(run)
            ]
            if not partners:
                break
            if (partner := partners.pop(0)) is leader:
                larger = self._grown(leader, rows, generator)
            else:
                larger = split_merge.pooled(leader.result.parameters, partner.result.parameters)
            child = self._climb(
                self._pruned(larger, leader.settings, rows, generator), rows, generator, min(patience, 2)
            )
            found = ranked(rows, [*found, child])
            partners = list(found) if self._beats(child, leader, rows) else partners
        return found

    def _grown(self, run: Run, rows: Subsample, generator: np.random.Generator) -> Parameters:
        """By about a half, in two rounds of splits."""
        count = math.ceil(run.settings.n_components / 4)
        for _ in range(2):
            moves = self._moves(run, rows, generator)
            if splits := [split for split in moves.splits if split.significant][:count]:
                start = moves.applied(splits)
                run = rows.advance(rows.run_from(start, _sized(run.settings, len(start.means))), 10)
        return run.result.parameters

    def _pruned(self, start: Parameters, settings: Settings, rows: Subsample, generator: np.random.Generator) -> Run:
        """What a merge costs shows only once the others have closed ranks, so the last ones are raced."""
        run = rows.advance(rows.run_from(start, _sized(settings, len(start.means))), 3)
        for size in range(len(start.means) - 1, settings.n_components - 1, -1):
            moves, smaller = self._moves(run, rows, generator), _sized(settings, size)
            merges = moves.merges[: 6 if moves.merges[0].significant and size < 1.5 * settings.n_components else 1]
            entries = [rows.run_from(moves.applied([merge]), smaller) for merge in merges]
            run = race(rows, entries, Budget(2, 2), threads=True)[0]
        return self._race(rows, [run.result.parameters], settings)

    def _climb(self, run: Run, rows: Subsample, generator: np.random.Generator, patience: int) -> Run:
        """Until so many races in a row have brought nothing: `patience` of exchanges, and as many of recuts."""
        size, n_columns = run.result.parameters.means.shape
        improved, starts = True, []
        for _ in range(max(3, int(_MOST_WORK / (len(rows.cells) * size * (n_columns + 4) ** 2)))):
            if improved:
                moves = self._moves(run, rows, generator)
                starts = moves.exchanges()[: patience * _MOVES]
                starts += moves.recuts(patience * _MOVES) if patience > 2 and starts else []
            if not starts:
                break
            winner, starts = self._race(rows, starts[:_MOVES], run.settings), starts[_MOVES:]
            if improved := self._beats(winner, run, rows):
                run = rows.advance(winner, 40)
        return run

    def _moves(self, run: Run, rows: Subsample, generator: np.random.Generator) -> Moves:
        return Moves(run, rows, self._search.points.scale, generator)

    def _race(self, rows: Subsample, starts: list[Parameters], settings: Settings) -> Run:
        entries = [rows.run_from(self._search.matched_to_labels(start, settings), settings) for start in starts]
        return race(rows, entries, _TRIAL, threads=True)[0]

    def _settled(self, run: Run, rows: Subsample) -> Run:
        return rows.advance(rows.run_from(run.result.parameters, run.settings), 40)

    def _beats(self, run: Run, other: Run, rows: Subsample) -> bool:
        gain, margin = run.score.objective - other.score.objective, max(3 * rows.unit, 2e-5 * run.score.n_rows)
        return not rows.flaw(run) and (bool(rows.flaw(other)) or gain > margin)


def _sized(settings: Settings, n_components: int) -> Settings:
    return replace(settings, family=replace(settings.family, n_components=n_components))
