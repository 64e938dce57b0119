"""Draws of the missing cells: a component by its posterior, the factors given it, and each cell's own noise."""

import numpy as np

from distmmcem.common.arrays import Floats, Integers, Words
from distmmcem.common.blas import one_blas_thread
from distmmcem.common.compiled import lane_kernel
from distmmcem.kernels.draws import draw_component
from distmmcem.kernels.factors.cells import weighted_panels
from distmmcem.kernels.factors.conditioning import Latent, condition_tile
from distmmcem.kernels.factors.evidence import FactorMixture
from distmmcem.kernels.simd.lanes import WIDTH, any_lane, empty_lanes, lanes, repeated, sqrt, where
from distmmcem.kernels.simd.streams import branch, chi_square, normal_pair, row_stream
from distmmcem.kernels.simd.triangular import solve_upper
from distmmcem.kernels.student import draw_widening
from distmmcem.kernels.tiles import Tiles, TileView, streams_of
from distmmcem.kernels.workspace import Mixture


def sample_on_factors(tiles: Tiles, mixture: FactorMixture, keys: Words, copies: Integers, out: Floats) -> None:
    """Fill the holes of out[:, copies], one copy for each key."""
    latent, factors = mixture.latent.frozen(), mixture.factors
    (n_columns, q), work, deviations = factors.loadings.shape, Latent.of(latent), np.sqrt(factors.residuals)
    with one_blas_thread():
        for panel in weighted_panels(tiles.view(tiles.n_missing > 0), mixture):
            rows = tiles.offsets[panel.tiles.chosen].ravel()
            scores, normals = np.empty((len(keys), q + 1, len(rows))), np.empty((n_columns + 1, len(rows)))
            _draw_factors(panel.tiles, panel.evidence, latent, keys, work, empty_lanes(q + 1), scores)
            for key, copy, own in zip(keys, copies, scores, strict=True):
                _draw_noise(panel.tiles, key, factors.freedom, normals)
                cells = out[rows, copy]
                out[rows, copy] = np.where(
                    np.isnan(cells), factors.columns(own[:-1].T) + (normals[:-1] * own[-1]).T * deviations, cells
                )


@lane_kernel
def _draw_factors(
    tiles: TileView, evidence: Floats, mixture: Mixture, keys: Words, work: Latent, noise: Floats, out: Floats
) -> None:
    """After the factors comes what widens the row's noise, which is 1 in a Gaussian."""
    size, q = mixture.means.shape
    for place in range(len(tiles.chosen)):
        start = place * WIDTH
        condition_tile(tiles, place, evidence, mixture, work)
        for index in range(len(keys)):
            key = row_stream(keys[index], streams_of(tiles, tiles.chosen[place]))
            component = draw_component(branch(key, 0), work.resp)
            widening = draw_widening(branch(key, 3), component, work.scales) if len(work.scales) else repeated(1.0)
            lanes(out)[index, q, start] = widening
            for g in range(size):
                if not any_lane(component == g):
                    continue
                for a in range(0, q, 2):
                    lanes(noise)[a], lanes(noise)[a + 1] = normal_pair(branch(branch(key, 1), a))
                solve_upper(lanes(work.roots[g]), lanes(noise), q)
                for a in range(q):
                    factor = mixture.means[g, a] + lanes(work.deviations)[g, a] + widening * lanes(noise)[a]
                    lanes(out)[index, a, start] = where(component == g, factor, lanes(out)[index, a, start])


@lane_kernel
def _draw_noise(tiles: TileView, key: np.uint64, freedom: float, out: Floats) -> None:
    """For every column. `out` has a row to spare."""
    for place in range(len(tiles.chosen)):
        stream = branch(row_stream(key, streams_of(tiles, tiles.chosen[place])), 2)
        for j in range(0, len(out) - 1, 2):
            lanes(out)[j, place * WIDTH], lanes(out)[j + 1, place * WIDTH] = normal_pair(branch(stream, j))
        for j in range(len(out) - 1 if freedom < np.inf else 0):
            own = branch(branch(stream, len(out)), j)
            normal, _ = normal_pair(branch(own, 0))
            lanes(out)[j, place * WIDTH] *= sqrt(freedom / chi_square(branch(own, 1), repeated(freedom), normal))
