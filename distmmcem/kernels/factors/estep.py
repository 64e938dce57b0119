"""The three E-steps. The factors z are what is missing: the Monte Carlo methods draw them, and never a cell."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy.special import digamma

from distmmcem.common.arrays import Floats
from distmmcem.common.blas import one_blas_thread
from distmmcem.common.compiled import lane_kernel, step
from distmmcem.kernels.draws import Draws, Sampler, draw_labels, draw_noise
from distmmcem.kernels.factors.cells import weighted_panels
from distmmcem.kernels.factors.conditioning import NEGLIGIBLE, Latent, condition_tile, count_observed
from distmmcem.kernels.factors.evidence import FactorMixture, Panel
from distmmcem.kernels.packing import repack
from distmmcem.kernels.posteriors import counted_weights
from distmmcem.kernels.resampling import reweighted
from distmmcem.kernels.simd.lanes import (
    WIDTH,
    LaneArray,
    Lanes,
    add_to,
    any_lane,
    empty_lanes,
    lane_sum,
    lanes,
    repeated,
)
from distmmcem.kernels.simd.streams import branch, row_stream
from distmmcem.kernels.simd.triangular import invert_from_factor, packed_index
from distmmcem.kernels.sums import Products, Shares, Sums, add_shares, drain_products, drain_shares, weigh_share
from distmmcem.kernels.tiles import Tiles, TileView, streams_of
from distmmcem.kernels.workspace import Mixture
from distmmcem.model.factors.regressions import ColumnSums
from distmmcem.model.statistics import Statistics

_MOST_KEPT_BYTES = 2**27
_Shares = tuple[Lanes, Lanes]
"""A component's share of each row, and that times the row's weight u."""


@dataclass(frozen=True, eq=False)
class FactorStatistics:
    latent: Statistics  # of the factors
    columns: ColumnSums  # of no column, if the loadings are held

    @property
    def n_rows(self) -> float:
        return self.latent.n_rows

    def __add__(self, other: "FactorStatistics") -> "FactorStatistics":
        return FactorStatistics(self.latent + other.latent, self.columns + other.columns)

    def times(self, factor: float) -> "FactorStatistics":
        return FactorStatistics(self.latent.times(factor), self.columns.times(factor))


@dataclass(frozen=True)
class FactorStep:
    """As an `EStep`. If the loadings are `held`, it finds only the factors' moments."""

    mixture: FactorMixture
    sampler: Sampler
    bootstrap_key: np.uint64 | None = None
    survey: bool = False
    held: bool = False

    loose: ClassVar[bool] = True

    def __call__(self, tiles: Tiles) -> FactorStatistics:
        view = (tiles := repack(tiles, loose=True)).view()
        if self.bootstrap_key is not None:
            view = view._replace(weights=reweighted(tiles, self.bootstrap_key, self.survey))
        with one_blas_thread():
            return self.on(weighted_panels(view, self.mixture, self.held))

    @property
    def n_bytes(self) -> int:
        loadings = self.mixture.factors.loadings
        return self.mixture.n_bytes + int(loadings.nbytes * (loadings.shape[1] + 3) / 2) * (not self.held)

    @property
    def exact(self) -> "FactorStep":
        return replace(self, sampler=Sampler())

    def runner(self, tiles: Tiles) -> Callable[["FactorStep"], FactorStatistics]:
        return _Runner(tiles)

    def on(self, parts: Iterable[Panel]) -> FactorStatistics:
        mixture, (n_columns, q) = self.mixture.latent.frozen(), self.mixture.factors.loadings.shape
        sums, columns = Sums.of(mixture), ColumnSums.zeros(0 if self.held else n_columns, q)
        draws = Draws.of(len(mixture.means), q, self.sampler.n_draws, diagonal=False)
        scratch = Latent.of(mixture), draws, Shares.of(mixture), Products.of(mixture)
        n_moments = 0 if self.held else columns.products.shape[1] + 1
        for panel in parts:
            moments = np.empty((n_moments, panel.evidence.shape[1]))
            _accumulate(panel.tiles, panel.evidence, mixture, self.sampler, *scratch, empty_lanes(n_moments), moments)
            if not self.held:
                _add_column_sums(panel, moments, self.mixture.factors.freedom, columns)
        _drain(*scratch[2:], sums)
        n_rows, log_likelihood, hard_entropy = sums.totals.tolist()
        return FactorStatistics(Statistics(n_rows, log_likelihood, hard_entropy, *sums[1:]), columns)


class _Runner:
    """While the loadings are held it keeps the rows' evidence, so that the columns cost a step nothing."""

    def __init__(self, tiles: Tiles) -> None:
        self._tiles = repack(tiles, loose=True)
        self._loadings: Floats | None = None
        self._kept: list[Panel] = []

    def __call__(self, step: FactorStep) -> FactorStatistics:
        factors = step.mixture.factors
        n_bytes = 4 * self._tiles.offsets.size * (factors.loadings.shape[1] + 2) ** 2
        if not step.held or n_bytes > _MOST_KEPT_BYTES:
            return step(self._tiles)
        if factors.loadings is not self._loadings:
            nothing = [np.empty((0, 0))] * 3
            self._kept = [
                Panel(each.tiles, each.evidence, *nothing)
                for each in weighted_panels(self._tiles.view(), step.mixture, True)
            ]
            self._loadings = factors.loadings
        return step.on(self._kept)


def _add_column_sums(panel: Panel, moments: Floats, freedom: float, out: ColumnSums) -> None:
    """The `moments` are each row's weight times E[u v v'], whose last row is E[u v], and then that weight alone."""
    alike = moments.sum(axis=1, keepdims=True) if panel.observed.shape[1] == 1 else moments
    weighted = panel.values if panel.log_weights is None else panel.values * panel.weights
    out.products[:] += panel.weights @ alike[:-1].T
    out.crossed[:] += weighted @ moments[-1 - out.crossed.shape[1] : -1].T
    out.counts[:] += (counts := panel.observed @ alike[-1])
    _add_squares(panel.values, weighted, moments[-2], out.squares)
    if panel.log_weights is not None:
        half = (freedom + 1) / 2
        out.log_weights[:] += panel.log_weights @ moments[-1] + counts.sum() * (digamma(half) - np.log(half))


@lane_kernel
def _add_squares(values: Floats, weighted: Floats, of_rows: Floats, out: Floats) -> None:
    for j in range(len(values)):
        total = repeated(0.0)
        for start in range(0, len(of_rows), WIDTH):
            total += lanes(values)[j, start] * lanes(weighted)[j, start] * lanes(of_rows)[start]
        out[j] += lane_sum(total)


@lane_kernel
def _accumulate(
    tiles: TileView,
    evidence: Floats,
    mixture: Mixture,
    sampler: Sampler,
    work: Latent,
    draws: Draws,
    shares: Shares,
    sums: Products,
    of_tile: Floats,
    moments: Floats,
) -> None:
    size, q = mixture.means.shape
    for place in range(len(tiles.chosen)):
        tile = tiles.chosen[place]
        weight = counted_weights(tiles, tile, count_observed(tiles, tile), mixture)
        scores = condition_tile(tiles, place, evidence, mixture, work)
        key = row_stream(sampler.key, streams_of(tiles, tile))
        if sampler.draws_labels:
            draw_labels(branch(key, 0), sampler.n_draws, work.resp, draws.counts)
        add_shares(tiles, tile, work.evidence[:0], weight, scores, work.resp, mixture, shares)
        for k in range(len(of_tile)):
            lanes(of_tile)[k] = 0.0
        for g in range(size):
            if not any_lane(lanes(work.resp)[g] > NEGLIGIBLE):
                continue
            root, deviations, spread = lanes(work.roots[g]), lanes(work.deviations[g]), lanes(work.spread)
            if sampler.n_draws:
                draw_noise(branch(key, 1 + g), lanes(draws.counts)[g], q, False, draws)
            share = weight * lanes(work.resp)[g]
            both = share, weigh_share(g, share, work.scales, draws.noise[: q if sampler.n_draws else 0], shares)
            if sampler.n_draws:
                _apply_draws(root, draws.noise, deviations, spread)
            else:
                invert_from_factor(root, spread, q)
            _add_component(g, q, both, deviations, spread, sums)
            if len(of_tile):
                _add_to_rows(mixture.means[g], both, deviations, spread, lanes(of_tile))
        for k in range(len(of_tile)):
            lanes(moments)[k, place * WIDTH] = lanes(of_tile)[k]


@step
def _apply_draws(root: LaneArray, whitened: Floats, deviations: LaneArray, spread: LaneArray) -> None:
    """Move the deviations to the mean of the draws, and find their scatter. L'^-1 gives them the covariance C."""
    noise, (q, width) = lanes(whitened), whitened.shape[:2]
    for a in range(q - 1, -1, -1):
        for k in range(width):
            remainder = noise[a, k] if k <= a + 1 else repeated(0.0)
            for c in range(q - 1, a, -1):
                remainder -= root[c, a] * noise[c, k]
            noise[a, k] = remainder * root[a, a]
        deviations[a] += noise[a, 0]
    for a in range(q):
        for c in range(a + 1):
            total = repeated(0.0)
            for k in range(1, width):
                total += noise[a, k] * noise[c, k]
            spread[a, c] = total


@step
def _add_component(g: int, q: int, shares: _Shares, deviations: LaneArray, spread: LaneArray, sums: Products) -> None:
    share, weighted = shares
    for a in range(q):
        own = weighted * deviations[a]
        add_to(sums.first, (g, a), own)
        for c in range(a + 1):
            add_to(sums.second, (g, packed_index(a, c)), share * spread[a, c] + own * deviations[c])


@step
def _add_to_rows(mean: Floats, shares: _Shares, deviations: LaneArray, spread: LaneArray, moments: LaneArray) -> None:
    """The `deviations` become the factors themselves."""
    q, (share, weighted) = len(mean), shares
    for a in range(q):
        deviations[a] += mean[a]
        own = weighted * deviations[a]
        for c in range(a + 1):
            moments[packed_index(a, c)] += share * spread[a, c] + own * deviations[c]
        moments[packed_index(q, a)] += own
    moments[packed_index(q, q)] += weighted
    moments[packed_index(q + 1, 0)] += share


@lane_kernel
def _drain(shares: Shares, products: Products, out: Sums) -> None:
    drain_shares(shares, out)
    drain_products(products, False, out)
