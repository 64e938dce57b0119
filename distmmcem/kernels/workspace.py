"""What the kernels read (the mixture) and where they work (scratch arrays, one set per call)."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import digamma

from distmmcem.common.arrays import Floats, Integers
from distmmcem.common.compiled import frozen
from distmmcem.kernels.simd.indexed import Places
from distmmcem.kernels.simd.lanes import WIDTH, empty_lanes
from distmmcem.kernels.tiles import MIXED, TileView
from distmmcem.model.dense import invert_all
from distmmcem.model.parameters import Parameters
from distmmcem.model.student import log_constants
from distmmcem.model.terms.base import LevelTerms, LogDensity

MAX_INFLATION = 1e5
"""Working with an inverse multiplies round-off by about the largest variance inflation factor."""
_MAX_ROOT_BYTES = 32 * 2**20
_NOTHING, _NO_CELL_TERMS, _NO_BOX = LogDensity(), np.empty((0, 2, 0)), np.empty((0, 0))
_NO_LEVELS = LevelTerms(np.empty((0, 0)), np.zeros(1, np.int64))
_NO_TAILS = np.empty((0, 2)), np.empty((0, 0, 2))


class Mixture(NamedTuple):
    """Parameters, with what every tile would otherwise derive from them."""

    log_weights: Floats  # (K,)
    constants: Floats  # (G,): what the terms add for each row that counts
    means: Floats  # (G, d)
    covariances: Floats  # (G, d, d)
    precisions: Floats  # (G, d, d)
    log_variances: Floats  # (G, d)
    log_determinants: Floats  # (G,)
    inflation: Floats  # (G,): the largest variance inflation factor
    cell_terms: Floats  # (K or 1 or 0, 2, d): what a missing and an observed cell add to the last log densities
    box: Floats  # (2 or 0, d): the corners of a uniform last component
    level_terms: Floats  # these two are `LevelTerms`
    level_starts: Integers
    freedom: Floats  # (G or 0, 2): of Student t components, and what the terms add to their squared distances
    tails: Floats  # (G or 0, columns + 1, 2): by observed cells, their log constants, and E[log u] at distance 0
    diagonal: bool  # the covariances are diagonal, and only the diagonal of the scatter is wanted
    by_label: bool  # a row whose component is known belongs to no other
    models_holes: bool  # the pattern of a row is data too

    @classmethod
    def of(cls, parameters: Parameters, diagonal_model: bool, added: LogDensity = _NOTHING) -> "Mixture":
        """`added` is what the terms add to the Gaussians' log densities."""
        covariances = parameters.covariances
        assert len(parameters.proportions) == len(covariances) + (added.box is not None)  # the kernels check nothing
        variances = covariances.diagonal(0, 1, 2)
        precisions, log_determinants = invert_all(covariances)
        constants = np.zeros(len(covariances)) if added.constants is None else np.array(added.constants)
        arrays = (
            np.log(parameters.proportions),
            constants if added.freedom is None else 0 * constants,
            np.array(parameters.means, order="C"),
            np.array(covariances, order="C"),
            precisions,
            np.log(variances, order="C"),
            log_determinants,
            (variances * precisions.diagonal(0, 1, 2)).max(axis=1, initial=1.0),
            _NO_CELL_TERMS if added.by_cell is None else np.array(added.by_cell, order="C"),
            _NO_BOX if added.box is None else np.array(added.box, order="C"),
            *(_NO_LEVELS if added.by_level is None else (np.array(each, order="C") for each in added.by_level)),
            *(_NO_TAILS if added.freedom is None else _tails(added.freedom, constants, parameters.n_columns)),
        )
        for array in arrays:
            array.setflags(write=False)
        # A user's start need not obey the model.
        diagonal = diagonal_model and bool(np.count_nonzero(covariances) == variances.size)
        return cls._make([*arrays, diagonal, added.by_label, added.models_holes])

    @property
    def n_bytes(self) -> int:
        """About those of its parameters, or of its statistics."""
        return self.covariances.nbytes

    @property
    def has_tails(self) -> bool:
        return len(self.freedom) > 0

    def frozen(self) -> "Mixture":
        return Mixture._make([*map(frozen, self[:-3]), *self[-3:]])


def _tails(freedom: Floats, constants: Floats, n_columns: int) -> tuple[Floats, Floats]:
    own, counts = freedom[:, None], np.arange(n_columns + 1.0)
    by_count = log_constants(own, counts), digamma((own + counts) / 2) - np.log(own / 2)
    return np.column_stack([freedom, -2 * constants]), np.stack(by_count, axis=-1)


class Pattern(NamedTuple):
    """The current common pattern, factored for every component."""

    order: NDArray[np.uint32]  # (d,): observed columns, then missing ones, each ascending
    factors: Floats  # (G, d, d): lower Cholesky factors of the covariances in that order
    reciprocals: Floats  # (G, d): of the factors' diagonals
    log_determinants: Floats  # (G,): of the observed block
    conditional: Floats  # (G, m, m): covariance of the missing part, lower triangle


class RowFactors(NamedTuple):
    """The same for a mixed tile, row by row."""

    order: Places  # (d, WIDTH)
    places: Places  # (m (m + 1) / 2, WIDTH): of the missing-by-missing block in a (d, d) matrix
    roots: Floats  # (G or 1, m, m, WIDTH): lower Cholesky factors of the missing part's covariance
    factor: Floats  # (d, d, WIDTH); untouched unless a component is ill-conditioned


class Workspace(NamedTuple):
    values: Floats  # (d, WIDTH): the tile
    deviations: Floats  # (G, d, WIDTH): row minus mean, with the conditional mean in the missing cells
    resp: Floats  # (K, WIDTH): first log det + squared Mahalanobis distance, then the posterior
    scales: Floats  # (G or 0, 3, WIDTH): of Student t components
    scratch: Floats  # (d + 1, WIDTH)
    variances: Floats  # (d, WIDTH): for imputation
    pattern: Pattern
    rows: RowFactors

    @classmethod
    def of(cls, tiles: TileView, mixture: Mixture) -> "Workspace":
        n_components, n_columns = mixture.means.shape
        dense = 0 if mixture.diagonal else 1
        n_missing = tiles.n_missing[tiles.chosen]
        most_shared = dense * int(n_missing.max(initial=0))
        most_mixed = dense * int(n_missing[tiles.kinds[tiles.chosen] == MIXED].max(initial=0)) | 1
        return cls(
            empty_lanes(n_columns),
            empty_lanes(n_components, n_columns),
            empty_lanes(len(mixture.log_weights)),
            empty_lanes(len(mixture.freedom), 3),
            empty_lanes(n_columns + 1),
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
                empty_lanes(most_mixed * (most_mixed + 1) // 2, dtype=np.uint32),
                empty_lanes(count_kept(n_components, most_mixed), most_mixed, most_mixed),
                empty_lanes(dense * n_columns, dense * n_columns),
            ),
        )


def count_kept(n_components: int, size: int) -> int:
    """If a tile's factors of this size cannot be kept for every component, one is, and computed again when needed."""
    return n_components if n_components * size**2 * WIDTH * 8 <= _MAX_ROOT_BYTES else 1
