"""Draws, and the means of censored cells, that keep within limits, with no heap on them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from distmmcem.common.arrays import Cells, Flags, Floats, Integers, Words
from distmmcem.kernels.factors.evidence import AnyMixture
from distmmcem.kernels.imputations import sample_missing
from distmmcem.kernels.outputs import describe_rows
from distmmcem.kernels.posteriors import RowOutputs
from distmmcem.model.marks import Marks, Signs
from distmmcem.model.scales import Scales

_ROUNDS = 6
_LEAST_SHARE, _LEAST_SIMULATED_SHARE = 1e-6, 0.02  # of a probability, that a difference can resolve


class Drawn(NamedTuple):
    """Rows in which to draw, as a mixture sees them."""

    cells: Cells
    marks: Marks
    streams: Words
    labels: Integers | None = None

    def only(self, rows: Flags) -> "Drawn":
        labels = None if self.labels is None else self.labels[rows]
        return Drawn(self.cells[rows], self.marks[rows], self.streams[rows], labels)


def draw_within(rows: Drawn, mixture: AnyMixture, key: np.uint64, limits: Floats, reflect: bool = False) -> Floats:
    """(n, d). A cell that falls outside is drawn again, given the row's other cells, drawn ones too.

    After some rounds it comes from a truncated normal with the mean and variance that the mixture gives it. For a row
    with one hole and one Gaussian all of this is exact.

    That moves the tails to the middle, which weakens slopes. So with `reflect`, a draw whose mean is inside is first
    mirrored at the limit, as a kernel density estimate is at a boundary.
    """
    completed, places = np.array(rows.cells, np.float64), np.arange(len(rows.cells))
    ends = np.broadcast_arrays(*cell_bounds(completed, rows.marks.sides, limits), completed)[:2]
    for turn in range(_ROUNDS):
        unknown = np.isnan(rows.cells) | rows.marks.censored
        if not (wanted := np.asarray(unknown.any(axis=1))).any():
            break
        (given, marks, streams, labels), holes, places = (rows := rows.only(wanted)), unknown[wanted], places[wanted]
        own, (low, high) = np.uint64((int(key) + turn) % 2**64), (each[places] for each in ends)
        drawn = sample_missing(given, streams, [mixture], [own], labels, marks)[:, 0]
        if turn == _ROUNDS - 1:
            found = describe_rows(given, mixture, fill=True, deviations=True, labels=labels, marks=marks)
            drawn[holes] = _truncated(
                drawn[holes], found.filled[holes], found.deviations[holes], low[holes], high[holes]
            )
        elif reflect and (some := (holes & ((drawn < low) | (drawn > high))).any(axis=1)).any():
            means = describe_rows(given[some], mixture, fill=True, marks=marks[np.flatnonzero(some)]).filled
            mirrored = 2 * np.clip(drawn[some], low[some], high[some]) - drawn[some]
            drawn[some] = np.where(holes[some] & (low[some] < means) & (means < high[some]), mirrored, drawn[some])
        outside = holes & ((drawn < low) | (drawn > high))
        completed[places] = cells = np.where(outside, given, drawn)
        sides = None if marks.sides is None else marks.sides * outside
        rows = rows._replace(cells=cells, marks=replace(marks, sides=sides))
    return completed


def means_within(
    found: RowOutputs,
    cells: Cells,
    marks: Marks,
    mixture: AnyMixture,
    scales: Scales | None,
    bounds: Floats,
    labels: Integers | None = None,
) -> Floats:
    """What was `found` for the rows, with each censored cell's mean between its limit and its column's bound.

    The row with the cell censored at the bound gives the probability and the mean of what is to be taken away.
    Where that leaves next to nothing, the cell gets the middle.
    """
    if (sides := marks.sides) is None:
        return found.filled
    low, high = cell_bounds(cells, sides, bounds if scales is None else scales.of_limits(bounds))
    means, far = found.filled.copy(), np.where(sides < 0, low, high)
    closed = (sides != 0) & np.isfinite(far)
    for j in np.flatnonzero(closed.any(axis=0)):
        rows = np.flatnonzero(closed[:, j])
        moved, known = np.array(cells[rows], np.float64), None if labels is None else labels[rows]
        moved[:, j] = far[rows, j]
        beyond = describe_rows(moved, mixture, fill=True, labels=known, marks=marks[rows], scales=scales)
        share = -np.expm1(np.minimum(beyond.log_density - found.log_density[rows], 0))
        least = np.where(np.count_nonzero(sides[rows], axis=1) > 1, _LEAST_SIMULATED_SHARE, _LEAST_SHARE)
        ends = np.stack([cells[rows], moved]) if scales is None else scales.backward(np.stack([cells[rows], moved]))
        inside = means[rows, j] + (1 - share) * (means[rows, j] - beyond.filled[:, j]) / np.maximum(share, least)
        means[rows, j] = np.where(
            share > least, np.clip(inside, *np.sort(ends[..., j], axis=0)), ends[..., j].mean(axis=0)
        )
    return means


def cell_bounds(limits: Cells, sides: Signs | None, bounds: Floats) -> tuple[Floats, Floats]:
    """From the columns' (2, d). A censored cell keeps to its side of its limit, whatever those say."""
    low, high = bounds
    if sides is None:
        return low, high
    below, above = sides < 0, sides > 0
    return (
        np.where(above, np.maximum(low, limits), np.where(below & (low >= limits), -np.inf, low)),
        np.where(below, np.minimum(high, limits), np.where(above & (high <= limits), np.inf, high)),
    )


def _truncated(drawn: Floats, means: Floats, deviations: Floats, low: Floats, high: Floats) -> Floats:
    """Each free draw becomes the same quantile of the truncated normal."""
    from scipy.stats import truncnorm  # slow to load

    deviations = np.maximum(deviations, 1e-300)
    quantiles = np.clip(special.ndtr((drawn - means) / deviations), 1e-9, 1 - 1e-9)
    with np.errstate(all="ignore"):
        values = truncnorm.ppf(quantiles, (low - means) / deviations, (high - means) / deviations, means, deviations)
    return np.clip(np.where(np.isfinite(values), values, means), low, high)
