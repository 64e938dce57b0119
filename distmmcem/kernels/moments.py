"""The E-step's moments from rows that are completed column by column: all but the sparse ones."""

import math

from distmmcem.common.arrays import Floats
from distmmcem.common.compiled import lane_kernel, step
from distmmcem.kernels.conditioning import condition_tile, find_root
from distmmcem.kernels.draws import Draws, Sampler, colour_noise, draw_labels, draw_noise
from distmmcem.kernels.mixed import order_columns
from distmmcem.kernels.posteriors import counted_weights, find_posteriors
from distmmcem.kernels.simd.indexed import Places, scatter_add
from distmmcem.kernels.simd.lanes import WIDTH, Lanes, add_to, any_lane, is_nan, lane_of, lanes, where
from distmmcem.kernels.simd.streams import branch, row_stream
from distmmcem.kernels.simd.triangular import packed_index, row_product
from distmmcem.kernels.sums import Products, Shares, Sums, add_shares, drain_products, drain_shares, weigh_share
from distmmcem.kernels.tiles import MIXED, NEW_PATTERN, SAME_PATTERN, TileView, load_tile, streams_of
from distmmcem.kernels.workspace import Mixture, Pattern, RowFactors, Workspace


class DenseMoments:
    """Adds the moments of some tiles to `Sums`, and keeps its scratch arrays for the next time."""

    def __init__(self, tiles: TileView, mixture: Mixture, n_draws: int) -> None:
        most_missing = int(tiles.n_missing[tiles.chosen].max()) if n_draws else 0
        draws = Draws.of(len(mixture.log_weights), most_missing, n_draws, mixture.diagonal)
        self._scratch = Workspace.of(tiles, mixture), draws, Shares.of(mixture), Products.of(mixture)

    def __call__(self, tiles: TileView, mixture: Mixture, sampler: Sampler, sums: Sums) -> None:
        _accumulate(tiles, mixture, sampler, *self._scratch, sums)


@lane_kernel
def _accumulate(
    tiles: TileView,
    mixture: Mixture,
    sampler: Sampler,
    work: Workspace,
    draws: Draws,
    shares: Shares,
    sums: Products,
    out: Sums,
) -> None:
    """What has other columns in each row goes straight into the lower triangle of out.second."""
    (n_components, n_columns), values = mixture.means.shape, work.values
    for tile in tiles.chosen:
        kind, n_observed = load_tile(tiles, tile, values)
        n_missing, weight = n_columns - n_observed, counted_weights(tiles, tile, n_observed, mixture)
        if n_observed == 0 and kind != NEW_PATTERN and not any_lane(weight > 0.0):  # later tiles need the pattern
            continue
        condition_tile(tiles, tile, kind, n_observed, mixture, work)
        scores = find_posteriors(values, n_observed, tiles, tile, mixture, work.resp)
        key = row_stream(sampler.key, streams_of(tiles, tile))
        if sampler.draws_labels:
            draw_labels(branch(key, 0), sampler.n_draws, work.resp, draws.counts)
        add_shares(tiles, tile, values, weight, scores, work.resp, mixture, shares)
        sampled = sampler.n_draws > 0 and n_missing > 0
        if sampled and mixture.diagonal and kind != SAME_PATTERN:
            order_columns(values, n_observed, work.rows.order)

        for g in range(n_components * sampler.moments):
            share, deviations = weight * lanes(work.resp)[g], work.deviations[g]
            if not any_lane(share > 0.0):
                continue
            if sampled:
                draw_noise(branch(key, 1 + g), lanes(draws.counts)[g], n_missing, mixture.diagonal, draws)
            weighted = weigh_share(g, share, work.scales, draws.noise[: n_missing * sampled], shares)
            if mixture.diagonal:
                covariance, missing = mixture.covariances[g], work.rows.order[n_observed:]
                if sampled:
                    _add_independent_draws(missing, share, covariance, draws.noise, deviations, out.second[g])
                _add_squares(values, g, weighted, share * (0.0 if sampled else 1.0), covariance, deviations, sums)
                continue
            if kind == MIXED:
                root = work.rows.roots[find_root(n_observed, g, mixture, work)]
                _add_mixed_spread(n_missing, share, sampled, root, work.rows, draws.noise, deviations, out.second[g])
            else:
                _add_shared_spread(n_missing, g, share, sampled, work.pattern, draws.noise, deviations, sums)
            _add_products(g, weighted, deviations, sums)
    drain_shares(shares, out)
    drain_products(sums, mixture.diagonal, out)


@step
def _add_products(g: int, share: Lanes, completed: Floats, sums: Products) -> None:
    """Two rows of the lower triangle at a time, which halves the loads. With an odd number, row 0 goes alone."""
    deviations, n_columns = lanes(completed), len(completed)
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
    n_missing: int,
    g: int,
    share: Lanes,
    sampled: bool,
    pattern: Pattern,
    noise: Floats,
    deviations: Floats,
    sums: Products,
) -> None:
    """Add the missing part's spread, and move its deviation to the mean of the draws, if there are any."""
    n_observed = len(pattern.order) - n_missing
    missing = pattern.order[n_observed:]
    if sampled:
        colour_noise(pattern.factors[g], n_observed, n_missing, noise)
        for a in range(n_missing):
            lanes(deviations)[missing[a]] += lanes(noise)[a, 0]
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
    share: Lanes,
    sampled: bool,
    root: Floats,
    rows: RowFactors,
    noise: Floats,
    deviations: Floats,
    second: Floats,
) -> None:
    """As `_add_shared_spread`, but each row has columns of its own."""
    if sampled:
        colour_noise(lanes(root), 0, n_missing, noise)
        for a in range(n_missing):
            for lane in range(WIDTH):
                deviations[rows.order[len(deviations) - n_missing + a, lane], lane] += noise[a, 0, lane]
        if noise.shape[1] == 1:
            return
    factor, first = (noise, 1) if sampled else (root, 0)
    for a in range(n_missing):
        for b in range(a + 1):
            entry = share * row_product(lanes(factor), a, b, first, min(first + b + 1, factor.shape[1]))
            scatter_add(second, 0, rows.places, packed_index(a, b), entry)


@step
def _add_squares(
    values: Floats, g: int, share: Lanes, of_holes: Lanes, covariance: Floats, completed: Floats, sums: Products
) -> None:
    """The moments of a diagonal model. A missing cell's variance has its own share, which is 0 if it was drawn."""
    for j in range(len(values)):
        deviation = lanes(completed)[j]
        spread = where(is_nan(lanes(values)[j]), of_holes * covariance[j, j], 0.0)
        add_to(sums.first, (g, j), share * deviation)
        add_to(sums.second, (g, j), share * deviation * deviation + spread)


@step
def _add_independent_draws(
    missing: Places, share: Lanes, covariance: Floats, noise: Floats, deviations: Floats, second: Floats
) -> None:
    for a in range(len(missing)):
        scatter = lanes(noise)[a, noise.shape[1] - 1]
        scatter = share * scatter * scatter * (1.0 if noise.shape[1] > 1 else 0.0)
        for lane in range(WIDTH):
            j = missing[a, lane]
            deviations[j, lane] = math.sqrt(covariance[j, j]) * noise[a, 0, lane]
            second[j, j] += covariance[j, j] * lane_of(scatter, lane)
