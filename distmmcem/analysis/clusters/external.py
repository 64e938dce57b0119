"""Columns that were not fitted, as outcomes or as covariates. A category becomes a column of 0 and 1 for each level."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from distmmcem.common.arrays import Floats, Levels
from distmmcem.engine.rowwise import require_finite
from distmmcem.errors import DataWarning, listed, warn
from distmmcem.fitting.fit import Fit
from distmmcem.io.columns.kinds import describe_kinds
from distmmcem.io.table.table import Table


@dataclass(frozen=True, eq=False)
class External:
    labels: tuple[str | int, ...]
    levels: Mapping[int, Levels]

    @classmethod
    def of(cls, table: Table, fit: Fit, noun: str) -> "External":
        if table.sides or table.left_out:
            cause = describe_kinds(table.left_out) or "cells such as <0.5"
            raise ValueError(
                f"{noun}s must be numbers or categories, and not {cause}. Recode those, or leave them out."
            )
        if fitted := [name for name in table.columns or () if name in (fit.columns or ())]:
            warn(
                f"{noun} {listed(fitted)} is one of the fitted columns, so the clusters differ in it by construction "
                "and its test means nothing. Use profile for those.",
                DataWarning,
            )
        return cls(tuple(table.labels), table.levels)

    def names(self, j: int) -> list[str | int]:
        """Of column j's `features`."""
        return [f"{self.labels[j]} = {level}" for level in self.levels[j]] if j in self.levels else [self.labels[j]]

    def features(self, cells: Floats) -> list[Floats]:
        """For each column, (n, 1) or (n, its levels), with NaN in the holes."""
        require_finite(self.labels, cells)
        columns = np.hsplit(cells, cells.shape[1])
        return [
            np.where(column >= 0, column == np.arange(len(self.levels[j])), np.nan) if j in self.levels else column
            for j, column in enumerate(columns)
        ]
