"""Split and merge on many rows (Ueda, Nakano, Ghahramani and Hinton, 2000).

A few thousand rows cannot rank the maxima that a large table tells apart, and miss its small components. So the
search's winner is improved on more. What a split would gain is measured by two components on one component's rows,
and what a merge would lose by the densities alone. Only the promising moves get EM on all the rows.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distmmcem.common.arrays import Floats, Integers
from distmmcem.common.progress import current_progress
from distmmcem.fitting.run import Run, mixture_of
from distmmcem.fitting.settings import Settings
from distmmcem.kernels.outputs import RowOutputs, describe_rows
from distmmcem.model.parameters import Parameters
from distmmcem.model.terms.resolution import Resolution
from distmmcem.model.terms.weak_prior import WeakPrior
from distmmcem.search import split_merge
from distmmcem.search.candidates import Search
from distmmcem.search.racing import Budget, race
from distmmcem.search.subsample import Subsample

_ROWS_PER_COMPONENT = 2_500  # at the first level; the second is the whole sample
_LOCAL_ROWS, _ODD_ROWS = 1_200, 100
_LOCAL = Budget(3, 12)
_TRIAL = Budget(4, 40)
_MOVES = 8  # in one race
_MOST_PAIRS = 24
_MOST_WORK = 3e9  # for one level: races times rows times components times (columns + 4)^2, and at least two races


class Change(NamedTuple):
    """Some components, what would take their place, and what the log-likelihood would gain."""

    gone: list[int]
    new: Parameters
    gain: float


class Refinement:
    """For a search that has `wider` rows."""

    def __init__(self, search: Search) -> None:
        assert search.wider is not None
        self._search, self._wider = search, search.wider

    def can_split(self, run: Run) -> bool:
        """Whether some component is clearly more than one Gaussian. If none is, there is nothing to gain."""
        if run.result.degenerate or self._search.is_settled(run.settings.n_components):
            return False
        wider, generator = self._wider, self._search.generator(run.settings, round_=6)
        return bool(self._splits(run, wider, wider.describe(run, fill=True), generator))

    def improved(self, run: Run, effort: float = 1.0) -> Run:
        """Of a run on the wider rows. It comes back itself unless a move clearly beats it."""
        settings, wider = run.settings, self._wider
        if settings.n_components < 3 or not self.can_split(run):
            return run
        generator, best = self._search.generator(settings, round_=4), run
        current_progress().stage(f"Splitting and merging {settings.n_components} components")
        patience = math.ceil(effort * settings.n_components / 3)
        if 2 * (n_rows := _ROWS_PER_COMPONENT * settings.n_components) < len(wider.cells):
            fewer = Subsample.of(self._search.sample.trimmed(n_rows), wider.floor)
            climbed = self._climb(self._settled(fewer, run.result.parameters, settings), fewer, generator, patience)
            best = race(wider, [run, self._settled(wider, climbed.result.parameters, settings)], _TRIAL)[0]
            patience = math.ceil(patience / 2)
        best = self._climb(best, wider, generator, patience)
        return best if self._beats(best, run, wider) else run

    def resized(self, run: Run, settings: Settings) -> Run | None:
        """A run for other `settings`, after the best splits or merges. None if it cannot grow."""
        wider, generator = self._wider, self._search.generator(settings, round_=5)
        while (size := len(run.result.parameters.means)) != settings.n_components:
            rows, grows = wider.describe(run, fill=True), size < settings.n_components
            changes = self._splits(run, wider, rows, generator) if grows else self._merges(run, wider, rows)
            if not changes:
                return None
            step = replace(settings, family=replace(settings.family, n_components=size + (1 if grows else -1)))
            run = self._race(wider, [_applied(run.result.parameters, [change]) for change in changes[:2]], step)
        return self._settled(wider, run.result.parameters, settings)

    def _climb(self, run: Run, rows: Subsample, generator: np.random.Generator, patience: int) -> Run:
        """Until `patience` races in a row have brought nothing."""
        size, n_columns = run.result.parameters.means.shape
        most_races = max(2, min(10 * patience, _MOST_WORK / (len(rows.cells) * size * (n_columns + 4) ** 2)))
        failures, moves = 0, []
        for _ in range(int(most_races)):
            if not failures:
                moves = self._moves(run, rows, generator)
            if not moves or failures >= patience:
                break
            starts, moves = [_applied(run.result.parameters, move) for move in moves[:_MOVES]], moves[_MOVES:]
            winner = self._race(rows, starts, run.settings)
            run, failures = (rows.advance(winner, 40), 0) if self._beats(winner, run, rows) else (run, failures + 1)
        return run

    def _moves(self, run: Run, rows: Subsample, generator: np.random.Generator) -> list[list[Change]]:
        """Each has as many splits as merges. The most promising come first, but not too many of one kind."""
        described = rows.describe(run, fill=True)
        if not (splits := self._splits(run, rows, described, generator)):
            return []
        merges = self._merges(run, rows, described)
        places = sorted(np.ndindex(len(splits), len(merges)), key=lambda place: (place[0] + 1) * (place[1] + 1))
        moves = [[splits[i], merges[k]] for i, k in places if splits[i].gone[0] not in merges[k].gone]
        together: list[Change] = []  # all that should pay at once, and do not touch each other
        for split, merge in sorted(moves, key=lambda move: -move[0].gain - move[1].gain):
            taken = {g for change in together for g in change.gone}
            if split.gain + merge.gain > 0 and taken.isdisjoint(split.gone + merge.gone):
                together += [split, merge]
        return [together, *moves] if len(together) > 2 else moves

    def _splits(self, run: Run, rows: Subsample, described: RowOutputs, generator: np.random.Generator) -> list[Change]:
        """Those that gain more than chance would, the best first."""
        size = len(run.result.parameters.means)
        jobs = list(zip(range(size), generator.spawn(size), strict=True))
        found = rows.map(lambda job: self._split(run, rows, described, *job), jobs)
        return _best_first([change for change in found if change is not None], rows)

    def _split(
        self, run: Run, rows: Subsample, described: RowOutputs, g: int, generator: np.random.Generator
    ) -> Change | None:
        parameters, n_columns = run.result.parameters, rows.cells.shape[1]
        members = np.flatnonzero(described.posteriors[:, g] > 0.05)
        if len(members) < 4 * (n_columns + 1):
            return None
        one = Parameters(np.ones(1), parameters.means[[g]], parameters.covariances[[g]])
        members, factors = _odd_and_some(members, described.filled[members], one, generator)
        weights = rows.weights[members] * described.posteriors[members, g] * factors
        local = Subsample(rows.cells[members], weights, rows.floor)

        scale, single, double = self._search.points.scale, _local(run.settings, 1), _local(run.settings, 2)
        starts = [split_merge.split(one, 0, scale, axis) for axis in (0, 1 + int(generator.integers(n_columns)))]
        starts.append(split_merge.peel(one, 0))
        for row in generator.choice(members[: min(_ODD_ROWS, len(members) // 10 + 1)], 3):
            starts.append(
                split_merge.replaced(
                    one, [], Parameters(np.full(1, 0.05), described.filled[[row]], one.covariances / 2)
                )
            )
        best = race(local, [local.run_from(start, double) for start in starts], _LOCAL)[0]
        gain = best.score.objective - local.advance(local.run_from(one, single), 2).score.objective
        by_chance = local.unit * (5 + double.family.n_parameters(n_columns) - single.family.n_parameters(n_columns))
        if local.flaw(best) or gain < 1.5 * by_chance:
            return None
        halves = best.result.parameters
        return Change([g], replace(halves, proportions=halves.weights * parameters.weights[g]), gain - by_chance)

    def _merges(self, run: Run, rows: Subsample, described: RowOutputs) -> list[Change]:
        """Joins of two components, the cheapest first."""
        parameters, posteriors = run.result.parameters, described.posteriors
        pairs, unions = split_merge.cheapest_pairs(parameters, _MOST_PAIRS)
        joined = describe_rows(rows.cells, mixture_of(_local(run.settings, 1).family, unions), posteriors=True)
        ratios = joined.posteriors * np.exp(np.minimum(joined.log_density - described.log_density, 50))[:, None]
        left = 1 - posteriors[:, pairs[:, 0]] - posteriors[:, pairs[:, 1]] + ratios
        gains = rows.weights @ np.log(np.maximum(left, 1e-12))
        changes = [Change(pair, unions.reordered(np.array([k])), gains[k]) for k, pair in enumerate(pairs.tolist())]
        return _best_first(changes, rows)

    def _race(self, rows: Subsample, starts: list[Parameters], settings: Settings) -> Run:
        entries = [rows.run_from(self._search.matched_to_labels(start, settings), settings) for start in starts]
        return race(rows, entries, _TRIAL, threads=True)[0]

    def _settled(self, rows: Subsample, start: Parameters, settings: Settings) -> Run:
        return rows.advance(rows.run_from(start, settings), 40)

    def _beats(self, run: Run, other: Run, rows: Subsample) -> bool:
        gain = run.score.objective - other.score.objective
        return not rows.flaw(run) and (bool(rows.flaw(other)) or gain > max(3 * rows.unit, 2e-4 * run.score.n_rows))


def _odd_and_some(
    members: Integers, filled: Floats, one: Parameters, generator: np.random.Generator
) -> tuple[Integers, Floats]:
    """The farthest rows first, then an even sample of the others, and how many rows each stands for."""
    whitened = np.linalg.solve(np.linalg.cholesky(one.covariances[0]), (filled - one.means).T)
    order = np.argsort(-np.square(whitened).sum(axis=0).round(6), kind="stable")
    odd, others = order[:_ODD_ROWS], np.sort(order[_ODD_ROWS:])
    some = generator.choice(others, _LOCAL_ROWS, replace=False) if len(others) > _LOCAL_ROWS else others
    factors = np.append(np.ones(len(odd)), np.full(len(some), len(others) / max(len(some), 1)))
    return members[np.append(odd, some)], factors


def _local(settings: Settings, n_components: int) -> Settings:
    terms = [term for term in settings.family.terms if isinstance(term, Resolution | WeakPrior)]
    return settings.for_model(settings.covariance_type, n_components, *terms)


def _best_first(changes: list[Change], rows: Subsample) -> list[Change]:
    return sorted(changes, key=lambda change: -round(change.gain / rows.unit, 3))


def _applied(parameters: Parameters, changes: list[Change]) -> Parameters:
    parts = [change.new for change in changes]
    new = Parameters(
        *(np.concatenate([getattr(each, name) for each in parts]) for name in ("weights", "means", "covariances"))
    )
    return split_merge.replaced(parameters, [g for change in changes for g in change.gone], new)
