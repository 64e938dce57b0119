"""The two proposers of split and merge: one at random, and one guided by what each change would gain.

The guided one tries each split on the component's own rows, and scores each merge without EM. The random one finds what
such local trials cannot see, which on small tables is much.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from distmmcem.columns.steps import tally
from distmmcem.common.arrays import Floats, Integers
from distmmcem.fitting.run import Run
from distmmcem.fitting.settings import Settings
from distmmcem.model import split_merge
from distmmcem.model.parameters import Parameters
from distmmcem.model.shapes import distances
from distmmcem.model.terms.categorical import Categorical
from distmmcem.model.terms.resolution import Resolution
from distmmcem.model.terms.robust import RobustRows
from distmmcem.model.terms.weak_prior import WeakPrior
from distmmcem.search.budget import Budget
from distmmcem.search.race import Pace, race
from distmmcem.search.samples import Subsample
from distmmcem.search.starts import Starts

_LOCAL_ROWS, _ODD_ROWS = 1_200, 100
_LOCAL = Pace(3, 12)
_BATCH = 8  # moves in one race
_LOOKS = 6  # passes that cost as much as the rows' posteriors and the merges' scores
_MOST_PAIRS = 24
_MOST_PEAKS = 5
_PEAK_SHARES = (0.05, 0.15, 0.4)
_MERGE_ROWS = 100_000


def random_moves(starts: Starts, generator: np.random.Generator, count: int, run: Run) -> Iterator[list[Parameters]]:
    """One batch, in which two components are merged and a new one is put elsewhere."""

    def endless() -> Iterator[Parameters]:
        ways = [starts.grown(smaller, generator) for smaller in starts.shrunk(run.result.parameters, 3)]
        while True:
            yield from map(next, ways)

    yield [starts.matched_to_labels(start, run.settings) for start in islice(endless(), count)]


def guided_moves(
    starts: Starts, rows: Subsample, generator: np.random.Generator, budget: Budget, n_batches: int, run: Run
) -> Iterator[list[Parameters]]:
    """First the exchanges that should pay, all at once. Then single ones, and then as many recuts."""
    if run.result.degenerate or run.settings.n_components < 3:
        return
    moves, most = Moves(run, rows, starts, generator, budget), _BATCH * n_batches
    singly = moves.exchanges[:most]
    proposals = [*map(moves.applied, singly), *(moves.recuts(most) if singly and most > 2 * _BATCH else ())]
    batches = [proposals[first : first + _BATCH] for first in range(0, len(proposals), _BATCH)]
    for batch in [[moves.applied(sure)], *batches] if (sure := moves.sure_exchanges()) else batches:
        yield [starts.matched_to_labels(start, run.settings) for start in batch]


class Change(NamedTuple):
    """Some components, what would take their place, and what the log-likelihood would gain beyond chance."""

    gone: list[int]
    new: Parameters
    gain: float
    significant: bool


class Moves:
    def __init__(
        self, run: Run, rows: Subsample, starts: Starts, generator: np.random.Generator, budget: Budget
    ) -> None:
        self._settings, self._parameters, self._rows = run.settings, run.result.parameters, rows
        self._scale, self._generator, self._budget = starts.points.scale, generator, budget.unlimited()
        budget.spend(_LOOKS * rows.work(run.settings))
        self._described = rows.describe(run, fill=True)
        n_columns = rows.cells.shape[1]
        self._one_more = (
            5 + self._local(2).family.n_parameters(n_columns) - self._local(1).family.n_parameters(n_columns)
        )

    @cached_property
    def splits(self) -> list[Change]:
        """The best way found to split each component, the best first."""
        size = len(self._parameters.means)
        found = self._rows.map(
            lambda job: self._split(*job), zip(range(size), self._generator.spawn(size), strict=True)
        )
        return self._best_first([change for change in found if change is not None])

    @cached_property
    def merges(self) -> list[Change]:
        """Joins of two components and removals of one, the cheapest first. A loss that chance explains is no loss."""
        pairs, unions = self._settings.component.unions(self._parameters, _MOST_PAIRS)
        component, gains = self._local(1).component, np.zeros(len(pairs))
        for first in range(0, len(self._rows.cells), _MERGE_ROWS):
            part = slice(first, first + _MERGE_ROWS)
            joined, posteriors = (
                component.describe(unions, self._rows.cells[part], marks=self._rows.marks[part]),
                self._described.posteriors[part],
            )
            ratios = np.exp(np.minimum(joined.log_density - self._described.log_density[part], 50))
            left = 1 - posteriors[:, pairs[:, 0]] - posteriors[:, pairs[:, 1]] + joined.posteriors * ratios[:, None]
            gains += self._rows.weights[part] @ np.log(np.maximum(left, 1e-12))
        posteriors, weights = self._described.posteriors, self._parameters.weights
        without = np.maximum(1 - posteriors[:, : len(weights)], 1e-12) / np.maximum(1 - weights, 1e-12)
        gains, nothing = np.append(gains, self._rows.weights @ np.log(without)), np.zeros(0, np.int64)
        ways = [(pair, unions.reordered(np.array([k]))) for k, pair in enumerate(pairs.tolist())]
        ways += [([g], unions.reordered(nothing)) for g in range(len(weights))]
        significant = gains < -2 * self._rows.unit * self._one_more
        return self._best_first(
            [Change(*way, gain, sure) for way, gain, sure in zip(ways, gains, significant, strict=True)]
        )

    @property
    def can_split(self) -> bool:
        """Whether some component is clearly more than one Gaussian."""
        return any(change.significant for change in self.splits)

    @cached_property
    def exchanges(self) -> list[list[Change]]:
        """Pairs of a split and a merge, the most promising first.

        There are none unless a component is clearly more than one Gaussian, or one is to spare.
        """
        splits = [change for change in self.splits if change.significant]
        if not splits:
            splits = self.splits[:4]
        merges = self.merges if self.can_split else [change for change in self.merges[:2] if not change.significant]
        places = sorted(np.ndindex(len(splits), len(merges)), key=lambda place: (place[0] + 1) * (place[1] + 1))
        return [[splits[i], merges[k]] for i, k in places if splits[i].gone[0] not in merges[k].gone]

    def sure_exchanges(self) -> list[Change]:
        """All that should pay, and do not touch each other."""
        together: list[Change] = []
        for split, merge in sorted(self.exchanges, key=lambda move: -move[0].gain - move[1].gain):
            taken = {g for change in together for g in change.gone}
            if split.gain + merge.gain > 0 and taken.isdisjoint(split.gone + merge.gone):
                together += [split, merge]
        return together

    def recuts(self, count: int) -> list[Parameters]:
        """Two neighbours joined and cut along a column instead. Only EM on all the rows can show what that gains."""
        joins, n_columns = [change for change in self.merges if len(change.gone) == 2][:3], len(self._scale)
        ways = [(join, j) for join in joins for j in self._generator.permutation(n_columns)[: -(-count // len(joins))]]
        halves = [(join, split_merge.split_along(join.new, 0, np.eye(n_columns)[j])) for join, j in ways]
        return [
            self.applied([join._replace(new=replace(new, proportions=new.weights * join.new.weights))])
            for join, new in halves
        ]

    def applied(self, changes: list[Change]) -> Parameters:
        gone, new = [g for change in changes for g in change.gone], [change.new for change in changes]
        return split_merge.replaced(self._parameters, gone, split_merge.together(new))

    def _split(self, g: int, generator: np.random.Generator) -> Change | None:
        rows, parameters, (_, posteriors, filled, _) = self._rows, self._parameters, self._described
        members, n_columns = np.flatnonzero(posteriors[:, g] > 0.05), rows.cells.shape[1]
        if len(members) < 4 * (n_columns + 1):
            return None
        one = replace(split_merge.of_gaussians(parameters).reordered(np.array([g])), proportions=np.ones(1))
        members, factors = _odd_and_some(members, filled[members], one, max(1, len(rows.cells) // 100_000), generator)
        weights = rows.weights[members] * posteriors[members, g] * factors
        local = Subsample(rows.cells[members], weights, rows.floor, marks=rows.marks[members])

        starts = [
            self._settings.component.split(one, 0, self._scale, axis)
            for axis in (0, 1 + int(generator.integers(max(n_columns, 1))))
        ]
        starts.append(split_merge.peel(one, 0))
        for row in generator.choice(members[: min(_ODD_ROWS, len(members) // 10 + 1)], 3):
            starts.append(split_merge.add_narrow(one, filled[row], 0.05))
        starts += self._onto_peaks(one, local, filled[members])
        best = race(local, [local.run_from(start, self._local(2)) for start in starts], _LOCAL, self._budget)[0]
        if local.flaw(best):
            return None
        gain = (
            best.score.objective - local.advance(local.run_from(one, self._local(1)), 2, self._budget).score.objective
        )
        halves, chance = best.result.parameters, local.unit * self._one_more
        halves = replace(halves, proportions=halves.weights * parameters.weights[g])
        return Change([g], halves, gain - 0.7 * chance, gain > 1.5 * chance)

    def _onto_peaks(self, one: Parameters, local: Subsample, filled: Floats) -> list[Parameters]:
        """With a narrow component where a column is far denser than the Gaussian says. EM is slow to find those."""
        resolution = self._settings.family.find(Resolution)
        peaks: list[tuple[float, int, float, float, float]] = []
        steps = resolution.steps if resolution else np.zeros(len(self._scale))
        for j, (values, step) in enumerate(
            zip(np.where(local.marks.censored, np.nan, local.cells).T, steps, strict=True)
        ):
            found = _peaks(values, local.weights, one.means[0, j], np.sqrt(one.variances[0, j]), step)
            peaks += [(gain, j, low, high, share) for gain, low, high, share in found]
        starts = []
        for _, j, low, high, share in sorted(peaks, reverse=True)[:_MOST_PEAKS]:
            inside = (local.cells[:, j] >= low) & (local.cells[:, j] <= high)
            peak = j, (high - low + steps[j]) ** 2 / 12
            starts.append(split_merge.add_narrow(one, filled[inside].mean(axis=0), share, peak))
        return starts

    def _local(self, n_components: int) -> Settings:
        own = Categorical | Resolution | RobustRows | WeakPrior
        terms = [term for term in self._settings.family.terms if isinstance(term, own)]
        return self._settings.for_model(self._settings.covariance_type, n_components, *terms)

    def _best_first(self, changes: list[Change]) -> list[Change]:
        return sorted(changes, key=lambda change: -round(change.gain / self._rows.unit, 3))


def _odd_and_some(
    members: Integers, filled: Floats, one: Parameters, times: int, generator: np.random.Generator
) -> tuple[Integers, Floats]:
    """The farthest rows first, then an even sample of the others, and how many rows each stands for."""
    order = np.argsort(-distances(one, 0, filled).round(6), kind="stable")
    odd, others = order[: times * _ODD_ROWS], np.sort(order[times * _ODD_ROWS :])
    some = generator.choice(others, min(times * _LOCAL_ROWS, len(others)), replace=False)
    factors = np.append(np.ones(len(odd)), np.full(len(some), len(others) / max(len(some), 1)))
    return members[np.append(odd, some)], factors


def _peaks(values: Floats, weights: Floats, mean: float, deviation: float, step: float) -> list[tuple[float, ...]]:
    """For each of some shares of the rows, the range of that size that most exceeds a normal distribution's.

    Each is the gain per row of a uniform density there, its ends, and its share. Without a step, a heap is none.
    """
    levels, counts = tally(values, weights)
    below, found = np.append(0, np.cumsum(counts)) / weights.sum(), []
    for least in _PEAK_SHARES if len(levels) else ():
        last = np.minimum(np.searchsorted(below, below[:-1] + least - 1e-9) - 1, len(levels) - 1)
        shares, widths = below[last + 1] - below[:-1], levels[last] - levels + step
        expected = np.diff(ndtr((np.stack([levels - step / 2, levels[last] + step / 2]) - mean) / deviation), axis=0)[0]
        gains = np.where(
            widths > 1e-3 * deviation * (step == 0), shares * np.log(shares / (2 * expected + 1e-3 * shares)), 0
        )
        if gains[best := int(gains.round(9).argmax())] > 0.01:
            found.append((round(gains[best], 9), levels[best], levels[last[best]], shares[best]))
    return list(dict.fromkeys(found))
