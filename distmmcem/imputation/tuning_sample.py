"""The rows on the driver, from which the automatic imputer's mixtures are chosen and started."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distmmcem.common.arrays import Flags, Floats, Integers
from distmmcem.engine.first_pass import FirstPass
from distmmcem.engine.sample import Sample
from distmmcem.model.domain import Domain
from distmmcem.model.encoding import Encoding
from distmmcem.model.marks import NO_LEVEL, Marks

Ranks = Mapping[int, Integers]
"""Of the levels of each ordered column, by its position in the table."""

_SAMPLE_CELLS, _SAMPLE_ROWS = 120_000, (2_000, 20_000)


class TuningSample(NamedTuple):
    """With the d numeric columns that vary, in the user's units, and the c categorical ones."""

    cells: Floats
    marks: Marks
    weights: Floats
    domain: Domain
    encoding: Encoding  # for its levels
    ranks: Ranks

    def only(self, rows: Integers) -> "TuningSample":
        return self._replace(cells=self.cells[rows], marks=self.marks[rows], weights=self.weights[rows])

    def without(self, hidden: Flags) -> "TuningSample":
        """With holes in these (n, d + c) cells."""
        (numbers, levels), marks = np.hsplit(hidden, [self.cells.shape[1]]), self.marks
        codes = None if marks.codes is None else np.where(levels, NO_LEVEL, marks.codes)
        sides = None if marks.sides is None else marks.sides * ~numbers
        return self._replace(
            cells=np.where(numbers, np.nan, self.cells), marks=replace(marks, codes=codes, sides=sides)
        )

    @property
    def observed(self) -> Flags:
        """(n, d + c)"""
        numbers: Flags = ~np.isnan(self.cells)
        return numbers if self.marks.codes is None else np.hstack([numbers, self.marks.codes != NO_LEVEL])

    @property
    def level_counts(self) -> list[Floats]:
        """For each categorical column. None is 0."""
        pairs = zip(() if self.marks.codes is None else self.marks.codes.T, self.encoding.levels.values(), strict=True)
        return [np.add(np.bincount(codes, self.weights, NO_LEVEL)[: len(own)], 0.01) for codes, own in pairs]

    @property
    def level_shares(self) -> Floats:
        """(all levels,)"""
        return np.concatenate([np.empty(0), *(counts / counts.sum() for counts in self.level_counts)])


class Samples(NamedTuple):
    large: TuningSample  # all that the first pass drew
    small: TuningSample  # those of its rows on which many recipes can be tried
    places: Integers  # of the small one's rows in the large one
    n_rows: int  # of the table

    @classmethod
    def of(
        cls, found: FirstPass, kept: Integers, factor: float, domain: Domain, encoding: Encoding, ranks: Ranks
    ) -> "Samples":
        """Of the numeric columns that are `kept`. The weights of the whole table are multiplied by the `factor`."""

        def tuning_sample(sample: Sample) -> TuningSample:
            weights = sample.weigh(sample)
            weights = weights * (factor if len(weights) == found.n_rows else weights.sum() / (weights @ weights))
            return TuningSample(
                sample.cells[:, kept], sample.marks.only_columns(kept), weights, domain, encoding, ranks
            )

        width = len(kept) + len(encoding.levels)
        large, small = found.sample, found.sample.trimmed(int(np.clip(_SAMPLE_CELLS // width, *_SAMPLE_ROWS)))
        return cls(
            tuning_sample(large), tuning_sample(small), np.searchsorted(large.positions, small.positions), found.n_rows
        )

    def is_whole(self, sample: TuningSample) -> bool:
        return len(sample.cells) == self.n_rows
