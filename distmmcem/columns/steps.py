"""The step in which each column was recorded, as far as its ties tell."""

import numpy as np

from distmmcem.common.arrays import Floats
from distmmcem.model.domain import Domain
from distmmcem.model.scales import Scale, Scales

_FINE = 0.01  # of a column's spread
_DIGIT_ROWS = 1_000
_LEAST_HEAP = 0.01  # of the rows


def fine_steps(spreads: Floats, ranges: Floats) -> Floats:
    """For ties that no rounding explains: a heap, or an exact relation.

    Smaller ones would make a component of every few rows that happen to agree. They are the ranges times a power of
    two, so that they hardly depend on the sample, and criteria compare between seeds.
    """
    steps: Floats = ranges * np.exp2(np.rint(np.log2(_FINE * spreads / ranges)))
    return steps


def recorded_steps(cells: Floats) -> Floats:
    """(d,): the steps of the digits that were written down, which need no ties. 0 for a column that has them all.

    Where it has so many significant digits, and not decimals, that is the root mean square of its values' steps.
    """
    steps = Domain.of(cells, np.fmin.reduce(cells, initial=np.inf), np.fmax.reduce(cells, initial=-np.inf)).steps
    for j, column in enumerate(cells[:_DIGIT_ROWS].T):
        if len(sizes := np.abs(column[np.abs(column) > 1e-200])):
            units = 10.0 ** np.floor(np.log10(sizes))
            digits = [k for k in range(5) if np.abs((scaled := sizes / units * 10**k) - np.rint(scaled)).max() < 0.01]
            steps[j] = max(steps[j], np.sqrt(np.mean(units**2)) / 10 ** digits[0]) if digits else steps[j]
    return steps


def find_step(values: Floats, counts: Floats, fine: float) -> float:
    """0 for a column without ties. `counts` says how often each value occurs."""
    levels, counts = tally(values, counts)
    if len(levels) < 2 or counts.max() < 2:
        return 0.0
    # With mixed precision, the coarse values stand out among the others, and it is their step that matters.
    heavy = counts >= 5 * np.median(counts)
    if heavy.sum() >= 4 and counts[heavy].sum() >= 0.2 * counts.sum():
        step, regular = _typical(np.diff(levels[heavy]), np.ones(heavy.sum() - 1))
        if regular:
            return step
    ties = np.maximum(np.minimum(counts[1:], counts[:-1]) - 1, 0)  # on both sides of each gap
    if ties.sum() >= max(1, 0.05 * (counts.sum() - counts.max())):
        step, regular = _typical(np.diff(levels), ties)
        if regular:
            return step
        gaps = np.diff(levels)  # where the rows are too few to fill a scale, it shows in all the gaps
        on_scale = (np.abs(gaps / gaps.min() - np.rint(gaps / gaps.min())) < 0.01).all() and counts.max() < 10
        return float(gaps.min()) if on_scale else max(step, fine)
    return fine if counts.max() >= max(3, _LEAST_HEAP * counts.sum()) else 0.0


_LEAST_TIED = 0.005  # of a column


def tally(values: Floats, counts: Floats) -> tuple[Floats, Floats]:
    """The distinct values in order, and their counts. Those that differ only as float32 arithmetic would are one."""
    seen = ~np.isnan(values)
    levels, places = np.unique(values[seen], return_inverse=True)
    counts = np.bincount(places, counts[seen], len(levels)).astype(np.float64)
    if not 0 < len(levels) <= len(places) / 2:
        return levels, counts
    sizes = np.maximum(np.abs(levels[1:]), np.median(np.abs(levels)))
    noise = np.minimum(1e-6 * sizes, 1e-4 * np.ptp(levels))
    firsts = np.flatnonzero(np.append(True, np.diff(levels) > noise))
    return levels[firsts], np.add.reduceat(counts, firsts)


def _typical(gaps: Floats, weights: Floats) -> tuple[float, bool]:
    """The median gap, and whether most are like it."""
    median = float(np.quantile(gaps, 0.5, weights=weights, method="inverted_cdf"))
    return median, bool(weights[np.abs(gaps - median) < 0.02 * median].sum() >= 0.6 * weights.sum())


def widest_step(scaled: Floats, counts: Floats, scale: Scale) -> float:
    """Even steps are uneven on a scale. With less than the widest among the ties, a heap would outscore its share."""
    scales = Scales.of([scale])
    values = scales.backward(scaled[:, None])[:, 0]
    levels, totals = tally(values, counts)
    tied = levels[totals >= max(2, _LEAST_TIED * totals.sum())]
    return find_step(values, counts, 0.0) * float(scales.slopes(tied[:, None]).max(initial=0))
