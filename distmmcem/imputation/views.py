"""How some of an ensemble's mixtures see the table: its numbers on their scales, and after them any levels' scores."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from distmmcem.common.arrays import Cells, Floats, Json, Levels
from distmmcem.imputation.scores import ClusterWeighted, Scores, scores_of
from distmmcem.kernels.packing import pack
from distmmcem.kernels.tiles import Tiles
from distmmcem.model.domain import Domain
from distmmcem.model.marks import Marks
from distmmcem.model.parameters import Parameters
from distmmcem.model.scales import Scale, Scales
from distmmcem.model.terms.categorical import Categorical
from distmmcem.model.validation import checked_array


@dataclass(frozen=True, eq=False)
class Seen:
    """Rows in a view."""

    cells: Floats
    marks: Marks

    @cached_property
    def tiles(self) -> Tiles:
        return pack(self.cells, marks=self.marks)


@dataclass(frozen=True, eq=False)
class View:
    """Without scores, a categorical column is independent of all others within a component."""

    scales: Scales  # of the d numeric columns
    levels: Mapping[int, Levels]
    scores: Scores = ()

    @property
    def n_numeric(self) -> int:
        return len(self.scales.widths)

    @property
    def n_scores(self) -> int:
        return sum(each.shape[1] for each in self.scores)

    @cached_property
    def all_scales(self) -> Scales:
        return Scales.of([*self.scales, *[Scale()] * self.n_scores])

    def of(self, cells: Cells, marks: Marks) -> Seen:
        """From the user's units."""
        scaled = self.scales.forward(cells)
        if not self.scores:
            return Seen(scaled, marks)
        assert marks.codes is not None
        sides = None if marks.sides is None else self.padded(marks.sides, 0)
        return Seen(np.hstack([scaled, scores_of(marks.codes, self.scores)]), replace(marks, sides=sides))

    def padded(self, values: np.ndarray, fill: float) -> np.ndarray:
        """With this after the numbers, for each score."""
        return np.concatenate([values, np.full((*values.shape[:-1], self.n_scores), fill, values.dtype)], axis=-1)

    def unbounded(self, bounds: Floats) -> Floats:
        """The numbers' (2, d), and none for the scores."""
        return np.hstack([bounds, Domain.unknown(self.n_scores).bounds])

    def categorical(self, parameters: Parameters) -> Categorical:
        """The term of such a mixture. One Gaussian needs no care, nor do factors, whose noise all components share."""
        if self.scores and len(parameters.means) > 1 and parameters.factors is None:
            return ClusterWeighted(None, self.levels, scores=self.scores)
        return Categorical(None, self.levels)

    def as_json(self) -> Json:
        return self.scales.as_json() | ({"scores": [each.tolist() for each in self.scores]} if self.scores else {})

    @classmethod
    def from_json(cls, document: Json, n_numeric: int, levels: Mapping[int, Levels]) -> "View":
        pairs = zip(document["scores"], levels.values(), strict=True) if "scores" in document else ()
        scores = tuple(checked_array("scores", each, (len(own), len(each[0]))) for each, own in pairs)
        return cls(Scales.from_json(document, n_numeric), levels, scores)
