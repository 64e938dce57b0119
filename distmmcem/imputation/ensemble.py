"""What the automatic imputer knows: mixtures whose means it averages, and others from which it draws."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from distmmcem.common.arrays import Cells, Floats, Integers
from distmmcem.common.validation import is_auto
from distmmcem.engine.rowwise import RowBlock
from distmmcem.imputation.bounds import Bounds, bounds_of
from distmmcem.imputation.calibration import Calibration
from distmmcem.imputation.filling import Imputation
from distmmcem.imputation.levels import bias_of_tables, with_likeliest_levels
from distmmcem.imputation.predictors import Predictor
from distmmcem.imputation.relations import Relations
from distmmcem.imputation.truncation import Drawn
from distmmcem.imputation.views import View
from distmmcem.io.codes import Codes
from distmmcem.io.table.table import Table
from distmmcem.kernels.imputations import record_streams
from distmmcem.kernels.simd.streams import Purpose, stream_key
from distmmcem.model.domain import Domain
from distmmcem.model.encoding import Encoding
from distmmcem.model.marks import Marks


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
    views: Sequence[View]
    members: Sequence[Predictor]
    shares: Floats  # (members, d + c)
    replicates: Sequence[Predictor]  # each fitted under the bootstrap's weights
    calibrations: Mapping[int, Calibration]  # by position among the d
    relations: Relations | None = None
    notes: tuple[str, ...] = ()

    @property
    def n_columns(self) -> int:
        return len(self.domain.steps)

    @cached_property
    def varying(self) -> Integers:
        return np.intersect1d(np.flatnonzero(self.domain.lowest < self.domain.highest), self.encoding.numeric)

    @property
    def n_bytes(self) -> int:
        return sum(each.n_bytes for each in [*self.members, *self.replicates])

    @property
    def n_factors(self) -> list[int]:
        """The numbers that its mixtures have, ascending."""
        factors = (each.parameters.factors for each in [*self.members, *self.replicates])
        return sorted({len(each.basis) for each in factors if each})

    @property
    def draws_bias(self) -> str | None:
        """An older file's replicates have no logits."""
        return (
            None
            if all(each.logits for each in self.replicates)
            else bias_of_tables(self.encoding, "Fit the imputer again.")
        )

    def imputation(self, table: Table, bounds: Bounds) -> Imputation:
        bounds = "observed" if is_auto(bounds) else bounds
        return Imputation(
            self, table, bounds_of(bounds, table.labels, self.domain, others_observed=True), relations=self.relations
        )

    def means(self, block: RowBlock, bounds: Floats | None) -> Floats:
        filled, levels = self._with_constants(block), list(self.encoding.levels)
        holed = np.flatnonzero(block.unknown[:, [*self.varying, *levels]].any(axis=1))
        if not (self.members and len(holed)):
            return filled
        (cells, marks), domain = self._seen(block), self.domain.only(self.varying)
        cells, marks, bounds = cells[holed], marks[holed], None if bounds is None else bounds[:, self.varying]
        d, numbers, chances = len(self.varying), np.zeros(cells.shape), [np.zeros(())] * len(levels)
        for view in self.views:
            seen = view.of(cells, marks)
            for member, shares in zip(self.members, self.shares, strict=True):
                if member.view is view:
                    guess = member.guess(seen, domain, bounds)
                    numbers += shares[:d] * guess.numbers
                    chances = [
                        own + each * more for own, each, more in zip(chances, shares[d:], guess.levels, strict=True)
                    ]
        filled[np.ix_(holed, self.varying)] = np.where(np.isnan(cells) | marks.censored, numbers, cells)
        if marks.codes is not None:
            filled[holed[:, None], levels] = with_likeliest_levels(marks.codes, chances)
        return filled

    def moments(self, block: RowBlock, bounds: Floats | None) -> tuple[Floats, Floats]:
        raise ValueError("An average of mixtures has no return_std. See errors_, or the spread of sample_imputations.")

    def draws(self, block: RowBlock, seed: int, indices: Sequence[int], limits: Floats | None) -> Floats:
        limits = Domain.unknown(self.n_columns).bounds if limits is None else limits
        copies, (cells, marks) = np.stack([self._with_constants(block)] * len(indices), axis=1), self._seen(block)
        streams, unknown = record_streams(cells, marks, block.first_row), np.isnan(cells) | marks.censored
        ends = limits[:, self.varying]
        for j, calibration in self.calibrations.items():
            ends[:, j] = calibration.limits(ends[:, j])
        for copy, index in zip(copies.swapaxes(0, 1), indices if self.replicates else (), strict=False):
            replicate = self.replicates[(seed + index) % len(self.replicates)]  # the seed says which is first
            view, key = replicate.view, stream_key(seed, Purpose.IMPUTATIONS, index)
            seen = view.of(cells, marks)
            drawn, codes = replicate.draw(Drawn(seen.cells, seen.marks, streams), key, view.scales.of_limits(ends))
            drawn = view.scales.backward(drawn)
            for j, calibration in self.calibrations.items():
                drawn[:, j] = calibration(drawn[:, j])
            copy[:, self.varying] = np.where(unknown, drawn, cells)
            if codes is not None:
                copy[:, list(self.encoding.levels)] = codes
        return copies

    def _seen(self, block: RowBlock) -> tuple[Cells, Marks]:
        """What the mixtures see of the rows, before their scales."""
        cells, sides = block.cells[:, self.varying], None if block.sides is None else block.sides[:, self.varying]
        own = Encoding(tuple(self.encoding.labels[j] for j in self.varying))
        if self.views:
            own.require_in_domain(cells, self.views[0].scales, block.first_row)
        return cells, Marks(self.encoding.codes(block.cells), sides)

    def _with_constants(self, block: RowBlock) -> Floats:
        return np.where(np.isnan(block.cells), self.domain.lowest, block.cells)
