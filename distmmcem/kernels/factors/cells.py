"""Student t noise in each cell, as a weight w on the cell's precision.

The weights are found afresh in each pass, under one Gaussian with the moments of the factors' mixture. For any weights,
the factors' conditional distribution gives a lower bound on the row's log density: that of Gaussian noise of variance
noise / w, and for each cell

    K + (nu + 1) / 2 log w - nu w / 2 - 1/2 log w,    K = nu/2 log(nu/2) - log Gamma(nu/2) + log Gamma(a) + a - a log a

with a = (nu + 1) / 2. It is highest at w = (nu + 1) / (nu + E[e^2] / noise).
"""

import math
from collections.abc import Iterator

import numpy as np

from distmmcem.common.arrays import Floats
from distmmcem.common.compiled import frozen, lane_kernel
from distmmcem.kernels.factors.conditioning import Latent, condition_tile
from distmmcem.kernels.factors.evidence import (
    COUNT,
    DISTANCE,
    LOG_DETERMINANT,
    FactorMixture,
    Panel,
    evidence_of,
    panels,
)
from distmmcem.kernels.simd.elementary import log
from distmmcem.kernels.simd.lanes import WIDTH, lanes, repeated, where
from distmmcem.kernels.simd.triangular import invert_from_factor, packed_index
from distmmcem.kernels.tiles import TileView
from distmmcem.kernels.workspace import Mixture
from distmmcem.model.factors.regressions import paired
from distmmcem.model.parameters import Parameters

_STEPS = 4  # each costs as much as an iteration without weights. With fewer, a bad cell keeps too much


def weighted_panels(tiles: TileView, mixture: FactorMixture, is_standard: bool = False) -> Iterator[Panel]:
    """With the cells' weights, if the noise is a t's. If the factors `is_standard`, those depend on no component."""
    factors, freedom = mixture.factors, mixture.factors.freedom
    if math.isinf(freedom):
        yield from panels(tiles, factors)
        return
    overall, pairs = _overall(mixture.latent, is_standard), paired(factors.loadings)
    work, precisions, half = Latent.of(overall), frozen(1 / factors.noise), (freedom + 1) / 2
    constant = freedom / 2 * math.log(freedom / 2) - math.lgamma(freedom / 2) + math.lgamma(half)
    constant += half - half * math.log(half)
    write_evidence = evidence_of(factors)
    for panel in panels(tiles, factors, by_pattern=False):
        evidence, (q, n_rows) = panel.evidence.copy(), (len(factors.basis), panel.values.shape[1])
        moments, weights, sums = (
            np.empty((q + pairs.shape[1], n_rows)),
            np.empty(panel.values.shape),
            np.empty((3, n_rows)),
        )
        for _ in range(_STEPS):
            _condition(panel.tiles, frozen(evidence), overall, work, moments)
            fitted, spreads = factors.loadings @ moments[:q], pairs @ moments[q:]
            _weigh(panel.values, panel.observed, fitted, spreads, precisions, freedom, weights, sums)
            write_evidence(np.multiply(weights, panel.values, out=fitted), weights, evidence)
            evidence[DISTANCE] = sums[0]
        evidence[LOG_DETERMINANT] -= 2 * (constant * evidence[COUNT] + half * sums[1] - freedom / 2 * sums[2])
        yield panel._replace(evidence=frozen(evidence), weights=weights, log_weights=sums[1])


def _overall(latent: Mixture, is_standard: bool) -> Mixture:
    whole, q = Parameters(np.exp(latent.log_weights), latent.means, latent.covariances), latent.means.shape[1]
    mean, covariance = (
        (np.zeros(q), np.eye(q)) if is_standard else (whole.weights @ whole.means, whole.total_covariance)
    )
    return Mixture.of(Parameters(np.ones(1), mean[None], covariance[None]), False).frozen()


@lane_kernel
def _condition(tiles: TileView, evidence: Floats, mixture: Mixture, work: Latent, out: Floats) -> None:
    """The factors' means, and then the lower triangle of their covariance."""
    q = mixture.means.shape[1]
    for place in range(len(tiles.chosen)):
        condition_tile(tiles, place, evidence, mixture, work)
        invert_from_factor(lanes(work.roots[0]), lanes(work.spread), q)
        for a in range(q):
            lanes(out)[a, place * WIDTH] = mixture.means[0, a] + lanes(work.deviations)[0, a]
            for c in range(a + 1):
                lanes(out)[q + packed_index(a, c), place * WIDTH] = lanes(work.spread)[a, c]


@lane_kernel
def _weigh(
    values: Floats,
    observed: Floats,
    fitted: Floats,
    spreads: Floats,
    precisions: Floats,
    freedom: float,
    weights: Floats,
    sums: Floats,
) -> None:
    """The `sums` of each row are those of w y^2 / noise, of log w and of w."""
    for start in range(0, values.shape[1], WIDTH):
        distance = logs = total = repeated(0.0)
        for j in range(len(values)):
            value, seen = lanes(values)[j, start], lanes(observed)[j, start] > 0.0
            error = value - lanes(fitted)[j, start]
            weight = (freedom + 1.0) / (freedom + (error * error + lanes(spreads)[j, start]) * precisions[j])
            logs += where(seen, log(weight), 0.0)
            lanes(weights)[j, start] = weight = where(seen, weight, 0.0)
            distance += weight * value * value * precisions[j]
            total += weight
        lanes(sums)[0, start], lanes(sums)[1, start], lanes(sums)[2, start] = distance, logs, total
