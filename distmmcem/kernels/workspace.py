"""What the kernels read (the mixture) and where they work (scratch arrays, one set per call)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from distmmcem.arrays import Floats
from distmmcem.compiled import frozen
from distmmcem.kernels.lanes import WIDTH, empty_lanes
from distmmcem.kernels.packing import MIXED, Tiles
from distmmcem.model.dense import invert_all
from distmmcem.model.values import Parameters

Columns = NDArray[np.uint32]

_MAX_ROOT_BYTES = 32 * 2**20


class Mixture(NamedTuple):
    """Parameters, with what every tile would otherwise derive from them."""

    log_weights: Floats  # (G,)
    means: Floats  # (G, d)
    covariances: Floats  # (G, d, d)
    precisions: Floats  # (G, d, d)
    log_variances: Floats  # (G, d)
    log_determinants: Floats  # (G,)
    inflation: Floats  # (G, d): variance inflation factors
    diagonal: bool  # the covariances are diagonal, and only the diagonal of the scatter is wanted

    @classmethod
    def of(cls, parameters: Parameters, diagonal_model: bool) -> "Mixture":
        covariances = parameters.covariances
        variances = covariances.diagonal(0, 1, 2)
        precisions, log_determinants = invert_all(covariances)
        arrays = (
            np.log(parameters.weights),
            np.array(parameters.means, order="C"),
            np.array(covariances, order="C"),
            precisions,
            np.log(variances, order="C"),
            log_determinants,
            np.multiply(variances, precisions.diagonal(0, 1, 2), order="C"),
        )
        for array in arrays:
            array.setflags(write=False)
        # A user's start need not obey the model.
        return cls(*arrays, diagonal_model and bool(np.count_nonzero(covariances) == variances.size))

    def frozen(self) -> "Mixture":
        return Mixture._make([*map(frozen, self[:-1]), self.diagonal])


class Pattern(NamedTuple):
    """The current common pattern, factored for every component."""

    order: Columns  # (d,): observed columns, then missing ones, each ascending
    factors: Floats  # (G, d, d): lower Cholesky factors of the covariances in that order
    reciprocals: Floats  # (G, d): of the factors' diagonals
    log_determinants: Floats  # (G,): of the observed block
    conditional: Floats  # (G, m, m): covariance of the missing part, lower triangle


class RowFactors(NamedTuple):
    """The same for a mixed tile, row by row."""

    order: Columns  # (d, WIDTH)
    roots: Floats  # (G or 1, m, m, WIDTH): lower Cholesky factors of the missing part's covariance
    factor: Floats  # (d, d, WIDTH); untouched unless a component is ill-conditioned
    reciprocals: Floats  # (d, WIDTH)


class Workspace(NamedTuple):
    deviations: Floats  # (G, d, WIDTH): row minus mean, with the conditional mean in the missing cells
    resp: Floats  # (G, WIDTH): first log(weight * density), then the posterior
    scratch: Floats  # (2 d, WIDTH)
    variances: Floats  # (d, WIDTH): for imputation
    pattern: Pattern
    rows: RowFactors

    @classmethod
    def of(cls, tiles: Tiles, mixture: Mixture) -> "Workspace":
        n_components, n_columns = mixture.means.shape
        dense = 0 if mixture.diagonal else 1
        most_shared = dense * int(tiles.n_missing.max(initial=0))
        most_mixed = dense * int(tiles.n_missing[tiles.kinds == MIXED].max(initial=0))
        # If every component's root cannot be kept, there is one, which is computed again when it is needed.
        n_roots = n_components if n_components * most_mixed**2 * WIDTH * 8 <= _MAX_ROOT_BYTES else 1
        return cls(
            empty_lanes(n_components, n_columns),
            empty_lanes(n_components),
            empty_lanes(2 * n_columns),
            empty_lanes(n_columns),
            Pattern(
                np.empty(n_columns, np.uint32),
                np.empty((dense * n_components, n_columns, n_columns)),
                np.empty((n_components, n_columns)),
                np.empty(n_components),
                np.empty((n_components, most_shared, most_shared)),
            ),
            RowFactors(
                np.empty((n_columns, WIDTH), np.uint32),
                empty_lanes(n_roots, most_mixed, most_mixed),
                empty_lanes(dense * n_columns, dense * n_columns),
                empty_lanes(n_columns),
            ),
        )
