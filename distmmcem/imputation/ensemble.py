"""What the automatic imputer knows: mixtures whose means it averages, and others from which it draws."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from distmmcem.common.arrays import Cells, Floats, Integers
from distmmcem.engine.rowwise import RowBlock
from distmmcem.imputation.bounds import Bounds, bounds_of
from distmmcem.imputation.calibration import Calibration
from distmmcem.imputation.filling import Imputation
from distmmcem.imputation.levels import level_probabilities, likeliest_levels, with_drawn_levels
from distmmcem.imputation.truncation import draw_within, means_within
from distmmcem.io.codes import Codes
from distmmcem.io.table import Table
from distmmcem.kernels.factors.evidence import AnyMixture, FactorMixture, mixture_of
from distmmcem.kernels.outputs import describe_rows
from distmmcem.kernels.packing import pack
from distmmcem.kernels.simd.streams import Purpose, stream_key
from distmmcem.kernels.tiles import Tiles
from distmmcem.kernels.unscaled import unscaled_means
from distmmcem.kernels.workspace import Mixture
from distmmcem.model.domain import Domain
from distmmcem.model.encoding import Encoding
from distmmcem.model.marks import Marks
from distmmcem.model.parameters import Parameters
from distmmcem.model.scales import Scales
from distmmcem.model.terms.categorical import Categorical


class ScaledMixture(NamedTuple):
    scales: int  # which of the ensemble's
    parameters: Parameters


@dataclass(frozen=True, eq=False)
class Ensemble:
    """Of the table's D columns, the mixtures have the d numeric ones that vary, and the c categorical ones.

    The holes of a constant column get its value.
    """

    columns: tuple[str, ...] | None
    missing_values: Codes
    names_used: dict[str, str]
    encoding: Encoding  # without scales
    seed: int
    n_passes: int
    domain: Domain  # of all D
    errors: Floats  # (D,): in hidden cells, in standard deviations
    scales: Sequence[Scales]
    members: Sequence[ScaledMixture]
    shares: Floats  # (members, d + c)
    replicates: Sequence[ScaledMixture]  # each fitted under the bootstrap's weights
    calibrations: Mapping[int, Calibration]  # by position among the d
    notes: tuple[str, ...] = ()

    @property
    def n_columns(self) -> int:
        return len(self.domain.steps)

    @cached_property
    def varying(self) -> Integers:
        return np.intersect1d(np.flatnonzero(self.domain.lowest < self.domain.highest), self.encoding.numeric)

    @property
    def n_bytes(self) -> int:
        return sum(each.parameters.n_bytes for each in [*self.members, *self.replicates])

    @property
    def n_factors(self) -> list[int]:
        """The numbers that its mixtures have, ascending."""
        factors = (each.parameters.factors for each in [*self.members, *self.replicates])
        return sorted({len(each.basis) for each in factors if each})

    def imputation(self, table: Table, bounds: Bounds) -> Imputation:
        bounds = "observed" if isinstance(bounds, str) and bounds == "auto" else bounds
        return Imputation(self, table, bounds_of(bounds, table.labels, self.domain, others_observed=True))

    def means(self, block: RowBlock, bounds: Floats | None) -> Floats:
        filled, levels = self._with_constants(block), list(self.encoding.levels)
        holed = np.flatnonzero(block.unknown[:, [*self.varying, *levels]].any(axis=1))
        if not (self.members and len(holed)):
            return filled
        (cells, marks), domain = self._seen(block), self.domain.only(self.varying)
        cells, marks, bounds = cells[holed], marks[holed], None if bounds is None else bounds[:, self.varying]
        sizes = [*[1] * len(self.varying), *map(len, self.encoding.levels.values())]
        total = np.zeros((len(cells), sum(sizes)))
        for index, scales in enumerate(self.scales):
            scaled = scales.forward(cells)
            tiles = None if self.n_factors else pack(scaled, marks=marks)
            for member, shares in zip(self.members, self.shares.repeat(sizes, axis=1), strict=True):
                if member.scales == index:
                    total += shares * member_means(scaled, marks, tiles, self._mixture(member), scales, domain, bounds)
        numbers, probabilities = np.hsplit(total, [len(self.varying)])
        filled[np.ix_(holed, self.varying)] = np.where(np.isnan(cells) | marks.censored, numbers, cells)
        if levels:
            filled[holed[:, None], levels] = likeliest_levels(probabilities, self.encoding)[0]
        return filled

    def moments(self, block: RowBlock, bounds: Floats | None) -> tuple[Floats, Floats]:
        raise ValueError("An average of mixtures has no return_std. See errors_, or the spread of sample_imputations.")

    def draws(self, block: RowBlock, seed: int, indices: Sequence[int], limits: Floats | None) -> Floats:
        limits = Domain.unknown(self.n_columns).bounds if limits is None else limits
        return np.stack([self._draw(block, seed, index, limits) for index in indices], axis=1)

    def _draw(self, block: RowBlock, seed: int, index: int, limits: Floats) -> Floats:
        """The replicates take turns, and the seed says which is first."""
        filled = self._with_constants(block)
        if not self.replicates:
            return filled
        replicate, limits = self.replicates[(seed + index) % len(self.replicates)], limits[:, self.varying]
        (cells, marks), scales, ends = self._seen(block), self.scales[replicate.scales], limits.copy()
        for j, calibration in self.calibrations.items():
            ends[:, j] = calibration.limits(limits[:, j])
        mixture, key = self._mixture(replicate), stream_key(seed, Purpose.IMPUTATIONS, index)
        marks = with_drawn_levels(scaled := block._replace(cells=scales.forward(cells)), marks, mixture, key)
        drawn = scales.backward(draw_within(scaled, marks, mixture, key, scales.of_limits(ends), reflect=True))
        for j, calibration in self.calibrations.items():
            drawn[:, j] = calibration(drawn[:, j])
        filled[:, self.varying] = np.where(np.isnan(cells) | marks.censored, drawn, cells)
        if marks.codes is not None:
            filled[:, list(self.encoding.levels)] = marks.codes
        return filled

    def _seen(self, block: RowBlock) -> tuple[Cells, Marks]:
        """What the mixtures see of the rows, before their scales."""
        cells, sides = block.cells[:, self.varying], None if block.sides is None else block.sides[:, self.varying]
        own = Encoding(tuple(self.encoding.labels[j] for j in self.varying))
        own.require_in_domain(cells, self.scales[0], block.first_row)
        return cells, Marks(self.encoding.codes(block.cells), sides)

    def _mixture(self, member: ScaledMixture) -> AnyMixture:
        added = Categorical(None, self.encoding.levels).log_density(member.parameters)
        return mixture_of(member.parameters, added, may_be_diagonal=False)

    def _with_constants(self, block: RowBlock) -> Floats:
        return np.where(np.isnan(block.cells), self.domain.lowest, block.cells)


def member_means(
    cells: Floats,
    marks: Marks,
    tiles: Tiles | None,
    mixture: AnyMixture,
    scales: Scales,
    domain: Domain,
    bounds: Floats | None = None,
) -> Floats:
    """(n, d + all levels): means in the user's units, and probabilities. Only the unknown cells mean anything.

    The `cells` are on their scales, and the `tiles` hold them for a mixture without factors. A hole's mean is cut to
    the wider of the `bounds` and the observed range, and on an asinh scale it always has some.
    """
    within, means = domain.bounds if bounds is None else bounds, np.zeros(cells.shape)
    bounds = np.stack([np.minimum(within[0], domain.bounds[0]), np.maximum(within[1], domain.bounds[1])])
    by_quadrature = np.full(len(cells), (scales.powers != 1).any() or isinstance(mixture, FactorMixture))
    if not by_quadrature.all():
        assert tiles is not None
        assert isinstance(mixture, Mixture)
        limits = (np.where(np.isinf(bounds), [domain.lowest, domain.highest], bounds) - scales.centres) / scales.widths
        means = scales.centres + scales.widths * unscaled_means(tiles, len(cells), mixture, scales.curved, limits)
    if marks.sides is not None:
        by_quadrature |= marks.sides.any(axis=1)
    if by_quadrature.any():
        some, theirs = cells[by_quadrature], marks[by_quadrature]
        found = describe_rows(some, mixture, fill=True, marks=theirs, scales=scales)
        means[by_quadrature] = means_within(found, some, theirs, mixture, scales, within)
    means = np.where(marks.censored, means, np.clip(means, *bounds))
    if marks.codes is None:
        return means
    posteriors = describe_rows(cells, mixture, posteriors=True, marks=marks).posteriors
    return np.hstack([means, level_probabilities(posteriors, mixture)])
