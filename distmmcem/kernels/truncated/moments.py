"""The E-step's moments from rows with censored cells. Every method takes this step for them."""

import numpy as np

from distmmcem.common.compiled import lane_kernel
from distmmcem.kernels.draws import Sampler
from distmmcem.kernels.posteriors import counted_weights
from distmmcem.kernels.simd.indexed import locate_pairs, scatter_add
from distmmcem.kernels.simd.lanes import lanes, where
from distmmcem.kernels.simd.triangular import packed_index
from distmmcem.kernels.sums import Shares, Sums, add_shares, drain_shares
from distmmcem.kernels.tiles import TileView
from distmmcem.kernels.truncated.conditioning import Ordered, by_censored_cells, condition_tile
from distmmcem.kernels.truncated.rules import Rule
from distmmcem.kernels.workspace import Mixture


class CensoredMoments:
    """As `DenseMoments`."""

    def __init__(self, tiles: TileView, mixture: Mixture) -> None:
        self._parts = [(part.chosen, rule) for _, part, rule in by_censored_cells(tiles, mixture)]
        self._scratch = Ordered.of(tiles, mixture), Shares.of(mixture)

    def __call__(self, tiles: TileView, mixture: Mixture, sampler: Sampler, sums: Sums) -> None:
        own = sums._replace(second=np.zeros_like(sums.second))
        for chosen, rule in self._parts:
            _accumulate(tiles._replace(chosen=chosen), mixture, rule, *self._scratch, own)
        diagonal = own.second * np.eye(own.second.shape[1])
        sums.second[:] += diagonal if mixture.diagonal else own.second + own.second.mT - diagonal


@lane_kernel
def _accumulate(tiles: TileView, mixture: Mixture, rule: Rule, work: Ordered, shares: Shares, out: Sums) -> None:
    """The product of two columns goes into either triangle of out.second."""
    for tile in tiles.chosen:
        exact, count, scores = condition_tile(tiles, tile, mixture, rule, work)
        weight = counted_weights(tiles, tile, exact + count, mixture)
        add_shares(tiles, tile, work.values, weight, scores, work.resp, mixture, shares)
        for g in range(len(mixture.means)):
            share, deviations = weight * lanes(work.resp)[g], lanes(work.deviations[g])
            locate_pairs(work.orders[g], len(work.values), work.places)
            for a in range(len(work.values)):
                scatter_add(out.first[g], 0, work.orders[g], a, where(share > 0.0, share * deviations[a], 0.0))
                for b in range(a if mixture.diagonal else 0, a + 1):
                    entry = deviations[a] * deviations[b]
                    if b >= exact:
                        entry += lanes(work.spreads)[g, a - exact, b - exact]
                    entry = where(share > 0.0, share * entry, 0.0)
                    scatter_add(out.second[g], 0, work.places, packed_index(a, b), entry)
    drain_shares(shares, out)
