"""From each component's distance to a tile's rows, to their posteriors. Every path ends here."""

import math
from typing import NamedTuple

from distmmcem.common.arrays import Floats
from distmmcem.common.compiled import step
from distmmcem.kernels.levels import add_level_terms, has_level
from distmmcem.kernels.simd.elementary import exp, log
from distmmcem.kernels.simd.indexed import Places
from distmmcem.kernels.simd.lanes import WIDTH, Lanes, is_nan, lane_of, lanes, repeated, where
from distmmcem.kernels.tiles import TileView, weights_of
from distmmcem.kernels.workspace import Mixture

LOG_2_PI = math.log(2 * math.pi)
_FARTHEST = 1e300  # stands in for a squared distance that overflowed


class RowOutputs(NamedTuple):
    """The arrays that were not asked for have no rows."""

    log_density: Floats  # (n,): of the observed cells, and of the pattern if the holes are modelled
    posteriors: Floats  # (n, K)
    filled: Floats  # (n, d): the conditional mean in each missing cell
    deviations: Floats  # (n, d): the conditional standard deviation, 0 in observed cells


@step
def counted_weights(tiles: TileView, tile: int, n_observed: int, mixture: Mixture) -> Lanes:
    """Of an empty row, only its holes, its levels or its label can say anything about the parameters."""
    weight = weights_of(tiles, tile)
    if n_observed or mixture.models_holes:
        return weight
    if mixture.by_label and len(tiles.labels):
        return where(lanes(tiles.labels)[tile] < 0.0, weight * has_level(tiles, tile, mixture), weight)
    return weight * has_level(tiles, tile, mixture)


@step
def says_anything(tiles: TileView, tile: int, n_observed: int, mixture: Mixture) -> Lanes:
    """0 for an empty row that just has the weights, and so gets none of the terms' constants. Else 1."""
    labelled = mixture.by_label and len(tiles.labels) > 0
    return repeated(1.0) if n_observed > 0 or mixture.models_holes or labelled else has_level(tiles, tile, mixture)


@step
def write_posteriors(
    rows: Places, n_observed: int, mixture: Mixture, log_density: Lanes, resp: Floats, out: RowOutputs
) -> None:
    counts = n_observed > 0 or mixture.models_holes or len(mixture.level_terms) > 0
    for lane in range(WIDTH):
        out.log_density[rows[lane]] = lane_of(log_density, lane) if counts else 0.0
        for g in range(len(resp) if len(out.posteriors) else 0):
            out.posteriors[rows[lane], g] = resp[g, lane]


@step
def find_posteriors(
    values: Floats, n_observed: int, tiles: TileView, tile: int, mixture: Mixture, out: Floats
) -> tuple[Lanes, Lanes]:
    """`out` has each Gaussian's log det + squared Mahalanobis distance, and gets the posteriors.

    Returns the log density, and the hard entropy: minus the log of the largest posterior.
    """
    resp, n_components = lanes(out), len(mixture.means)
    counts = says_anything(tiles, tile, n_observed, mixture)
    for g in range(n_components):
        log_weight = mixture.log_weights[g] + mixture.constants[g] * counts
        resp[g] = (log_weight - 0.5 * n_observed * LOG_2_PI) - 0.5 * where(resp[g] < _FARTHEST, resp[g], _FARTHEST)
    if len(mixture.box):
        resp[n_components] = mixture.log_weights[n_components]
    _add_cell_terms(values, mixture.cell_terms, out)
    if len(mixture.level_terms):
        add_level_terms(tiles, tile, mixture, out)
    if mixture.by_label and len(tiles.labels) > 0:
        _impose_labels(lanes(tiles.labels)[tile], out)
    log_density, hard_entropy = _normalise(out)
    if len(tiles.log_slopes):
        log_density += lanes(tiles.log_slopes)[tile]
    return log_density, hard_entropy


@step
def _add_cell_terms(values: Floats, terms: Floats, log_joint: Floats) -> None:
    for g in range(len(terms)):
        total = repeated(0.0)
        for j in range(len(values)):
            total += where(is_nan(lanes(values)[j]), terms[g, 0, j], terms[g, 1, j])
        lanes(log_joint)[len(log_joint) - len(terms) + g] += total


@step
def _impose_labels(known: Lanes, log_joint: Floats) -> None:
    """A row whose component is known belongs to no other."""
    resp = lanes(log_joint)
    for g in range(len(log_joint)):
        resp[g] = where((known < 0.0) | (known == g), resp[g], -math.inf)


@step
def _normalise(log_joint: Floats) -> tuple[Lanes, Lanes]:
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
