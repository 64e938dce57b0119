"""The running sums of an E-step. All are zero between E-steps."""

from typing import NamedTuple

import numpy as np

from distmmcem.common.arrays import Floats
from distmmcem.common.compiled import step
from distmmcem.kernels.levels import add_level_counts
from distmmcem.kernels.simd.lanes import PARTS, Lanes, add_to, empty_lanes, is_nan, lanes, sqrt, where
from distmmcem.kernels.simd.triangular import packed_index
from distmmcem.kernels.student import LOG_WEIGHT, WEIGHT
from distmmcem.kernels.tiles import TileView
from distmmcem.kernels.workspace import Mixture


class Shares(NamedTuple):
    """What follows from the posteriors alone."""

    totals: Floats  # (3, PARTS): row weight, log-likelihood, hard entropy
    weights: Floats  # (K, PARTS)
    missing: Floats  # (K or 0, d, PARTS)
    levels: Floats  # (K, all levels, PARTS)
    scales: Floats  # (G or 0, 2, PARTS)

    @classmethod
    def of(cls, mixture: Mixture) -> "Shares":
        n_all, n_columns = len(mixture.log_weights), mixture.means.shape[1]
        missing = _zeros(n_all * mixture.models_holes, n_columns)
        return cls(
            _zeros(3), _zeros(n_all), missing, _zeros(*mixture.level_terms.shape), _zeros(len(mixture.freedom), 2)
        )


class Products(NamedTuple):
    first: Floats  # (G, d, PARTS)
    second: Floats  # (G, entries, PARTS): the lower triangle row by row, or just the diagonal

    @classmethod
    def of(cls, mixture: Mixture) -> "Products":
        n_components, n_columns = mixture.means.shape
        n_entries = n_columns if mixture.diagonal else n_columns * (n_columns + 1) // 2
        return cls(_zeros(n_components, n_columns), _zeros(n_components, n_entries))


class Sums(NamedTuple):
    """The same as plain arrays, which every path adds to."""

    totals: Floats  # (3,)
    weights: Floats  # (K,)
    first: Floats  # (G, d)
    second: Floats  # (G, d, d)
    missing: Floats  # (K or 0, d)
    levels: Floats  # (K, all levels)
    scales: Floats  # (G or 0, 2)

    @classmethod
    def of(cls, mixture: Mixture) -> "Sums":
        n_all, shape = len(mixture.log_weights), mixture.covariances.shape
        missing, levels = np.zeros((n_all * mixture.models_holes, shape[1])), np.zeros(mixture.level_terms.shape)
        return cls(
            np.zeros(3),
            np.zeros(n_all),
            np.zeros(shape[:2]),
            np.zeros(shape),
            missing,
            levels,
            np.zeros((len(mixture.freedom), 2)),
        )


def _zeros(*shape: int) -> Floats:
    parts = empty_lanes(*shape, width=PARTS)
    parts.fill(0.0)
    return parts


@step
def add_shares(
    tiles: TileView,
    tile: int,
    values: Floats,
    weight: Lanes,
    scores: tuple[Lanes, Lanes],
    resp: Floats,
    mixture: Mixture,
    shares: Shares,
) -> None:
    """The totals, the components' sizes, their counts of levels and, if the holes are modelled, of missing cells."""
    log_density, hard_entropy = scores
    add_to(shares.totals, 0, weight)
    add_to(shares.totals, 1, weight * log_density)
    add_to(shares.totals, 2, weight * hard_entropy)
    for g in range(len(resp)):
        add_to(shares.weights, g, weight * lanes(resp)[g])
    for g in range(len(shares.missing)):
        share = weight * lanes(resp)[g]
        for j in range(len(values)):
            add_to(shares.missing, (g, j), where(is_nan(lanes(values)[j]), share, 0.0))
    if len(shares.levels):
        add_level_counts(tiles, tile, weight, resp, mixture, shares.levels)


@step
def weigh_share(g: int, share: Lanes, scales: Floats, noise: Floats, shares: Shares) -> Lanes:
    """The `share` times the rows' weights in a t component, whose roots divide the mean of any draws' `noise`."""
    if not len(scales):
        return share
    weight = lanes(scales)[g, WEIGHT]
    add_to(shares.scales, (g, 0), share * weight)
    add_to(shares.scales, (g, 1), share * lanes(scales)[g, LOG_WEIGHT])
    if len(noise):
        widening = 1.0 / sqrt(weight)
        for a in range(len(noise)):
            lanes(noise)[a, 0] *= widening
    return share * weight


@step
def drain_shares(shares: Shares, out: Sums) -> None:
    _drain(shares.totals, out.totals)
    _drain(shares.weights, out.weights)
    for g in range(len(out.missing)):
        _drain(shares.missing[g], out.missing[g])
    for g in range(len(out.levels)):
        _drain(shares.levels[g], out.levels[g])
    for g in range(len(out.scales)):
        _drain(shares.scales[g], out.scales[g])


@step
def drain_products(products: Products, diagonal: bool, out: Sums) -> None:
    """And copy the lower triangle of out.second to the upper."""
    n_components, n_columns = out.first.shape
    for g in range(n_components):
        _drain(products.first[g], out.first[g])
        for j in range(n_columns):
            for k in range(j if diagonal else 0, j + 1):
                out.second[g, j, k] += _take(products.second[g, j if diagonal else packed_index(j, k)])
                out.second[g, k, j] = out.second[g, j, k]


@step
def _drain(parts: Floats, out: Floats) -> None:
    for index in range(len(out)):
        out[index] += _take(parts[index])


@step
def _take(parts: Floats) -> float:
    total = 0.0
    for part in range(PARTS):
        total += parts[part]
        parts[part] = 0.0
    return total
