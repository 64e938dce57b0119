"""Which splits and merges of a fit are promising, measured without EM on all its rows.

What a split would gain is found by fitting two components to one component's rows, and what a merge would lose from
the densities alone.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from distmmcem.common.arrays import Floats, Integers
from distmmcem.fitting.run import Run, mixture_of
from distmmcem.fitting.settings import Settings
from distmmcem.kernels.outputs import describe_rows
from distmmcem.model.parameters import Parameters
from distmmcem.model.terms.categorical import Categorical
from distmmcem.model.terms.resolution import Resolution
from distmmcem.model.terms.weak_prior import WeakPrior
from distmmcem.search import split_merge
from distmmcem.search.racing import Budget, race
from distmmcem.search.steps import tally
from distmmcem.search.subsample import Subsample

_LOCAL_ROWS, _ODD_ROWS = 1_200, 100
_LOCAL = Budget(3, 12)
_MOST_PAIRS = 24
_MOST_PEAKS = 5
_PEAK_SHARES = (0.05, 0.15, 0.4)
_MERGE_ROWS = 100_000


class Change(NamedTuple):
    """Some components, what would take their place, and what the log-likelihood would gain beyond chance."""

    gone: list[int]
    new: Parameters
    gain: float
    significant: bool


class Moves:
    def __init__(self, run: Run, rows: Subsample, scale: Floats, generator: np.random.Generator) -> None:
        """`scale` takes the columns' units out."""
        self._settings, self._parameters, self._rows = run.settings, run.result.parameters, rows
        self._scale, self._generator = scale, generator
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
        pairs, unions = split_merge.cheapest_pairs(self._parameters, _MOST_PAIRS)
        mixture, gains = mixture_of(self._local(1).family, unions), np.zeros(len(pairs))
        for first in range(0, len(self._rows.cells), _MERGE_ROWS):
            part = slice(first, first + _MERGE_ROWS)
            joined, posteriors = (
                describe_rows(self._rows.cells[part], mixture, posteriors=True, marks=self._rows.marks[part]),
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

    def exchanges(self) -> list[Parameters]:
        """Starts with as many components, the most promising first.

        There are none unless a component is clearly more than one Gaussian, or one is to spare.
        """
        splits = [change for change in self.splits if change.significant]
        if not splits:
            splits = self.splits[:4]
        merges = self.merges if self.can_split else [change for change in self.merges[:2] if not change.significant]
        places = sorted(np.ndindex(len(splits), len(merges)), key=lambda place: (place[0] + 1) * (place[1] + 1))
        moves = [[splits[i], merges[k]] for i, k in places if splits[i].gone[0] not in merges[k].gone]
        together: list[Change] = []  # all that should pay at once, and do not touch each other
        for split, merge in sorted(moves, key=lambda move: -move[0].gain - move[1].gain):
            taken = {g for change in together for g in change.gone}
            if split.gain + merge.gain > 0 and taken.isdisjoint(split.gone + merge.gone):
                together += [split, merge]
        return list(map(self.applied, [together, *moves] if len(together) > 2 else moves))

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
        parts = zip(
            *((change.new.weights, change.new.means, change.new.covariances) for change in changes), strict=True
        )
        weights, means, covariances = map(np.concatenate, parts)
        gone = [g for change in changes for g in change.gone]
        tables = {name: np.vstack([change.new.tables[name] for change in changes]) for name in changes[0].new.tables}
        return split_merge.replaced(self._parameters, gone, Parameters(weights, means, covariances, tables))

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
            split_merge.split(one, 0, self._scale, axis) for axis in (0, 1 + int(generator.integers(max(n_columns, 1))))
        ]
        starts.append(split_merge.peel(one, 0))
        for row in generator.choice(members[: min(_ODD_ROWS, len(members) // 10 + 1)], 3):
            starts.append(
                split_merge.replaced(one, [], Parameters(np.full(1, 0.05), filled[[row]], one.covariances / 2))
            )
        starts += self._onto_peaks(one, local, filled[members])
        best = race(local, [local.run_from(start, self._local(2)) for start in starts], _LOCAL)[0]
        if local.flaw(best):
            return None
        gain = best.score.objective - local.advance(local.run_from(one, self._local(1)), 2).score.objective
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
            found = _peaks(values, local.weights, one.means[0, j], np.sqrt(one.covariances[0, j, j]), step)
            peaks += [(gain, j, low, high, share) for gain, low, high, share in found]
        starts = []
        for _, j, low, high, share in sorted(peaks, reverse=True)[:_MOST_PEAKS]:
            inside, covariance = (local.cells[:, j] >= low) & (local.cells[:, j] <= high), one.covariances.copy()
            covariance[0, j], covariance[0, :, j], covariance[0, j, j] = 0, 0, (high - low + steps[j]) ** 2 / 12
            narrow = Parameters(np.full(1, share), filled[inside].mean(axis=0, keepdims=True), covariance)
            starts.append(split_merge.replaced(one, [], narrow))
        return starts

    def _local(self, n_components: int) -> Settings:
        terms = [term for term in self._settings.family.terms if isinstance(term, Categorical | Resolution | WeakPrior)]
        return self._settings.for_model(self._settings.covariance_type, n_components, *terms)

    def _best_first(self, changes: list[Change]) -> list[Change]:
        return sorted(changes, key=lambda change: -round(change.gain / self._rows.unit, 3))


def _odd_and_some(
    members: Integers, filled: Floats, one: Parameters, times: int, generator: np.random.Generator
) -> tuple[Integers, Floats]:
    """The farthest rows first, then an even sample of the others, and how many rows each stands for."""
    whitened = np.linalg.solve(np.linalg.cholesky(one.covariances[0]), (filled - one.means).T)
    order = np.argsort(-np.square(whitened).sum(axis=0).round(6), kind="stable")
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
