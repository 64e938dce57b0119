"""The E-step's moments from sparse rows.

Exactly: with alpha = Sigma_oo^-1 (x_o - mean_o), add r alpha and r (alpha alpha' - Sigma_oo^-1) into the observed
rows and columns of a vector a and a matrix B. Then the first moment is Sigma a, and the second n Sigma + Sigma B Sigma.
That multiplies round-off by the inflation factors within Sigma_oo, so a row with a large one goes by `kriging`.

By Monte Carlo: sum the kriged vectors and their outer products, and multiply by C once at the end.
"""

import math
from typing import NamedTuple

import numpy as np

from distmmcem.common.arrays import Floats
from distmmcem.common.blas import one_blas_thread
from distmmcem.common.compiled import lane_kernel, step
from distmmcem.kernels.draws import Sampler, draw_labels
from distmmcem.kernels.posteriors import counted_weights, find_posteriors
from distmmcem.kernels.simd.indexed import Places, gather, scatter_add
from distmmcem.kernels.simd.lanes import (
    WIDTH,
    Lanes,
    any_lane,
    empty_lanes,
    lane_numbers,
    lane_of,
    lane_sum,
    lanes,
    padded,
    repeated,
    sqrt,
    to_float,
    where,
)
from distmmcem.kernels.simd.streams import branch, chi_square, row_stream
from distmmcem.kernels.simd.triangular import invert_from_factor, packed_index, solve_upper
from distmmcem.kernels.sparse.factors import ObservedSide, find_factor, whiten_tile
from distmmcem.kernels.sparse.kriging import decorrelate, draw_normals, krige
from distmmcem.kernels.sparse.panel import Panel, add_next, flush, make_room
from distmmcem.kernels.sums import Shares, Sums, add_shares, drain_shares
from distmmcem.kernels.tiles import MIXED, SAME_PATTERN, TileView, load_tile, streams_of
from distmmcem.kernels.workspace import MAX_INFLATION, Mixture


class _Scratch(NamedTuple):
    inverses: Floats  # (G or 1, n, n, WIDTH): of Sigma_oo
    counts: Floats  # (K, WIDTH): draws from each component
    rows: Floats  # (n, D): Q
    coefficients: Floats  # (2, n)


class SparseMoments:
    """Adds the moments of some tiles to `Sums`, and keeps its scratch arrays for the next time."""

    def __init__(self, tiles: TileView, mixture: Mixture, n_draws: int) -> None:
        self._side, self._shares = ObservedSide.of(tiles, mixture), Shares.of(mixture)
        shape, counts = self._side.factors.shape, np.full((len(mixture.log_weights), WIDTH), float(n_draws))
        rows = padded(np.zeros((shape[1], mixture.means.shape[1])))
        self._scratch = _Scratch(empty_lanes(*shape[:-1]), counts, rows, np.empty((2, shape[1])))

    def __call__(self, tiles: TileView, mixture: Mixture, sampler: Sampler, sums: Sums) -> None:
        with one_blas_thread():
            basis = np.asarray(
                np.linalg.cholesky(mixture.covariances) if sampler.n_draws else mixture.covariances, float
            )
            n_kriged = len(basis) if sampler.n_draws or mixture.inflation.max() > MAX_INFLATION else 0
            found, panel, n_columns = Sums.of(mixture), Panel.of(n_kriged, basis.shape[1]), basis.shape[1]
            work = self._side, self._scratch, self._shares
            _accumulate(tiles, mixture, sampler, padded(basis[:n_kriged]), *work, panel, found)

            first, second = panel.first[:, :n_columns], _symmetric(panel.second[:, :n_columns, :n_columns])
            if sampler.n_draws:
                first, second = _transformed(basis, first, second)
            else:
                kriged, (first, second) = (first, second), _transformed(basis, found.first, _symmetric(found.second))
                second += found.weights[: len(basis), None, None] * basis
                first[:n_kriged] += kriged[0]
                second[:n_kriged] += kriged[1]
        for total, part in zip(sums, found._replace(first=first, second=0.5 * (second + second.mT)), strict=True):
            total += part


def _symmetric(lower: Floats) -> Floats:
    return np.where(np.tri(lower.shape[1], dtype=bool), lower, lower.mT)


def _transformed(basis: Floats, first: Floats, second: Floats) -> tuple[Floats, Floats]:
    return (basis @ first[..., None])[..., 0], basis @ second @ basis.mT


@lane_kernel
def _accumulate(
    tiles: TileView,
    mixture: Mixture,
    sampler: Sampler,
    basis: Floats,
    side: ObservedSide,
    scratch: _Scratch,
    shares: Shares,
    panel: Panel,
    out: Sums,
) -> None:
    """out.first and out.second get a, and the lower triangle of B."""
    for tile in tiles.chosen:
        kind, n_observed = load_tile(tiles, tile, side.values)
        weight = counted_weights(tiles, tile, n_observed, mixture)
        if n_observed == 0 and not any_lane(weight > 0.0):
            continue
        whiten_tile(kind if n_observed else MIXED, n_observed, mixture, side)
        scores = find_posteriors(side.values, n_observed, tiles, tile, mixture, side.resp)
        key = row_stream(sampler.key, streams_of(tiles, tile))
        if sampler.draws_labels:
            draw_labels(branch(key, 0), sampler.n_draws, side.resp, scratch.counts)
        add_shares(tiles, tile, side.values, weight, scores, side.resp, mixture, shares)

        rows = scratch.rows[:n_observed]
        for g in range(len(mixture.means) * sampler.moments):
            factor = side.factors[find_factor(n_observed, g, False, mixture.covariances, side)]
            inverse = scratch.inverses[0 if kind == MIXED else g % len(scratch.inverses)]
            share, whitened = weight * lanes(side.resp)[g], side.whitened[g]
            if sampler.n_draws:
                kriged = share
            else:
                if kind != SAME_PATTERN or len(scratch.inverses) < len(mixture.means):
                    invert_from_factor(lanes(factor), lanes(inverse), n_observed)
                kriged = where(_inflation(inverse, n_observed, g, mixture, side.places) > MAX_INFLATION, share, 0.0)

            for lane in range(WIDTH if any_lane(kriged > 0.0) else 0):
                own = lane_of(kriged, lane)
                if own == 0:
                    continue
                decorrelate(basis[g], sampler.n_draws > 0, factor, side.columns, lane, rows)
                if sampler.n_draws:
                    stream, count = branch(lane_of(key, lane), 1 + g), scratch.counts[g, lane]
                    _add_draws(stream, count, own, g, rows, side, lane, scratch.coefficients, panel)
                else:
                    _add_expectation(own, g, rows, whitened, lane, panel)
            flush(g, panel)
            if not sampler.n_draws:
                solve_upper(lanes(factor), lanes(whitened), n_observed)
                _add_observed(kind, n_observed, share - kriged, whitened, inverse, side, out.first[g], out.second[g])
    drain_shares(shares, out)


@step
def _inflation(inverse: Floats, n_observed: int, g: int, mixture: Mixture, places: Places) -> Lanes:
    """The largest variance inflation factor within Sigma_oo, or 0 where all of Sigma has no large one."""
    largest = repeated(0.0)
    for a in range(n_observed if mixture.inflation[g] > MAX_INFLATION else 0):
        inflation = lanes(inverse)[a, a] * gather(mixture.covariances[g], 0, places, packed_index(a, a))
        largest = where(inflation > largest, inflation, largest)
    return largest


@step
def _add_observed(
    kind: int,
    n_observed: int,
    share: Lanes,
    alpha: Floats,
    inverse: Floats,
    side: ObservedSide,
    first: Floats,
    second: Floats,
) -> None:
    for a in range(n_observed):
        weighted = share * lanes(alpha)[a]
        scatter_add(first, 0, side.columns, a, weighted)
        for b in range(a + 1):
            entry = weighted * lanes(alpha)[b] - share * lanes(inverse)[a, b]
            if kind == MIXED:
                scatter_add(second, 0, side.places, packed_index(a, b), entry)
            else:
                second[side.columns[a, 0], side.columns[b, 0]] += lane_sum(entry)


@step
def _add_expectation(share: float, g: int, rows: Floats, whitened: Floats, lane: int, panel: Panel) -> None:
    """y = Q'u and y y' - Q'Q, without cancellation, in (o + 1) d^2 / 2."""
    place = make_room(g, panel)
    for start in range(0, rows.shape[1], WIDTH):
        total = repeated(0.0)
        for a in range(len(rows)):
            total += whitened[a, lane] * lanes(rows)[a, start]
        lanes(panel.vectors)[place, start] = total
    add_next(g, share, share, panel)
    for a in range(len(rows)):
        place = make_room(g, panel)
        for start in range(0, rows.shape[1], WIDTH):
            lanes(panel.vectors)[place, start] = lanes(rows)[a, start]
        add_next(g, 0.0, -share, panel)


@step
def _add_draws(
    key: np.uint64,
    count: float,
    share: float,
    g: int,
    rows: Floats,
    side: ObservedSide,
    lane: int,
    coefficients: Floats,
    panel: Panel,
) -> None:
    """The mean of `count` draws times sqrt(count), and then a root of their centred scatter, two columns at a time.

    The root is count - 1 more normal vectors or, if those would be more than d, the d of Bartlett's decomposition.
    """
    n_columns, root_count = panel.n_columns, math.sqrt(count)
    bartlett = count - 1 > n_columns
    n_vectors = n_columns + 1 if bartlett else int(count)
    for k in range(0, n_vectors, 2):
        place = make_room(g, panel)
        first, second = panel.vectors[place], panel.vectors[place + 1]
        draw_normals(branch(key, 2 * k), n_columns, first, second)
        for each in range(k if k else 1, k + 2 if bartlett else 0):
            if each < n_vectors:
                _make_triangular(branch(key, 2 * each + 1), count - each, each - 1, panel.vectors[place + each - k])
        krige(rows, side.columns, side.whitened[g], lane, 0.0 if k else root_count, first, second, coefficients)
        add_next(g, 0.0 if k else share / root_count, share / count, panel)
        if k + 1 < n_vectors:
            add_next(g, 0.0, share / count, panel)


@step
def _make_triangular(key: np.uint64, freedom: float, j: int, vector: Floats) -> None:
    """Turn normals into column j of Bartlett's factor: zeros, then the root of a chi-square."""
    same_key = lane_numbers() * 0 + key
    entry = sqrt(chi_square(same_key, repeated(freedom), repeated(vector[j])))
    for start in range(0, j + 1, WIDTH):
        index = to_float(lane_numbers()) + start
        lanes(vector)[start] = where(index < j, 0.0, where(index == j, entry, lanes(vector)[start]))
