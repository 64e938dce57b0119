"""Filling from one mixture."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from distmmcem.common.arrays import Cells, Floats
from distmmcem.engine.rowwise import RowBlock
from distmmcem.imputation.levels import level_probabilities, likeliest_levels, with_drawn_levels
from distmmcem.imputation.truncation import draw_within, means_within
from distmmcem.kernels.factors.evidence import AnyMixture
from distmmcem.kernels.imputations import sample_missing
from distmmcem.kernels.outputs import describe_rows
from distmmcem.kernels.simd.streams import Purpose, stream_key
from distmmcem.model.domain import Domain
from distmmcem.model.encoding import Encoding
from distmmcem.model.marks import Marks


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

    def means(self, block: RowBlock, bounds: Floats | None) -> Floats:
        return self._moments(block, bounds, deviations=False)[0]

    def moments(self, block: RowBlock, bounds: Floats | None) -> tuple[Floats, Floats]:
        return self._moments(block, bounds, deviations=True)

    def draws(self, block: RowBlock, seed: int, indices: Sequence[int], limits: Floats | None) -> Floats:
        """The `indices` are consecutive."""
        (cells, marks), mixtures, encoding = self._encoded(block), self.replicates or [self.mixture], self.encoding
        keys = [stream_key(seed, Purpose.IMPUTATIONS, index) for index in indices]
        turns = [mixtures[(seed + index) % len(mixtures)] for index in indices]
        if limits is None and marks.codes is None and not (encoding.scales and encoding.scales.has_floor.any()):
            drawn = sample_missing(cells, block.first_row, turns[: len(mixtures)], keys, block.labels, marks=marks)
            return encoding.decode(drawn)
        limits = self._of_numbers(limits)
        limits = limits if encoding.scales is None else encoding.scales.of_limits(limits)
        rows, copies = block._replace(cells=cells), []
        for mixture, key in zip(turns, keys, strict=True):
            own = with_drawn_levels(rows, marks, mixture, key)
            copies.append(encoding.decode(draw_within(rows, own, mixture, key, limits), own.codes))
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
        if deviations:
            spreads[~block.unknown] = 0
        if marks.codes is not None:
            columns = list(encoding.levels)
            means[:, columns], sure = likeliest_levels(level_probabilities(found.posteriors, self.mixture), encoding)
            if deviations:
                spreads[:, columns] = np.isnan(block.cells[:, columns]) * np.sqrt((sure * (1 - sure)).clip(0))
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
