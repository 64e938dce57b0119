"""A factor analysis of some rows with holes, and the number of factors that they have."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils.extmath import randomized_svd

from distmmcem.common.arrays import Floats
from distmmcem.components.base import Evaluate, Statistics, Step
from distmmcem.components.factors import OnFactors
from distmmcem.engine.cluster import count_threads
from distmmcem.kernels.packing import pack
from distmmcem.model.covariance import MODELS
from distmmcem.model.factors.loadings import Factors
from distmmcem.model.family import Family
from distmmcem.model.floor import Floor
from distmmcem.model.parameters import Parameters
from distmmcem.model.terms.base import Term
from distmmcem.model.terms.factors import CommonFactors
from distmmcem.model.terms.robust import RobustRows

MOST_FACTORS = 32
"""That are chosen unasked. Too few hide the groups, while too many blur them, and each costs its cube."""
_ROWS_FOR_A_FACTOR = 10  # with fewer, any rows can be told from the others
_CLEAR = 1.2  # times the largest variance that noise alone would give a direction
_MOST_WEAK = 2  # factors that are weaker than the noise. More would mostly follow bad cells
_FREEDOMS = 3.0, 8.0, 200.0  # to start from. EM moves them slowly
_FAINT = 0.05  # the least strength of a start. EM cannot leave 0
_CELLS_FOR_A_THREAD = 200_000
_STEPS, _TABLE_STEPS = 2, 5  # of EM, before the count and again after it; and before it, where a sample gave the start
# Shares of a column's variance. Without a floor, smooth profiles spend components on their last wiggles.
_FLOOR, _NO_FLOOR = 0.01, 1e-6
_HEAP_FLOOR = 0.25  # of the other values' mean square, in a column that nearly always has one


class _Columns(NamedTuple):
    centre: Floats
    variances: Floats
    of_others: Floats  # the mean square of the values that are not the median, about that
    heaps: Floats  # the share of the values that are
    observed: Floats  # the share of the rows

    @classmethod
    def of(cls, cells: Floats, weights: Floats, spans: Floats) -> "_Columns":
        """The `spans` of the table's columns stand in where these rows have only one value."""
        seen, shares = ~np.isnan(cells), weights / weights.sum()
        medians = np.take_along_axis(np.sort(cells, axis=0), seen.sum(axis=0)[None] // 2, axis=0)[0]
        values = np.where(seen, cells - medians, 0.0)
        observed, others = shares @ seen, shares @ (values != 0)
        means, squares = np.stack([shares @ values, shares @ values**2]) / np.maximum(observed, 1e-300)
        variances = np.where(others > 0, squares - means**2, spans**2 / len(cells))
        of_others = np.divide(squares * observed, others, out=spans**2 / 4, where=others > 0)
        centre = np.where(observed > 0, medians + means, np.nan)
        return cls(centre, variances, of_others, 1 - others / np.maximum(observed, 1e-300), observed)

    def least_noise(self, has_floor: bool) -> Floats:
        """A pixel that is nearly always 0 has a tiny variance, and its few other values would decide the clusters."""
        if not has_floor:
            return _NO_FLOOR * self.variances
        return np.asarray(np.maximum(_FLOOR * self.variances, _HEAP_FLOOR * self.heaps**2 * self.of_others))


def factor_analysis(
    cells: Floats,
    weights: Floats,
    ends: Floats,
    term: CommonFactors,
    floor: Floor,
    fewest: int = 1,
    table: tuple[Evaluate, int] | None = None,
) -> CommonFactors:
    """The term with its first factors, of which "auto" takes at least the `fewest`. `ends` are the table's extremes.

    A weak factor is lost in noise if the columns far outnumber the rows. So given a `table` of more rows, as its passes
    and their number, a few steps on that come before the count.
    """
    (n_rows, n_columns), columns = cells.shape, _Columns.of(cells, weights, ends[1] - ends[0])
    columns = columns._replace(centre=np.where(np.isnan(columns.centre), ends.mean(axis=0), columns.centre))
    term = replace(term, least=columns.least_noise(term.has_floor), variances=columns.variances)
    most = max(min(MOST_FACTORS, n_columns // 2, n_rows // _ROWS_FOR_A_FACTOR), 1)
    n_parts = max(min(count_threads(None), cells.size // _CELLS_FOR_A_THREAD), 1)
    parts = zip(np.array_split(cells, n_parts), np.array_split(weights, n_parts), strict=True)
    tiles = [pack(*part, loose=True) for part in parts]

    def on_these_rows(steps: Sequence[Step]) -> list[Statistics]:
        with ThreadPoolExecutor(n_parts) as pool:
            return [reduce(add, pool.map(step, tiles)) for step in steps]

    def advanced(factors: Factors, n_steps: int = _STEPS) -> Factors:
        component, parameters = one_component(replace(term, first=factors))
        for _ in range(n_steps):
            statistics: Any = evaluate([component.e_step(parameters)])[0]
            parameters = component.maximise(floor, parameters, statistics).parameters
        found = parameters.standardised().factors
        assert found is not None
        return replace(found, basis=factors.basis)

    def residuals_of_good_rows(factors: Factors) -> Floats:
        """Averaged with the rows' weights in a t component."""
        component, parameters = one_component(replace(term, first=factors), RobustRows())
        for _ in range(_STEPS):
            statistics: Any = evaluate([component.e_step(parameters)])[0]
            parameters = component.maximise(floor, parameters, statistics).parameters
        assert parameters.factors is not None
        sums = statistics.columns
        return np.asarray(parameters.factors.residuals * sums.counts.sum() / sums.products[:, -1].sum())

    def log_likelihood(factors: Factors) -> float:
        component, parameters = one_component(replace(term, first=factors, is_held=True))
        statistics: Any = evaluate([component.e_step(parameters)])[0]
        return component.score(parameters, statistics).log_likelihood

    evaluate, n_rows = table or (on_these_rows, n_rows)
    factors = _principal(cells, weights, columns, term.least, most if term.given == "auto" else int(term.given))
    factors = _only_shared(advanced(factors, _STEPS if table is None else _TABLE_STEPS))
    if term.given == "auto":
        count = min(max(_count(factors.strengths * columns.observed.mean(), n_columns / n_rows), fewest), most)
        factors = replace(factors, loadings=factors.loadings[:, :count].copy(), basis=np.eye(count))
    if term.has_bad_cells:  # the noise is slow to shrink to that of the good ones
        starts = [_with_tails(factors, each, term.least) for each in _FREEDOMS]
        factors = advanced(max(starts, key=log_likelihood), 2 * _STEPS)
    factors = advanced(factors)
    if term.has_bad_rows:
        factors = replace(factors, blur=np.maximum(term.least - residuals_of_good_rows(factors), 0))
    return replace(term, count=len(factors.basis), first=factors)


def one_component(term: CommonFactors, *terms: Term) -> tuple[OnFactors, Parameters]:
    """The factor analysis that its first factors stand for."""
    assert term.first is not None
    q = len(term.first.basis)
    component = OnFactors(Family(MODELS["EEE"], 1, terms), replace(term, count=q))
    standard = Parameters(np.ones(1), np.zeros((1, q)), np.eye(q)[None], {}, term.first)
    return component, component.family.completed(standard)


def _principal(cells: Floats, weights: Floats, columns: _Columns, least: Floats, count: int) -> Factors:
    """From the probabilistic PCA of the rows with means in their holes, which shrink each loading."""
    spreads, share = np.sqrt(columns.of_others), columns.observed.mean()
    values = np.nan_to_num((cells - columns.centre) / spreads, copy=False)
    values *= np.sqrt(weights / weights.sum())[:, None]
    _, lengths, axes = randomized_svd(values, min(count, len(cells)), n_iter=2, random_state=0)
    rest = (np.vdot(values, values) - lengths @ lengths) / max(len(spreads) - len(lengths), 1)
    lengths, loadings = np.sqrt(np.maximum(lengths**2 - rest, _FAINT * rest)), np.zeros((len(spreads), count))
    loadings[:, : len(lengths)] = (
        axes.T * lengths * (spreads / np.sqrt(columns.observed.clip(share / 2) * share))[:, None]
    )
    noise = np.maximum(columns.variances - (loadings**2).sum(axis=1), np.maximum(0.1 * columns.variances, least))
    return Factors(columns.centre, loadings, noise, noise, np.eye(count))


def _only_shared(factors: Factors) -> Factors:
    """A factor of one column fits as well as that column's noise does, and a mixture would cluster its bad cells.

    So each column's noise becomes all that the others leave of it (Harris, 1962), and the factors keep the rest.
    """
    scaled = factors.loadings / np.sqrt(factors.noise)[:, None]
    own = 1 - scaled**2 @ (1 / (1 + factors.strengths))  # of that, the share that is its noise now
    span, root = np.linalg.qr(scaled * np.sqrt(own)[:, None])
    variances, axes = (each[..., ::-1] for each in np.linalg.eigh(root @ root.T + (span.T * own) @ span))
    noise = factors.noise / own
    loadings = np.sqrt(noise)[:, None] * (span @ axes) * np.sqrt((variances - 1).clip(_FAINT))
    return replace(factors, loadings=loadings, noise=noise)


def _with_tails(factors: Factors, freedom: float, least: Floats) -> Factors:
    """The noise keeps its variance, as far as its floor allows."""
    return replace(factors, noise=np.maximum(factors.noise * (1 - 2 / freedom), least), freedom=freedom)


def _count(strengths: Floats, aspect: float) -> int:
    """Those that stand out of the noise, whose edge is Marchenko and Pastur's, but only a few weak ones."""
    clear = strengths[1 + strengths > _CLEAR * (1 + np.sqrt(aspect)) ** 2]
    return min(len(clear), int(np.count_nonzero(clear > 1)) + _MOST_WEAK)
