"""Filling from one mixture."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from distmmcem.common.arrays import Cells, Floats
from distmmcem.engine.rowwise import RowBlock
from distmmcem.imputation.levels import (
    bias_of_tables,
    level_probabilities,
    level_tables,
    with_drawn_levels,
    with_likeliest_levels,
)
from distmmcem.imputation.truncation import Drawn, draw_within, means_within
from distmmcem.kernels.factors.evidence import AnyMixture
from distmmcem.kernels.imputations import record_streams, sample_missing
from distmmcem.kernels.outputs import describe_rows
from distmmcem.kernels.simd.streams import Purpose, stream_key
from distmmcem.model.domain import Domain
from distmmcem.model.encoding import Encoding
from distmmcem.model.marks import NO_LEVEL, Marks


@dataclass(frozen=True, eq=False)
class SingleMixture:
    """In draws, any `replicates` take turns in place of the mixture. The seed says which is first."""

    mixture: AnyMixture
    encoding: Encoding
    domain: Domain
    replicates: Sequence[AnyMixture] = ()

    @property
    def n_bytes(self) -> int:
        return 2 * (1 + len(self.replicates)) * self.mixture.n_bytes

    @property
    def draws_bias(self) -> str | None:
        return bias_of_tables(
            self.encoding, "Draw from GaussianMixtureImputer('auto'), or use `impute` without a model."
        )

    def means(self, block: RowBlock, bounds: Floats | None) -> Floats:
        return self._moments(block, bounds, deviations=False)[0]

    def moments(self, block: RowBlock, bounds: Floats | None) -> tuple[Floats, Floats]:
        return self._moments(block, bounds, deviations=True)

    def draws(self, block: RowBlock, seed: int, indices: Sequence[int], limits: Floats | None) -> Floats:
        """The `indices` are consecutive."""
        (cells, marks), mixtures, encoding = self._encoded(block), self.replicates or [self.mixture], self.encoding
        keys = [stream_key(seed, Purpose.IMPUTATIONS, index) for index in indices]
        turns = [mixtures[(seed + index) % len(mixtures)] for index in indices]
        rows = Drawn(cells, marks, record_streams(cells, marks, block.first_row), block.labels)
        if limits is None and marks.codes is None and not (encoding.scales and encoding.scales.has_floor.any()):
            return encoding.decode(
                sample_missing(cells, rows.streams, turns[: len(mixtures)], keys, rows.labels, marks)
            )
        limits = self._of_numbers(limits)
        limits = limits if encoding.scales is None else encoding.scales.of_limits(limits)
        copies = []
        for mixture, key in zip(turns, keys, strict=True):
            own = with_drawn_levels(rows, mixture, key)
            copies.append(encoding.decode(draw_within(own, mixture, key, limits), own.marks.codes))
        return np.stack(copies, axis=1)

    def _moments(self, block: RowBlock, bounds: Floats | None, deviations: bool) -> tuple[Floats, Floats]:
        (cells, marks), encoding = self._encoded(block), self.encoding
        found = describe_rows(
            cells,
            self.mixture,
            posteriors=marks.codes is not None,
            fill=True,
            deviations=deviations,
            labels=block.labels,
            marks=marks,
            scales=encoding.scales,
        )
        ends = self._of_numbers(bounds)
        means = means_within(found, cells, marks, self.mixture, encoding.scales, ends, block.labels)
        means, spreads = encoding.widened(means), encoding.widened(found.deviations, is_spread=True)
        if marks.codes is not None:
            chances = level_probabilities(found.posteriors, marks.codes, level_tables(self.mixture))
            means[:, list(encoding.levels)] = with_likeliest_levels(marks.codes, chances)
            for j, own, codes in zip(encoding.levels if deviations else (), chances, marks.codes.T, strict=False):
                sure = own.max(axis=1)
                spreads[codes == NO_LEVEL, j] = np.sqrt((sure * (1 - sure)).clip(0))
        if deviations:
            spreads[~block.unknown] = 0
        return means, spreads

    def _of_numbers(self, bounds: Floats | None) -> Floats:
        numeric = self.encoding.numeric
        return Domain.unknown(len(numeric)).bounds if bounds is None else bounds[:, numeric]

    def _encoded(self, block: RowBlock) -> tuple[Cells, Marks]:
        if block.labels is not None and block.labels.max(initial=-1) >= (count := len(self.mixture.means)):
            raise ValueError(
                f"The label of row {block.first_row + block.labels.argmax():,} is {block.labels.max()}, and the model "
                f"has {count} components. Number them from 0, and use -1 where the component is not known."
            )
        return self.encoding.encode(block.cells, block.sides, block.first_row)
