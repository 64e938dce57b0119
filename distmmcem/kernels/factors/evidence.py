"""What the cells of some rows say of their factors."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from distmmcem.common.arrays import Floats, Integers
from distmmcem.common.compiled import frozen, lane_kernel
from distmmcem.kernels.simd.lanes import WIDTH, empty_lanes, is_nan, lanes, repeated, where
from distmmcem.kernels.tiles import NEW_PATTERN, SAME_PATTERN, TileView
from distmmcem.kernels.workspace import Mixture
from distmmcem.model.factors.loadings import Factors
from distmmcem.model.factors.regressions import triangle
from distmmcem.model.parameters import Parameters
from distmmcem.model.terms.base import LogDensity

DISTANCE, LOG_DETERMINANT, COUNT = -3, -2, -1
"""The last rows of the evidence: y' noise_o^-1 y, log det(2 pi noise_o), and the observed cells."""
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
    def has_tails(self) -> bool:
        return self.latent.has_tails or self.factors.freedom < np.inf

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
    evidence: Floats  # (q (q + 1) / 2 + q + 3, R): the lower triangle of M; b; and the rows named above
    values: Floats  # (d, R): y, the cells less the centre, and 0 in the holes
    observed: Floats  # (d, R) of 0 and 1, or (d, 1) if all rows have one pattern
    weights: Floats  # the same, unless the cells have weights
    log_weights: Floats | None = None  # (R,): each row's sum of their logarithms


def panels(tiles: TileView, factors: Factors, by_pattern: bool = True) -> Iterator[Panel]:
    """Each one's `values` and `observed` last only until the next."""
    (n_columns, q), centre, precisions = factors.loadings.shape, frozen(factors.centre), frozen(1 / factors.noise)
    write_evidence, by_cell = evidence_of(factors), np.stack([np.log(2 * np.pi * factors.noise), np.ones(n_columns)])
    most = min(int(np.clip(_PANEL_CELLS // n_columns, *_PANEL_ROWS)) // WIDTH, len(tiles.chosen))
    buffers = [empty_lanes(n_columns * most).reshape(-1) for _ in range(2)]
    for chosen, has_one_pattern in _neighbours(tiles, most):
        own, n_rows = tiles._replace(chosen=frozen(chosen)), len(chosen) * WIDTH
        values, observed = (each[: n_columns * n_rows].reshape(n_columns, n_rows) for each in buffers)
        evidence = np.empty((q * (q + 3) // 2 + 3, n_rows))
        _unpack(own, centre, precisions, values, observed, evidence[DISTANCE])
        observed = observed[:, :1].copy() if has_one_pattern and by_pattern else observed
        write_evidence(values, observed, evidence)
        evidence[LOG_DETERMINANT:] = by_cell @ observed
        if factors.blur is not None:
            evidence[DISTANCE] += (factors.blur * precisions) @ observed
        yield Panel(own, frozen(evidence), values, observed, observed)


def evidence_of(factors: Factors) -> Callable[[Floats, Floats, Floats], None]:
    """A function that writes M and b, from the weighted values and the weights."""
    loadings, (rows, columns) = np.ascontiguousarray(factors.loadings.T), triangle(len(factors.basis))
    scaled = loadings / factors.noise
    products = scaled[rows] * loadings[columns]

    def write(values: Floats, weights: Floats, out: Floats) -> None:
        if weights.shape[1] == 1:
            out[: len(products)] = products @ weights
        else:
            np.matmul(products, weights, out=out[: len(products)])
        np.matmul(scaled, values, out=out[len(products) : DISTANCE])

    return write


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
) -> None:
    single = len(tiles.singles) > 0
    for place in range(len(tiles.chosen)):
        tile, start, distance = tiles.chosen[place], place * WIDTH, repeated(0.0)
        for j in range(len(centre)):
            cell = lanes(tiles.singles)[tile, j] if single else lanes(tiles.doubles)[tile, j]
            lanes(values)[j, start] = value = where(is_nan(cell), 0.0, cell - centre[j])
            lanes(observed)[j, start] = where(is_nan(cell), 0.0, 1.0)
            distance += precisions[j] * value * value
        lanes(distances)[start] = distance
