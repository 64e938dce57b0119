"""For one tile: each component's conditional distribution of the missing part."""

from distmmcem.common.arrays import Floats
from distmmcem.common.compiled import step, subroutine
from distmmcem.kernels.mixed import condition_by_covariance, condition_by_precision, order_columns
from distmmcem.kernels.posteriors import says_anything
from distmmcem.kernels.shared import condition_shared, factor_pattern
from distmmcem.kernels.simd.indexed import locate_pairs
from distmmcem.kernels.simd.lanes import Lanes, is_nan, lanes, repeated, where
from distmmcem.kernels.student import student_distance
from distmmcem.kernels.tiles import MIXED, NEW_PATTERN, TileView
from distmmcem.kernels.workspace import MAX_INFLATION, Mixture, Workspace

# From this width the path without cancellation is ten times as slow, and nine good digits are enough.
_WIDE, _MAX_WIDE_INFLATION = 50, 1e7


@step
def condition_tile(tiles: TileView, tile: int, kind: int, n_observed: int, mixture: Mixture, work: Workspace) -> None:
    """From work.values fill work.deviations, and work.resp with log det + squared Mahalanobis distance."""
    values = work.values
    if not mixture.diagonal:
        if kind == NEW_PATTERN:
            factor_pattern(values, n_observed, mixture.covariances, work.pattern)
        elif kind == MIXED:
            order_columns(values, n_observed, work.rows.order)
            locate_pairs(work.rows.order[n_observed:], len(values), work.rows.places)

    for g in range(len(mixture.means)):
        out = work.deviations[g]
        if mixture.diagonal:
            log_determinant, distance = _condition_diagonal(values, g, mixture, out)
        elif kind == MIXED:
            log_determinant, distance = _condition_mixed(n_observed, g, mixture, work)
        else:
            log_determinant = repeated(work.pattern.log_determinants[g])
            distance = condition_shared(values, n_observed, g, mixture.means, work.pattern, out, work.scratch)
        if len(mixture.freedom):
            constants = repeated(mixture.tails[g, n_observed, 0]), repeated(mixture.tails[g, n_observed, 1])
            distance += mixture.freedom[g, 1] * says_anything(tiles, tile, n_observed, mixture)
            distance = student_distance(distance, repeated(n_observed), constants, g, mixture, work.scales[g])
        lanes(work.resp)[g] = log_determinant + distance


@step
def find_root(n_observed: int, g: int, mixture: Mixture, work: Workspace) -> int:
    """Where work.rows.roots has component g's root for the mixed tile just conditioned."""
    if len(work.rows.roots) < len(mixture.means):
        _condition_mixed(n_observed, g, mixture, work)
    return g % len(work.rows.roots)


@subroutine
def _condition_mixed(n_observed: int, g: int, mixture: Mixture, work: Workspace) -> tuple[Lanes, Lanes]:
    values, rows, out, root = work.values, work.rows, work.deviations[g], work.rows.roots[g % len(work.rows.roots)]
    for j in range(len(values)):
        lanes(out)[j] = where(is_nan(lanes(values)[j]), 0.0, lanes(values)[j] - mixture.means[g, j])
    if mixture.inflation[g] > (_MAX_WIDE_INFLATION if len(values) >= _WIDE else MAX_INFLATION):
        return condition_by_covariance(n_observed, mixture.covariances[g], rows, out, root, work.scratch)
    log_determinant, distance = condition_by_precision(n_observed, mixture.precisions[g], rows, out, root, work.scratch)
    return log_determinant + mixture.log_determinants[g], distance


@step
def _condition_diagonal(values: Floats, g: int, mixture: Mixture, out: Floats) -> tuple[Lanes, Lanes]:
    """Independent columns: O(d) a row, whatever the patterns."""
    log_determinant = distance = repeated(0.0)
    for j in range(len(values)):
        deviation = lanes(values)[j] - mixture.means[g, j]
        missing = is_nan(deviation)
        lanes(out)[j] = deviation = where(missing, 0.0, deviation)
        distance += deviation * deviation * mixture.precisions[g, j, j]
        log_determinant += where(missing, 0.0, mixture.log_variances[g, j])
    return log_determinant, distance
