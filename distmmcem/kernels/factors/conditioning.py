"""The factors' distribution given a row, in each component.

With K the inverse of the component's covariance and h = b - M mean, z has covariance C = (M + K)^-1 and mean
mean + C h. By Woodbury's identity, the row's log determinant and squared distance come to

    log det noise_o + log det K^-1 + log det (M + K)  +  y' noise_o^-1 y - mean' (b + h) - h' C h.
"""

from typing import NamedTuple

from distmmcem.common.arrays import Floats
from distmmcem.common.compiled import step, subroutine
from distmmcem.kernels.posteriors import LOG_2_PI, find_posteriors
from distmmcem.kernels.simd.elementary import log_of_diagonal
from distmmcem.kernels.simd.lanes import WIDTH, Lanes, empty_lanes, lanes
from distmmcem.kernels.simd.triangular import cholesky, packed_index, solve_lower, solve_upper
from distmmcem.kernels.student import student_distance
from distmmcem.kernels.tiles import TileView
from distmmcem.kernels.workspace import Mixture

NEGLIGIBLE = 1e-17
"""A posterior."""


class Latent(NamedTuple):
    """Of one tile."""

    evidence: Floats  # as a `Panel`'s
    roots: Floats  # (G, q, q, WIDTH): the lower Cholesky factors of M + K
    deviations: Floats  # (G, q, WIDTH): C h
    resp: Floats  # (G, WIDTH): first log det + squared Mahalanobis distance, then the posterior
    scales: Floats  # (G or 0, 3, WIDTH): of Student t components
    distances: Floats  # (G, 2, WIDTH): the log determinant and the squared distance
    spread: Floats  # (q, q, WIDTH): scratch, for one component's C

    @classmethod
    def of(cls, mixture: Mixture) -> "Latent":
        size, q = mixture.means.shape
        shapes = (q * (q + 3) // 2 + 3,), (size, q, q), (size, q), (size,), (len(mixture.freedom), 3), (size, 2), (q, q)
        return cls._make(empty_lanes(*shape) for shape in shapes)


@step
def count_observed(tiles: TileView, tile: int) -> int:
    """In a loose tile it is right only in not being 0."""
    return int(tiles.doubles.shape[1] - tiles.n_missing[tile])


@subroutine
def condition_tile(
    tiles: TileView, place: int, evidence: Floats, mixture: Mixture, work: Latent
) -> tuple[Lanes, Lanes]:
    """For the tile at this `place` in a panel. Returns what `find_posteriors` does."""
    for k in range(len(evidence)):
        lanes(work.evidence)[k] = lanes(evidence)[k, place * WIDTH]
    tile = tiles.chosen[place]
    n_observed = count_observed(tiles, tile)
    for g in range(len(mixture.means)):
        log_determinant, distance = lanes(work.distances)[g, 0], lanes(work.distances)[g, 1] = _condition(
            g, mixture, work
        )
        if len(mixture.freedom):
            counts, tails = work.evidence[len(evidence) - 1], work.scales[g]
            for lane in range(WIDTH):
                tails[0, lane], tails[1, lane] = (
                    mixture.tails[g, int(counts[lane]), 0],
                    mixture.tails[g, int(counts[lane]), 1],
                )
            constants = lanes(tails)[0], lanes(tails)[1]
            distance = student_distance(distance, lanes(work.evidence)[len(evidence) - 1], constants, g, mixture, tails)
        # The evidence has each row's own number of these constants.
        lanes(work.resp)[g] = log_determinant + distance - n_observed * LOG_2_PI
    return find_posteriors(work.evidence[:0], n_observed, tiles, tile, mixture, work.resp)


@step
def _condition(g: int, mixture: Mixture, work: Latent) -> tuple[Lanes, Lanes]:
    q, mean, evidence = mixture.means.shape[1], mixture.means[g], lanes(work.evidence)
    root, h, first_of_b = lanes(work.roots[g]), lanes(work.deviations[g]), packed_index(q, 0)
    for a in range(q):
        remainder = evidence[first_of_b + a] - evidence[packed_index(a, a)] * mean[a]
        for c in range(a):
            entry = evidence[packed_index(a, c)]
            root[a, c] = entry + mixture.precisions[g, a, c]
            remainder -= entry * mean[c]
            h[c] -= entry * mean[a]
        root[a, a], h[a] = evidence[packed_index(a, a)] + mixture.precisions[g, a, a], remainder
    distance = evidence[first_of_b + q]
    for a in range(q):
        distance -= mean[a] * (evidence[first_of_b + a] + h[a])
    cholesky(root, q)
    distance -= solve_lower(root, h, q)
    solve_upper(root, h, q)
    return evidence[first_of_b + q + 1] + mixture.log_determinants[g] - 2.0 * log_of_diagonal(root, q), distance
