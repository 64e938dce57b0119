"""For one tile and one component: the probability of the censored cells, and the moments of all unknown ones."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from distmmcem.common.arrays import Floats
from distmmcem.common.compiled import frozen, step, subroutine
from distmmcem.kernels.posteriors import find_posteriors
from distmmcem.kernels.simd.elementary import exp, log, log_of_diagonal
from distmmcem.kernels.simd.indexed import Places, gather, gather_triangle, locate_pairs
from distmmcem.kernels.simd.lanes import WIDTH, Lanes, absolute, empty_lanes, lanes, repeated, sqrt, where
from distmmcem.kernels.simd.normal import below, quantile
from distmmcem.kernels.simd.triangular import cholesky, row_product, solve_lower
from distmmcem.kernels.tiles import MIXED, TileView, load_tile
from distmmcem.kernels.truncated.rules import FOR_LIKELIHOOD, Rule, rule_for
from distmmcem.kernels.workspace import Mixture

_LOG_2_PI = math.log(2 * math.pi)
_TIE = 1e-9


class Ordered(NamedTuple):
    """A tile, with e exact, c censored and k = d - e unknown cells in each row. All but `values` is in that order.

    Each component has its own order of the censored cells.
    """

    values: Floats  # (d, WIDTH)
    resp: Floats  # (K, WIDTH)
    # Of the component that was last factored:
    order: Places  # (d, WIDTH)
    places: Places  # of the lower triangle, in a (d, d) matrix
    cells: Floats  # (d, WIDTH)
    signs: Floats  # (d, WIDTH): 1 for a cell below its limit, -1 for one above
    factor: Floats  # (d, d, WIDTH): L. The exact cells have reciprocals on the diagonal
    means: Floats  # (d, WIDTH)
    centres: Floats  # (d, WIDTH): the deviation from those, given the exact cells alone
    point: Floats  # (d, WIDTH): z
    chances: Floats  # (k, 2, WIDTH): that a censored cell is past its limit, as a logarithm, and that it is not
    first: Floats  # (k, WIDTH): the mean of the censored cells' z
    second: Floats  # (2, k, k, WIDTH): their covariance, and room for a product
    # Of every component:
    orders: Places  # (G, d, WIDTH)
    deviations: Floats  # (G, d, WIDTH): the conditional mean less the component's
    spreads: Floats  # (G, k, k, WIDTH): the conditional covariance, lower triangle

    @classmethod
    def of(cls, tiles: TileView, mixture: Mixture) -> "Ordered":
        size, d = mixture.means.shape
        k = int((tiles.n_missing + (tiles.kinds - MIXED).clip(0))[tiles.chosen].max())
        floats = [(d,), (d,), (d, d), (d,), (d,), (d,), (k, 2), (k,), (2, k, k)]
        return cls._make(
            [
                empty_lanes(d),
                empty_lanes(len(mixture.log_weights)),
                *(empty_lanes(length, dtype=np.uint32) for length in (d, d * (d + 1) // 2)),
                *(empty_lanes(*shape) for shape in floats),
                empty_lanes(size, d, dtype=np.uint32),
                empty_lanes(size, d),
                empty_lanes(size, k, k),
            ]
        )


def by_censored_cells(tiles: TileView, mixture: Mixture) -> Iterator[tuple[int, TileView, Rule]]:
    """The chosen tiles by their number of censored cells, with the rule for their likelihood.

    The last censored cell is integrated in closed form, and so are all that are independent.
    """
    counts = (tiles.kinds[tiles.chosen] - MIXED).clip(0)
    for count in np.unique(counts).tolist():
        rule = rule_for(0 if mixture.diagonal else max(count - 1, 0), FOR_LIKELIHOOD)
        yield count, tiles._replace(chosen=frozen(tiles.chosen[counts == count])), rule


@step
def condition_tile(
    tiles: TileView, tile: int, mixture: Mixture, rule: Rule, work: Ordered
) -> tuple[int, int, tuple[Lanes, Lanes]]:
    """Fills the posteriors and the moments. Returns e, c, and the scores of `find_posteriors`."""
    kind, n_observed = load_tile(tiles, tile, work.values)
    count = max(kind - MIXED, 0)
    exact = n_observed - count
    _order_cells(tiles, tile, exact, count, work)
    for g in range(len(mixture.means)):
        distance = factor_component(g, exact, count, mixture, work)
        log_probability = _integrate(exact, count, rule, work)
        _complete(g, exact, count, work)
        lanes(work.resp)[g] = distance - 2.0 * log_probability - count * _LOG_2_PI
    return exact, count, find_posteriors(work.values, n_observed, tiles, tile, mixture, work.resp)


@step
def _order_cells(tiles: TileView, tile: int, exact: int, count: int, work: Ordered) -> None:
    own = tile - (len(tiles.kinds) - len(tiles.sides))
    for lane in range(WIDTH):
        n_exact = n_censored = 0
        for j in range(len(work.values)):
            value, side = work.values[j, lane], tiles.sides[own, j, lane] if count else 0
            if side:
                place, n_censored = exact + n_censored, n_censored + 1
            elif np.isnan(value):
                place = exact + count + j - n_exact - n_censored
            else:
                place, n_exact = n_exact, n_exact + 1
            work.order[place, lane], work.cells[place, lane], work.signs[place, lane] = j, value, -side


@step
def factor_component(g: int, exact: int, count: int, mixture: Mixture, work: Ordered) -> Lanes:
    """Returns log det + squared Mahalanobis distance of the exact cells."""
    distance = _factor(g, exact, mixture, work)
    if count > 1 and not mixture.diagonal:
        _sort_censored(exact, count, work)
        _factor(g, exact, mixture, work)
    for a in range(len(work.values)):
        lanes(work.orders)[g, a] = lanes(work.order)[a]
    return distance


@subroutine
def _sort_censored(exact: int, count: int, work: Ordered) -> None:
    """By their bounds given the exact cells, in standard deviations."""
    bounds, order, cells, signs = work.point, work.order, work.cells, work.signs
    for a in range(exact, exact + count):
        room = lanes(cells)[a] - lanes(work.means)[a] - lanes(work.centres)[a]
        lanes(bounds)[a] = lanes(signs)[a] * room / sqrt(row_product(lanes(work.factor), a, a, exact, a + 1))
    for lane in range(WIDTH):
        for last in range(exact + 1, exact + count):
            for a in range(last, exact, -1):
                gap = bounds[a, lane] - bounds[a - 1, lane]
                if not (order[a, lane] < order[a - 1, lane] if abs(gap) < _TIE else gap < 0):
                    break
                bounds[a, lane], bounds[a - 1, lane] = bounds[a - 1, lane], bounds[a, lane]
                order[a, lane], order[a - 1, lane] = order[a - 1, lane], order[a, lane]
                cells[a, lane], cells[a - 1, lane] = cells[a - 1, lane], cells[a, lane]
                signs[a, lane], signs[a - 1, lane] = signs[a - 1, lane], signs[a, lane]


@subroutine
def _factor(g: int, exact: int, mixture: Mixture, work: Ordered) -> Lanes:
    n_columns, factor, point, centres = len(work.values), lanes(work.factor), lanes(work.point), lanes(work.centres)
    locate_pairs(work.order, n_columns, work.places)
    gather_triangle(mixture.covariances[g], work.places, n_columns, work.factor)
    cholesky(factor, n_columns)
    for a in range(n_columns):
        lanes(work.means)[a] = gather(mixture.means, g * n_columns, work.order, a)
        point[a] = centres[a] = lanes(work.cells)[a] - lanes(work.means)[a]
    distance = solve_lower(factor, point, exact) - 2.0 * log_of_diagonal(factor, exact)
    for a in range(exact, n_columns):
        expected = repeated(0.0)
        for b in range(exact):
            expected += factor[a, b] * point[b]
        centres[a], factor[a, a] = expected, 1.0 / factor[a, a]
    return distance


@step
def deviation_at(a: int, exact: int, stop: int, work: Ordered) -> Lanes:
    """Of cell a, given the z before `stop`."""
    total = lanes(work.centres)[a]
    for b in range(exact, stop):
        total += lanes(work.factor)[a, b] * lanes(work.point)[b]
    return total


@step
def _bound(a: int, exact: int, work: Ordered) -> Lanes:
    """Below which cell a's z, times its sign, must lie."""
    room = lanes(work.cells)[a] - lanes(work.means)[a] - deviation_at(a, exact, a, work)
    return lanes(work.signs)[a] * room / lanes(work.factor)[a, a]


@step
def truncate(a: int, exact: int, log_lower: Lanes, upper: Lanes, moved: bool, work: Ordered) -> None:
    """Put the z of censored cell a at a quantile of what is left to it, which is new if one before it has `moved`."""
    chances = lanes(work.chances)
    if moved:
        chances[a, 0], chances[a, 1], _ = below(_bound(exact + a, exact, work))
    drawn = quantile(log_lower + chances[a, 0], upper + (1.0 - upper) * chances[a, 1])
    lanes(work.point)[exact + a] = lanes(work.signs)[exact + a] * drawn


@step
def move_to(n: int, exact: int, count: int, rule: Rule, work: Ordered) -> Lanes:
    """Put the first censored cells at a point of the rule, from the one before it. Returns its log weight."""
    log_weight = repeated(rule.log_weights[n])
    for a in range(count):
        if a >= rule.shared[n]:
            log_lower, upper = repeated(rule.log_lower[n, a]), repeated(rule.upper[n, a])
            truncate(a, exact, log_lower, upper, n == 0 or a > rule.shared[n], work)
        log_weight += lanes(work.chances)[a, 0]
    return log_weight


@step
def weigh(log_weight: Lanes, largest: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """For sums whose weights are relative to the largest: the new one, the factor for the sums so far, the largest."""
    grows, ratio = log_weight > largest, exp(0.0 - absolute(log_weight - largest))
    return where(grows, 1.0, ratio), where(grows, ratio, 1.0), where(grows, log_weight, largest)


@step
def _integrate(exact: int, count: int, rule: Rule, work: Ordered) -> Lanes:
    """The log probability of the censored cells, and the moments of their z. The rule is for the first of them."""
    point, first, second, variances = lanes(work.point), lanes(work.first), lanes(work.second[0]), lanes(work.second[1])
    total, largest = repeated(0.0), repeated(-1e300)
    for a in range(count):
        first[a] = variances[0, a] = 0.0
        for b in range(a + 1):
            second[a, b] = 0.0
    for n in range(len(rule.nodes)):
        log_weight = move_to(n, exact, rule.nodes.shape[1], rule, work)
        for a in range(rule.nodes.shape[1], count):
            bound = _bound(exact + a, exact, work)
            log_probability, _, hazard = below(bound)
            variance = 1.0 - hazard * (bound + hazard)
            point[exact + a] = 0.0 - lanes(work.signs)[exact + a] * hazard
            variances[0, a] = where((variance > 0.0) & (bound > -1e3), variance, 0.0)
            log_weight += log_probability
        weight, kept, largest = weigh(log_weight, largest)
        total = total * kept + weight
        for a in range(count):
            share = weight * point[exact + a]
            first[a] = first[a] * kept + share
            for b in range(a + 1):
                second[a, b] = second[a, b] * kept + share * point[exact + b]
            second[a, a] += weight * variances[0, a]
    for a in range(count):
        point[exact + a] = first[a] / total
        for b in range(a + 1):
            second[a, b] = second[b, a] = second[a, b] / total - point[exact + a] * point[exact + b]
    return largest + log(total)


@step
def _complete(g: int, exact: int, count: int, work: Ordered) -> None:
    """From the moments of z to those of the cells."""
    factor, second, product = lanes(work.factor), lanes(work.second[0]), lanes(work.second[1])
    for a in range(exact):
        lanes(work.deviations)[g, a] = lanes(work.centres)[a]
    for a in range(len(work.values) - exact):
        reach = min(a + 1, count)
        lanes(work.deviations)[g, exact + a] = deviation_at(exact + a, exact, exact + reach, work)
        for j in range(reach):
            total = repeated(0.0)
            for i in range(reach):
                total += factor[exact + a, exact + i] * second[i, j]
            product[0, j] = total
        for b in range(a + 1):
            total = repeated(0.0)
            for j in range(b + 1):
                own = product[0, j] if j < count else factor[exact + a, exact + j]
                total += own * factor[exact + b, exact + j]
            lanes(work.spreads)[g, a, b] = total
