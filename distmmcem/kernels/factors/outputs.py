"""What a mixture on factors says about each row: its density, its posteriors, its factors and its missing cells."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distmmcem.common.arrays import Cells, Flags, Floats, Integers
from distmmcem.common.blas import one_blas_thread
from distmmcem.common.compiled import lane_kernel
from distmmcem.kernels.factors.cells import weighted_panels
from distmmcem.kernels.factors.conditioning import NEGLIGIBLE, Latent, condition_tile, count_observed
from distmmcem.kernels.factors.evidence import COUNT, FactorMixture, Panel
from distmmcem.kernels.leave_one_out import PIECE_CELLS, Distances
from distmmcem.kernels.packing import pack
from distmmcem.kernels.posteriors import RowOutputs, write_posteriors
from distmmcem.kernels.simd.lanes import WIDTH, lanes
from distmmcem.kernels.simd.triangular import invert_from_factor, packed_index
from distmmcem.kernels.tiles import Tiles, TileView
from distmmcem.kernels.truncated.rules import FOR_MEANS, rule_for
from distmmcem.kernels.workspace import Mixture
from distmmcem.model.factors.loadings import Factors
from distmmcem.model.factors.regressions import paired, triangle
from distmmcem.model.marks import NO_MARKS, Marks
from distmmcem.model.scales import Scales


class _Given(NamedTuple):
    """The factors of a panel's R rows, in each component."""

    rows: Integers  # (R,). A tile that is not full repeats a row
    posteriors: Floats  # (G, R)
    means: Floats  # (G, q, R)
    covariances: Floats  # (G or 0, q (q + 1) / 2, R): their lower triangles
    distances: Floats  # (G, 2, R): the rows' log determinants and squared distances

    @property
    def mean(self) -> Floats:
        """(q, R), in the mixture."""
        return np.asarray(np.einsum("gr,gar->ar", self.posteriors, self.means))

    def variances(self, panel: Panel, mixture: FactorMixture, pairs: Floats) -> Floats:
        """(R, d): of new cells, by the law of total variance. A t component widens its factors and its noise."""
        gaps, (rows, columns), widened = self.means - self.mean, triangle(self.means.shape[1]), self.posteriors
        if len(freedom := mixture.latent.freedom[:, :1]):
            widened = widened * (freedom + self.distances[:, 1]) / (freedom + panel.evidence[COUNT] - 2)
        between = np.einsum("gr,gkr->kr", self.posteriors, gaps[:, rows] * gaps[:, columns])
        covariance = between + np.einsum("gr,gkr->kr", widened, self.covariances)
        return np.asarray(covariance.T @ pairs.T + np.outer(widened.sum(axis=0), mixture.factors.new_variances))


def factor_scores(cells: Cells, mixture: FactorMixture, marks: Marks = NO_MARKS) -> Floats:
    """(n, q): the factors' means, given each row."""
    scores, nothing = np.empty((len(cells), mixture.factors.loadings.shape[1])), np.empty((0, 0))
    with one_blas_thread():
        for given, _ in _conditioned(
            pack(cells, marks=marks, loose=True), mixture, RowOutputs(np.empty(len(cells)), *[nothing] * 3)
        ):
            scores[given.rows] = given.mean.T
    return scores


def distances_on_factors(cells: Cells, mixture: FactorMixture, by_cell: bool) -> Iterator[Distances]:
    """Under the noise that the cells really have, without its floor. With t noise, the variances are squared scales."""
    factors = replace(mixture.factors, noise=mixture.factors.residuals, blur=None)
    out, pairs = RowOutputs(np.empty(len(cells)), *[np.empty((0, 0))] * 3), paired(factors.loadings)
    latent, noise = mixture.latent, factors.noise[:, None]
    count = max(PIECE_CELLS // (len(latent.means) * (len(noise) if by_cell else 1)), 1)
    with one_blas_thread():
        for whole, panel in _conditioned(pack(cells, loose=True), replace(mixture, factors=factors), out, by_cell):
            weights = np.broadcast_to(panel.weights, panel.values.shape)
            for some in (slice(first, first + count) for first in range(0, len(whole.rows), count)):
                given = _Given._make(each[..., some] for each in whole)
                errors = variances = of_factors = np.empty(0)
                if by_cell:
                    spreads = pairs @ given.covariances
                    kept = np.maximum(1 - spreads * weights[:, some] / noise, 1e-12)  # 1 - leverage
                    errors = (panel.values[:, some] - factors.loadings @ given.means) / kept
                    variances = spreads / kept + noise
                if factors.freedom < np.inf:
                    gaps = given.means - latent.means[..., None]
                    of_factors = (gaps * (latent.precisions @ gaps)).sum(axis=1)
                yield Distances(given.rows, given.distances[:, 0], given.distances[:, 1], errors, variances, of_factors)


def describe_on_factors(tiles: Tiles, mixture: FactorMixture, scales: Scales | None, out: RowOutputs) -> None:
    """out.filled has the cells, with their holes. With `scales`, those get their moments in the user's units."""
    factors, has_spread = mixture.factors, len(out.deviations) > 0 or (scales is not None and bool(scales.bent.any()))
    pairs = paired(factors.loadings) if has_spread else np.empty((0, 0))
    with one_blas_thread():
        for given, panel in _conditioned(tiles, mixture, out, has_spread):
            if not len(out.filled) or not (holes := np.isnan(cells := out.filled[given.rows])).any():
                continue
            means = factors.columns(given.mean.T)
            variances = given.variances(panel, mixture, pairs) if len(out.deviations) else np.zeros_like(means)
            if scales is not None:
                if (bent := holes & scales.bent).any():
                    means[bent], variances[bent] = _unscaled(given, factors, pairs, scales, bent)
                means, variances = scales.centres + scales.widths * means, scales.widths**2 * variances
            out.filled[given.rows] = np.where(holes, means, cells)
            if len(out.deviations):
                out.deviations[given.rows] = np.sqrt(variances.clip(0) * holes)


def _unscaled(given: _Given, factors: Factors, pairs: Floats, scales: Scales, wanted: Flags) -> Floats:
    """The mean and variance of (x - centre) / width in the `wanted` cells, by quadrature in each component."""
    (rows, columns), rule = np.nonzero(wanted), rule_for(1, FOR_MEANS)
    sums, shares = np.zeros((2, len(rows))), np.exp(rule.log_weights)
    for posteriors, means, covariances in zip(*given[1:4], strict=True):
        if len(own := np.flatnonzero(posteriors[rows] > NEGLIGIBLE)):
            cells, theirs = (rows[own], columns[own]), scales.only(columns[own])
            deviations = np.sqrt((covariances.T @ pairs.T + factors.residuals)[cells].clip(0))
            points = theirs.backward(factors.columns(means.T)[cells] + rule.nodes * deviations)
            units = (points - theirs.centres) / theirs.widths
            sums[:, own] += posteriors[rows[own]] * [shares @ units, shares @ units**2]
    return np.stack([sums[0], sums[1] - sums[0] ** 2])


def _conditioned(
    tiles: Tiles, mixture: FactorMixture, out: RowOutputs, has_spread: bool = False
) -> Iterator[tuple[_Given, Panel]]:
    """It writes the densities and the posteriors as it goes."""
    latent = mixture.latent.frozen()
    (size, q), work = latent.means.shape, Latent.of(latent)
    for panel in weighted_panels(tiles.view(), mixture):
        rows = tiles.offsets[panel.tiles.chosen].ravel().astype(np.int64)
        shapes = (size,), (size, q), (size * has_spread, q * (q + 1) // 2), (size, 2)
        given = _Given(rows, *(np.empty((*shape, len(rows))) for shape in shapes))
        _describe(panel.tiles, panel.evidence, latent, work, given, out)
        yield given, panel


@lane_kernel
def _describe(
    tiles: TileView, evidence: Floats, mixture: Mixture, work: Latent, given: _Given, out: RowOutputs
) -> None:
    size, q = mixture.means.shape
    for place in range(len(tiles.chosen)):
        tile, start = tiles.chosen[place], place * WIDTH
        log_density, _ = condition_tile(tiles, place, evidence, mixture, work)
        write_posteriors(tiles.offsets[tile], count_observed(tiles, tile), mixture, log_density, work.resp, out)
        for g in range(size):
            lanes(given.posteriors)[g, start] = lanes(work.resp)[g]
            for k in range(2):
                lanes(given.distances)[g, k, start] = lanes(work.distances)[g, k]
            for a in range(q):
                lanes(given.means)[g, a, start] = mixture.means[g, a] + lanes(work.deviations)[g, a]
        for g in range(len(given.covariances)):
            invert_from_factor(lanes(work.roots[g]), lanes(work.spread), q)
            for a in range(q):
                for c in range(a + 1):
                    lanes(given.covariances)[g, packed_index(a, c), start] = lanes(work.spread)[a, c]
