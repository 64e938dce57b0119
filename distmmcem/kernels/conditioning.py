"""For one tile: each component's conditional distribution of the missing part, and the posteriors."""

import math

from distmmcem.common.arrays import Floats
from distmmcem.common.compiled import step
from distmmcem.kernels.mixed import condition_by_covariance, condition_by_precision, order_columns
from distmmcem.kernels.packing import MIXED, NEW_PATTERN, Tiles
from distmmcem.kernels.shared import condition_shared, factor_pattern
from distmmcem.kernels.simd.elementary import exp, log
from distmmcem.kernels.simd.lanes import Lanes, is_nan, lanes, repeated, where
from distmmcem.kernels.workspace import Mixture, Workspace

_LOG_2_PI = math.log(2 * math.pi)
_MAX_INFLATION = 1e5  # the precision matrix multiplies round-off by about the largest variance inflation factor
_FARTHEST = 1e300  # stands in for a squared distance that overflowed


@step
def condition_tile(tiles: Tiles, tile: int, mixture: Mixture, work: Workspace) -> None:
    """Fill work.deviations, and work.resp with log(weight * density of the observed part)."""
    values, kind, n_missing = tiles.values[tile], tiles.kinds[tile], tiles.n_missing[tile]
    labelled = mixture.by_label and len(tiles.labels) > 0
    n_components, n_columns = mixture.means.shape
    n_observed = n_columns - n_missing
    counts = n_observed > 0 or mixture.models_holes or labelled  # an empty row that does not just has the weights
    if not mixture.diagonal:
        if kind == NEW_PATTERN:
            factor_pattern(values, n_missing, mixture, work.pattern)
        elif kind == MIXED:
            order_columns(values, n_observed, work.rows.order)

    for g in range(n_components):
        out = work.deviations[g]
        if mixture.diagonal:
            distance = _condition_diagonal(values, g, mixture, out)
        elif kind == MIXED:
            distance = _condition_mixed(values, n_observed, g, mixture, work)
        else:
            distance = condition_shared(values, n_observed, g, mixture.means, work.pattern, out, work.scratch)
        distance = where(distance < _FARTHEST, distance, _FARTHEST)
        log_weight = mixture.log_weights[g] + (mixture.constants[g] if counts else 0.0)
        lanes(work.resp)[g] = (log_weight - 0.5 * n_observed * _LOG_2_PI) - 0.5 * distance
    if len(mixture.box):
        lanes(work.resp)[n_components] = mixture.log_weights[n_components]
    _add_cell_terms(values, mixture.cell_terms, work.resp[len(work.resp) - len(mixture.cell_terms) :])
    if labelled:
        _impose_labels(lanes(tiles.labels)[tile], work.resp)


@step
def _impose_labels(known: Lanes, log_joint: Floats) -> None:
    """A row whose component is known belongs to no other."""
    resp = lanes(log_joint)
    for g in range(len(log_joint)):
        resp[g] = where((known < 0.0) | (known == g), resp[g], -math.inf)


@step
def normalise(log_joint: Floats) -> tuple[Lanes, Lanes]:
    """Turn log(weight * density) into posteriors, in place.

    Returns the log density, and the hard entropy: minus the log of the largest posterior.
    """
    resp = lanes(log_joint)
    largest = resp[0]
    for g in range(1, len(log_joint)):
        largest = where(resp[g] > largest, resp[g], largest)
    total = repeated(0.0)
    for g in range(len(log_joint)):
        resp[g] = exp(resp[g] - largest)
        total += resp[g]
    scale = 1.0 / total
    for g in range(len(log_joint)):
        resp[g] *= scale
    hard_entropy = log(total)
    return largest + hard_entropy, hard_entropy


@step
def find_root(values: Floats, n_observed: int, g: int, mixture: Mixture, work: Workspace) -> int:
    """Where work.rows.roots has component g's root for the mixed tile just conditioned."""
    if len(work.rows.roots) < len(mixture.means):
        _condition_mixed(values, n_observed, g, mixture, work)
    return g % len(work.rows.roots)


@step
def _add_cell_terms(values: Floats, terms: Floats, log_joint: Floats) -> None:
    for g in range(len(terms)):
        total = repeated(0.0)
        for j in range(len(values)):
            total += where(is_nan(lanes(values)[j]), terms[g, 0, j], terms[g, 1, j])
        lanes(log_joint)[g] += total


@step
def _condition_mixed(values: Floats, n_observed: int, g: int, mixture: Mixture, work: Workspace) -> Lanes:
    out, root = work.deviations[g], work.rows.roots[g % len(work.rows.roots)]
    inflation = 0.0
    for j in range(len(values)):
        inflation = max(inflation, mixture.inflation[g, j])
    if inflation > _MAX_INFLATION:
        return condition_by_covariance(values, n_observed, g, mixture, work.rows, out, root, work.scratch)
    return condition_by_precision(values, work.rows.order[n_observed:], g, mixture, out, root, work.scratch)


@step
def _condition_diagonal(values: Floats, g: int, mixture: Mixture, out: Floats) -> Lanes:
    """Independent columns: O(d) a row, whatever the patterns."""
    distance = repeated(0.0)
    for j in range(len(values)):
        deviation = lanes(values)[j] - mixture.means[g, j]
        missing = is_nan(deviation)
        term = deviation * deviation * mixture.precisions[g, j, j] + mixture.log_variances[g, j]
        distance += where(missing, 0.0, term)
        lanes(out)[j] = where(missing, 0.0, deviation)
    return distance
