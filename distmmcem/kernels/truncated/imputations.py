"""Draws of the unknown cells of censored rows: a component by its posterior, then one of many GHK draws by its weight.

With one censored cell, or independent ones, a single draw is exact.
"""

import math

from distmmcem.common.arrays import Floats, Integers, Words
from distmmcem.common.compiled import lane_kernel, step
from distmmcem.kernels.draws import draw_component
from distmmcem.kernels.simd.elementary import log
from distmmcem.kernels.simd.lanes import Bits, any_lane, lane_of, lanes, repeated, where
from distmmcem.kernels.simd.streams import branch, normal_pair, row_stream, uniform
from distmmcem.kernels.tiles import TileView, streams_of
from distmmcem.kernels.truncated.conditioning import (
    Ordered,
    by_censored_cells,
    condition_tile,
    deviation_at,
    factor_component,
    truncate,
)
from distmmcem.kernels.truncated.rules import Rule
from distmmcem.kernels.workspace import Mixture

_PROPOSALS = 64


def sample_censored(tiles: TileView, mixture: Mixture, keys: Words, copies: Integers, out: Floats) -> None:
    work = Ordered.of(tiles, mixture)
    for _, part, rule in by_censored_cells(tiles, mixture):
        _sample(part, mixture, rule, keys, copies, work, out)


@lane_kernel
def _sample(
    tiles: TileView, mixture: Mixture, rule: Rule, keys: Words, copies: Integers, work: Ordered, out: Floats
) -> None:
    for tile in tiles.chosen:
        exact, count, _ = condition_tile(tiles, tile, mixture, rule, work)
        for g in range(len(mixture.means)):
            factor_component(g, exact, count, mixture, work)
            for index in range(len(keys)):
                key = row_stream(keys[index], streams_of(tiles, tile))
                component = draw_component(branch(key, 0), work.resp)
                if not any_lane(component == g):
                    continue
                _draw_point(key, exact, count, _PROPOSALS if len(rule.nodes) > 1 else 1, work)
                for a in range(exact, len(work.values)):
                    value = lanes(work.means)[a] + deviation_at(a, exact, a + 1, work)
                    for lane in range(tiles.sizes[tile]):
                        if lane_of(component, lane) == g:
                            out[tiles.offsets[tile, lane], copies[index], work.order[a, lane]] = lane_of(value, lane)


@step
def _draw_point(key: Bits, exact: int, count: int, n_proposals: int, work: Ordered) -> None:
    """The proposal with the highest log weight plus Gumbel noise is one drawn by weight."""
    point, kept, highest = lanes(work.point), lanes(work.first), repeated(-math.inf)
    for n in range(n_proposals):
        own = branch(branch(key, 1), n)
        height = 0.0 - log(0.0 - log(uniform(branch(own, count))))
        for a in range(count):
            level = uniform(branch(own, a))
            truncate(a, exact, log(level), 1.0 - level, n == 0 or a > 0, work)
            height += lanes(work.chances)[a, 0]
        for a in range(count):
            kept[a] = where(height > highest, point[exact + a], kept[a])
        highest = where(height > highest, height, highest)
    for a in range(len(work.values) - exact):
        point[exact + a] = kept[a] if a < count else normal_pair(branch(key, 2 + a))[0]
