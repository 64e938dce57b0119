"""The three E-steps: tiles and a mixture in, Statistics out.

A row adds to component g, with its weight times a share, a completed deviation y and y y' plus a spread in
the missing-by-missing block:

    method    share             missing cells of y     spread
    exact     posterior         conditional mean       conditional covariance
    mmcem2    posterior         mean of S draws        their centred scatter / S
    mmcem1    labels drawn / S  mean of those draws    their centred scatter / their number
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from distmmcem.common.arrays import Floats
from distmmcem.common.compiled import kernel, step
from distmmcem.kernels.conditioning import condition_tile, find_root, normalise
from distmmcem.kernels.draws import Draws, colour_noise, draw_labels, draw_noise
from distmmcem.kernels.mixed import order_columns
from distmmcem.kernels.packing import MIXED, SAME_PATTERN, Tiles, repack
from distmmcem.kernels.resampling import reweighted
from distmmcem.kernels.simd.lanes import WIDTH, Lanes, add_to, is_nan, lanes, where
from distmmcem.kernels.simd.streams import branch, row_stream
from distmmcem.kernels.simd.triangular import packed_index, row_product
from distmmcem.kernels.sums import Sums, drain
from distmmcem.kernels.workspace import Columns, Mixture, Workspace
from distmmcem.model.statistics import Statistics


class Sampler(NamedTuple):
    """How to take the expectation. The default is exactly."""

    n_draws: int = 0
    draws_labels: bool = False
    key: np.uint64 = np.uint64(0)


@dataclass(frozen=True)
class EStep:
    """One E-step, ready to be sent to the blocks. A pass can carry any number of them."""

    mixture: Mixture
    sampler: Sampler
    bootstrap_key: np.uint64 | None = None  # gives the rows random weights
    survey: bool = False  # in the bootstrap, a row is one draw whatever its weight

    def __call__(self, tiles: Tiles) -> Statistics:
        return EStepRunner(tiles).run(replace(self, mixture=self.mixture.frozen()))


class EStepRunner:
    """Runs E-steps on some tiles, in one thread. It reuses its scratch arrays, which matters in small fits."""

    def __init__(self, tiles: Tiles) -> None:
        self._tiles = repack(tiles).frozen()
        self._purpose: object = None

    def run(self, step: EStep) -> Statistics:
        mixture, n_draws = step.mixture, step.sampler.n_draws
        (n_components, n_columns), n_all = mixture.means.shape, len(mixture.log_weights)
        purpose = (n_components, n_all, mixture.diagonal, mixture.models_holes, n_draws, step.sampler.draws_labels)
        if self._purpose != purpose:
            most_missing = int(self._tiles.n_missing.max(initial=0)) if n_draws else 0
            self._purpose = purpose
            self._scratch = (
                Workspace.of(self._tiles, mixture),
                Draws.of(n_all, most_missing, n_draws, mixture.diagonal),
                Sums.of(mixture),
            )
        tiles = self._tiles if step.bootstrap_key is None else reweighted(self._tiles, step.bootstrap_key, step.survey)
        moments = np.empty(n_all), np.empty(mixture.means.shape), np.zeros(mixture.covariances.shape)
        missing = np.empty((n_all * mixture.models_holes, n_columns))
        totals = _accumulate(tiles, mixture, step.sampler, *self._scratch, *moments, missing)
        return Statistics(*totals, *moments, missing)


@kernel
def _accumulate(
    tiles: Tiles,
    mixture: Mixture,
    sampler: Sampler,
    work: Workspace,
    draws: Draws,
    sums: Sums,
    weights: Floats,
    first: Floats,
    second: Floats,
    missing_cells: Floats,
) -> tuple[float, float, float]:
    n_components, n_columns = mixture.means.shape
    for tile in range(len(tiles.kinds)):
        values, kind, n_missing = tiles.values[tile], tiles.kinds[tile], tiles.n_missing[tile]
        weight = lanes(tiles.weights)[tile]
        if n_missing == n_columns and not mixture.models_holes:  # only a label says anything about the parameters
            if not (mixture.by_label and len(tiles.labels)):
                continue
            weight = where(lanes(tiles.labels)[tile] < 0.0, 0.0, weight)
        condition_tile(tiles, tile, mixture, work)
        log_density, hard_entropy = normalise(work.resp)
        add_to(sums.totals, 0, weight)
        add_to(sums.totals, 1, weight * log_density)
        add_to(sums.totals, 2, weight * hard_entropy)

        key = row_stream(sampler.key, lanes(tiles.positions)[tile])
        if sampler.draws_labels:
            draw_labels(branch(key, 0), sampler.n_draws, work.resp, draws.counts)
        _add_shares(values, weight, work.resp, sums)
        sampled = sampler.n_draws > 0 and n_missing > 0
        if sampled and mixture.diagonal and kind != SAME_PATTERN:
            order_columns(values, n_columns - n_missing, work.rows.order)

        for g in range(n_components):
            share = weight * lanes(work.resp)[g]
            if sampled:
                draw_noise(branch(key, 1 + g), lanes(draws.counts)[g], n_missing, mixture.diagonal, draws)
            if mixture.diagonal:
                if sampled:
                    missing = work.rows.order[n_columns - n_missing :]
                    _add_independent_draws(missing, g, share, mixture, work, draws.noise, sums)
                _add_squares(values, g, share, not sampled, mixture, work.deviations, sums)
                continue
            if kind == MIXED:
                root = work.rows.roots[find_root(values, n_columns - n_missing, g, mixture, work)]
                _add_mixed_spread(n_missing, g, share, sampled, root, work, draws.noise, sums)
            else:
                _add_shared_spread(n_missing, g, share, sampled, work, draws.noise, sums)
            _add_products(g, share, work.deviations, sums)
    return drain(sums, mixture.diagonal, weights, first, second, missing_cells)


@step
def _add_shares(values: Floats, weight: Lanes, resp: Floats, sums: Sums) -> None:
    """The sizes of the components and, if the holes are modelled, their numbers of missing cells."""
    for g in range(len(resp)):
        add_to(sums.weights, g, weight * lanes(resp)[g])
    for g in range(len(sums.missing)):
        share = weight * lanes(resp)[g]
        for j in range(len(values)):
            add_to(sums.missing, (g, j), where(is_nan(lanes(values)[j]), share, 0.0))


@step
def _add_products(g: int, share: Lanes, completed: Floats, sums: Sums) -> None:
    """Two rows of the lower triangle at a time, which halves the loads. With an odd number, row 0 goes alone."""
    deviations, n_columns = lanes(completed[g]), completed.shape[1]
    if n_columns % 2:
        add_to(sums.first, (g, 0), share * deviations[0])
        add_to(sums.second, (g, 0), share * deviations[0] * deviations[0])
    for j in range(n_columns % 2, n_columns, 2):
        upper, lower = share * deviations[j], share * deviations[j + 1]
        add_to(sums.first, (g, j), upper)
        add_to(sums.first, (g, j + 1), lower)
        for k in range(j + 1):
            deviation = deviations[k]
            add_to(sums.second, (g, packed_index(j, k)), upper * deviation)
            add_to(sums.second, (g, packed_index(j + 1, k)), lower * deviation)
        add_to(sums.second, (g, packed_index(j + 1, j + 1)), lower * deviations[j + 1])


@step
def _add_shared_spread(
    n_missing: int, g: int, share: Lanes, sampled: bool, work: Workspace, noise: Floats, sums: Sums
) -> None:
    """Add the missing part's spread, and move its deviation to the mean of the draws, if there are any."""
    pattern = work.pattern
    n_observed = len(pattern.order) - n_missing
    missing = pattern.order[n_observed:]
    if sampled:
        colour_noise(pattern.factors[g], n_observed, n_missing, noise)
        for a in range(n_missing):
            lanes(work.deviations)[g, missing[a]] += lanes(noise)[a, 0]
        if noise.shape[1] == 1:  # one draw has no scatter
            return
    for a in range(n_missing):
        for b in range(a + 1):
            if sampled:
                entry = share * row_product(lanes(noise), a, b, 1, min(b + 2, noise.shape[1]))
            else:
                entry = share * pattern.conditional[g, a, b]
            add_to(sums.second, (g, packed_index(missing[a], missing[b])), entry)


@step
def _add_mixed_spread(
    n_missing: int,
    g: int,
    share: Lanes,
    sampled: bool,
    root: Floats,
    work: Workspace,
    noise: Floats,
    sums: Sums,
) -> None:
    """As `_add_shared_spread`, but each row has columns of its own."""
    missing = work.rows.order[len(work.rows.order) - n_missing :]
    if sampled:
        colour_noise(lanes(root), 0, n_missing, noise)
        for a in range(n_missing):
            for lane in range(WIDTH):
                work.deviations[g, missing[a, lane], lane] += noise[a, 0, lane]
        if noise.shape[1] == 1:
            return
    factor, first = (noise, 1) if sampled else (root, 0)
    entries, spread = work.scratch, sums.spread[g]
    for a in range(n_missing):
        for b in range(a + 1):
            stop = min(first + b + 1, factor.shape[1])
            lanes(entries)[b] = share * row_product(lanes(factor), a, b, first, stop)
        for lane in range(WIDTH):
            start = np.uint64(packed_index(missing[a, lane], 0))
            for b in range(a + 1):
                spread[start + missing[b, lane]] += entries[b, lane]


@step
def _add_squares(
    values: Floats, g: int, share: Lanes, exact: bool, mixture: Mixture, completed: Floats, sums: Sums
) -> None:
    """The moments of a diagonal model. In the exact step a missing cell's spread is its variance."""
    for j in range(len(values)):
        deviation = lanes(completed)[g, j]
        spread = where(is_nan(lanes(values)[j]), mixture.covariances[g, j, j] if exact else 0.0, 0.0)
        add_to(sums.first, (g, j), share * deviation)
        add_to(sums.second, (g, j), share * (deviation * deviation + spread))


@step
def _add_independent_draws(
    missing: Columns, g: int, share: Lanes, mixture: Mixture, work: Workspace, noise: Floats, sums: Sums
) -> None:
    for a in range(len(missing)):
        scatter = lanes(noise)[a, noise.shape[1] - 1]
        lanes(work.scratch)[0] = share * scatter * scatter * (1.0 if noise.shape[1] > 1 else 0.0)
        for lane in range(WIDTH):
            j = missing[a, lane]
            variance = mixture.covariances[g, j, j]
            work.deviations[g, j, lane] = math.sqrt(variance) * noise[a, 0, lane]
            sums.spread[g, j] += variance * work.scratch[0, lane]
