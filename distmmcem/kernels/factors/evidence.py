"""What the cells of some rows say of their factors."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from distmmcem.common.arrays import Floats, Integers
from distmmcem.common.compiled import frozen, lane_kernel
from distmmcem.kernels.simd.lanes import PARTS, WIDTH, add_to, empty_lanes, is_nan, lanes, repeated, where
from distmmcem.kernels.tiles import NEW_PATTERN, SAME_PATTERN, TileView, weights_of
from distmmcem.kernels.workspace import Mixture
from distmmcem.model.factors.loadings import Factors
from distmmcem.model.factors.regressions import triangle
from distmmcem.model.parameters import Parameters
from distmmcem.model.terms.base import LogDensity

_PANEL_CELLS, _PANEL_ROWS = 2**16, (256, 512)  # fewer rows starve the matrix products, and more leave the cache


@dataclass(frozen=True, eq=False)
class FactorMixture:
    """In place of a `Mixture`. The `latent` one is that of the factors, and has the terms."""

    latent: Mixture
    factors: Factors

    @cached_property
    def means(self) -> Floats:
        return self.factors.columns(self.latent.means)

    @property
    def box(self) -> Floats:
        return self.latent.box

    @property
    def level_terms(self) -> Floats:
        return self.latent.level_terms

    @property
    def level_starts(self) -> Integers:
        return self.latent.level_starts

    @property
    def models_holes(self) -> bool:
        return self.latent.models_holes

    @property
    def n_bytes(self) -> int:
        return self.latent.n_bytes + 2 * self.factors.loadings.nbytes


AnyMixture = Mixture | FactorMixture


def mixture_of(parameters: Parameters, added: LogDensity, may_be_diagonal: bool = True) -> AnyMixture:
    """For results for rows. `added` is what the terms add to the log densities."""
    if parameters.factors is None:
        return Mixture.of(parameters, may_be_diagonal, added)
    return FactorMixture(Mixture.of(parameters, False, added), parameters.factors)


class Panel(NamedTuple):
    """The R rows of some neighbouring tiles."""

    tiles: TileView
    evidence: Floats  # (q (q + 1) / 2 + q + 1, R): the lower triangle of M; b; log det(2 pi noise_o) + y' noise_o^-1 y
    values: Floats  # (d, R): y, the cells less the centre, and 0 in the holes
    observed: Floats  # (d, R) of 0 and 1, or (d, 1) if all rows have one pattern
    squares: Floats  # (d, PARTS): the weighted sums of y^2


def panels(tiles: TileView, factors: Factors) -> Iterator[Panel]:
    """Each one's `values` and `observed` last only until the next."""
    (n_columns, q), centre, precisions = factors.loadings.shape, frozen(factors.centre), frozen(1 / factors.noise)
    loadings, (rows, columns) = np.ascontiguousarray(factors.loadings.T), triangle(q)
    scaled, log_noise = loadings * precisions, np.log(2 * np.pi * factors.noise)
    products = scaled[rows] * loadings[columns]
    most = min(int(np.clip(_PANEL_CELLS // n_columns, *_PANEL_ROWS)) // WIDTH, len(tiles.chosen))
    buffers = [empty_lanes(n_columns * most).reshape(-1) for _ in range(2)]
    for chosen, has_one_pattern in _neighbours(tiles, most):
        own, n_rows = tiles._replace(chosen=frozen(chosen)), len(chosen) * WIDTH
        values, observed = (each[: n_columns * n_rows].reshape(n_columns, n_rows) for each in buffers)
        evidence, squares = np.empty((len(products) + q + 1, n_rows)), np.zeros((n_columns, PARTS))
        _unpack(own, centre, precisions, values, observed, evidence[-1], squares)
        if has_one_pattern:
            observed = observed[:, :1].copy()
            evidence[: len(products)] = products @ observed
        else:
            np.matmul(products, observed, out=evidence[: len(products)])
        np.matmul(scaled, values, out=evidence[len(products) : -1])
        evidence[-1] += log_noise @ observed
        yield Panel(own, frozen(evidence), values, observed, squares)


def _neighbours(tiles: TileView, most: int) -> Iterator[tuple[Integers, bool]]:
    """Runs of up to so many tiles, and whether they have one pattern."""
    kinds, chosen = tiles.kinds[tiles.chosen], tiles.chosen
    is_shared = (kinds == NEW_PATTERN) | (kinds == SAME_PATTERN) | (tiles.n_missing[chosen] == 0)
    begins = (kinds == NEW_PATTERN) | np.diff(is_shared, prepend=~is_shared[:1])
    for first, stop in pairwise([*np.flatnonzero(begins), len(chosen)]):
        for start in range(first, stop, most):
            yield chosen[start : min(start + most, stop)], bool(is_shared[first])


@lane_kernel
def _unpack(
    tiles: TileView,
    centre: Floats,
    precisions: Floats,
    values: Floats,
    observed: Floats,
    distances: Floats,
    squares: Floats,
) -> None:
    single = len(tiles.singles) > 0
    for place in range(len(tiles.chosen)):
        tile, start, distance = tiles.chosen[place], place * WIDTH, repeated(0.0)
        weight = weights_of(tiles, tile)
        for j in range(len(centre)):
            cell = lanes(tiles.singles)[tile, j] if single else lanes(tiles.doubles)[tile, j]
            lanes(values)[j, start] = value = where(is_nan(cell), 0.0, cell - centre[j])
            lanes(observed)[j, start] = where(is_nan(cell), 0.0, 1.0)
            distance += precisions[j] * value * value
            add_to(squares, j, weight * value * value)
        lanes(distances)[start] = distance
