"""Each row's density and posteriors, and the moments of its unknown cells, if need be in the user's units."""

import numpy as np

from distmmcem.common.arrays import Floats
from distmmcem.common.compiled import frozen, lane_kernel, step
from distmmcem.kernels.posteriors import RowOutputs, write_posteriors
from distmmcem.kernels.simd.elementary import exp, log
from distmmcem.kernels.simd.indexed import Places, gather
from distmmcem.kernels.simd.lanes import WIDTH, Lanes, any_lane, lanes, repeated, sqrt, where
from distmmcem.kernels.tiles import TileView
from distmmcem.kernels.truncated.conditioning import (
    Ordered,
    by_censored_cells,
    condition_tile,
    deviation_at,
    factor_component,
    move_to,
    weigh,
)
from distmmcem.kernels.truncated.rules import FOR_MEANS, Rule, rule_for
from distmmcem.kernels.workspace import Mixture
from distmmcem.model.scales import LEAST_POWER_BASE, Scales

_ASINH = -1.0
_NEGLIGIBLE = 1e-14  # a posterior
_BOX_POINTS = 1_000


def describe_truncated(tiles: TileView, mixture: Mixture, scales: Scales | None, out: RowOutputs) -> None:
    """With `scales`, the unknown cells get the moments of (x - centre) / width."""
    work, box = Ordered.of(tiles, mixture), frozen(_box_moments(mixture.box, scales))
    powers = np.empty(0) if scales is None else np.where(scales.curved, _ASINH, scales.powers)
    for count, part, rule in by_censored_cells(tiles, mixture):
        holed = part.n_missing[part.chosen] > 0
        for extra in np.unique(holed).tolist():
            finer = rule_for(0 if scales is None else count + extra, FOR_MEANS, apart=mixture.diagonal)
            alike = part._replace(chosen=frozen(part.chosen[holed == extra]))
            _describe(alike, mixture, rule, finer, frozen(powers), box, work, out)


def _box_moments(box: Floats, scales: Scales | None) -> Floats:
    """(2, d): the mean and variance of a uniform component, if there is one."""
    if not len(box) or scales is None:
        return np.stack([box.mean(axis=0), (box[1] - box[0]) ** 2 / 12]) if len(box) else box
    points = box[0] + (box[1] - box[0]) * (np.arange(_BOX_POINTS)[:, None] + 0.5) / _BOX_POINTS
    units = (scales.backward(points) - scales.centres) / scales.widths
    return np.stack([units.mean(axis=0), units.var(axis=0)])


@lane_kernel
def _describe(
    tiles: TileView,
    mixture: Mixture,
    rule: Rule,
    finer: Rule,
    powers: Floats,
    box: Floats,
    work: Ordered,
    out: RowOutputs,
) -> None:
    """work.deviations get the components' conditional means themselves."""
    n_columns = len(work.values)
    for tile in tiles.chosen:
        exact, count, (log_density, _) = condition_tile(tiles, tile, mixture, rule, work)
        write_posteriors(tiles.offsets[tile], exact + count, mixture, log_density, work.resp, out)
        if exact == n_columns or not len(out.filled):
            continue
        for g in range(len(mixture.means)):
            for a in range(exact, n_columns):
                lanes(work.deviations)[g, a] += gather(mixture.means, g * n_columns, work.orders[g], a)
            if len(powers) and any_lane(lanes(work.resp)[g] > _NEGLIGIBLE):
                factor_component(g, exact, count, mixture, work)
                _unscale(g, exact, count, finer, powers, work)
        _fill(exact, tiles.offsets[tile], box, work, out)


@step
def _unscale(g: int, exact: int, count: int, rule: Rule, powers: Floats, work: Ordered) -> None:
    """Only each cell's own distribution matters, so the missing cells share the rule's last dimension."""
    n_unknown, factor = len(work.values) - exact, lanes(work.factor)
    first, second, free = lanes(work.first), lanes(work.second[0, 0]), lanes(work.second[1, 0])
    total, largest = repeated(0.0), repeated(-1e300)
    for a in range(n_unknown):
        first[a] = second[a] = variance = repeated(0.0)
        for b in range(count, a + 1):
            variance += factor[exact + a, exact + b] * factor[exact + a, exact + b]
        free[a] = sqrt(variance)
    for n in range(len(rule.nodes)):
        weight, kept, largest = weigh(move_to(n, exact, count, rule, work), largest)
        total = total * kept + weight
        for a in range(n_unknown):
            scaled = lanes(work.means)[exact + a] + deviation_at(exact + a, exact, exact + min(a + 1, count), work)
            units = _backward(scaled + free[a] * rule.nodes[n, -1], gather(powers, 0, work.order, exact + a))
            first[a], second[a] = first[a] * kept + weight * units, second[a] * kept + weight * units * units
    for a in range(n_unknown):
        mean, bent = first[a] / total, gather(powers, 0, work.order, exact + a)
        variance, linear = second[a] / total - mean * mean, bent == 1.0
        lanes(work.deviations)[g, exact + a] = where(linear, lanes(work.deviations)[g, exact + a], mean)
        lanes(work.spreads)[g, a, a] = where(linear, lanes(work.spreads)[g, a, a], variance)


@step
def _backward(scaled: Lanes, power: Lanes) -> Lanes:
    """As `Scales.backward`, for the columns that are not linear."""
    base = 1.0 + power * scaled
    logs = where(power > 0.0, log(where(base > LEAST_POWER_BASE, base, LEAST_POWER_BASE)) / power, scaled)
    grown = exp(where(logs < 299.0, where(logs > -299.0, logs, -299.0), 299.0))
    return where(power == _ASINH, 0.5 * (grown - 1.0 / grown), grown)


@step
def _fill(exact: int, rows: Places, box: Floats, work: Ordered, out: RowOutputs) -> None:
    """By the law of total variance."""
    size, means, variances = len(work.deviations), work.point, work.centres  # by column
    for lane in range(WIDTH):
        noise = work.resp[size, lane] if len(box) else 0.0
        for j in work.order[exact:, lane]:
            means[j, lane] = noise * box[0, j] if noise else 0.0
        for g in range(size):
            for a in range(exact, len(means) if work.resp[g, lane] > _NEGLIGIBLE else 0):
                means[work.orders[g, a, lane], lane] += work.resp[g, lane] * work.deviations[g, a, lane]
        for j in work.order[exact:, lane]:
            variances[j, lane] = noise * (box[1, j] + (box[0, j] - means[j, lane]) ** 2) if noise else 0.0
        for g in range(size):
            for a in range(exact, len(means) if work.resp[g, lane] > _NEGLIGIBLE else 0):
                column = work.orders[g, a, lane]
                gap, within = (
                    work.deviations[g, a, lane] - means[column, lane],
                    work.spreads[g, a - exact, a - exact, lane],
                )
                variances[column, lane] += work.resp[g, lane] * (within + gap * gap)
        for j in work.order[exact:, lane]:
            out.filled[rows[lane], j] = means[j, lane]
            if len(out.deviations):
                out.deviations[rows[lane], j] = sqrt(max(variances[j, lane], 0.0))
