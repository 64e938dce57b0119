"""Filling categorical cells."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from distmmcem.common.arrays import Floats
from distmmcem.engine.rowwise import RowBlock
from distmmcem.kernels.factors.evidence import AnyMixture
from distmmcem.kernels.levels import draw_levels
from distmmcem.kernels.outputs import describe_rows
from distmmcem.model.encoding import Encoding
from distmmcem.model.marks import Marks


def level_probabilities(posteriors: Floats, mixture: AnyMixture) -> Floats:
    """(n, all levels), for the cells that are missing."""
    table = np.exp(mixture.level_terms)
    for first, stop in pairwise(mixture.level_starts):  # a level that was never seen has been given a little
        table[:, first:stop] /= table[:, first:stop].sum(axis=1, keepdims=True)
    return posteriors @ table


def likeliest_levels(probabilities: Floats, encoding: Encoding) -> tuple[Floats, Floats]:
    """(n, c) each: their places, and their probabilities. Round-off decides no tie."""
    parts = [probabilities[:, own] for own in encoding.level_slices.values()]
    places = np.column_stack([part.round(10).argmax(axis=1) for part in parts])
    return places.astype(np.float64), np.column_stack([part.max(axis=1) for part in parts])


def with_drawn_levels(block: RowBlock, marks: Marks, mixture: AnyMixture, key: np.uint64) -> Marks:
    """The numeric cells can then be drawn given these."""
    if marks.codes is None:
        return marks
    posteriors = describe_rows(block.cells, mixture, posteriors=True, labels=block.labels, marks=marks).posteriors
    return replace(marks, codes=draw_levels(marks.codes, block.first_row, posteriors, mixture, key))
