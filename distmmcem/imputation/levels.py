"""Filling categorical cells from a mixture's tables of probabilities."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from distmmcem.common.arrays import Floats, Integers
from distmmcem.errors import listed
from distmmcem.imputation.truncation import Drawn
from distmmcem.kernels.factors.evidence import AnyMixture
from distmmcem.kernels.outputs import describe_rows
from distmmcem.kernels.simd.streams import row_uniforms
from distmmcem.model.encoding import Encoding
from distmmcem.model.marks import NO_LEVEL, Codes


def level_tables(mixture: AnyMixture) -> list[Floats]:
    """(K, levels) for each column. A level that was never seen has been given a little, so they are scaled to 1."""
    tables = (np.exp(mixture.level_terms[:, first:stop]) for first, stop in pairwise(mixture.level_starts))
    return [table / table.sum(axis=1, keepdims=True) for table in tables]


def level_probabilities(posteriors: Floats, codes: Codes, tables: list[Floats]) -> list[Floats]:
    """For each column, (the rows that lack it, levels)."""
    return [posteriors[own == NO_LEVEL] @ table for own, table in zip(codes.T, tables, strict=True)]


def with_likeliest_levels(codes: Codes, probabilities: list[Floats]) -> Codes:
    """Round-off decides no tie."""
    filled = codes.copy()
    for own, chances in zip(filled.T, probabilities, strict=True):
        own[own == NO_LEVEL] = chances.round(10).argmax(axis=1)
    return filled


def with_drawn_levels(rows: Drawn, mixture: AnyMixture, key: np.uint64) -> Drawn:
    """A component by its posterior, and each missing level by its probability there. The numbers can then follow."""
    if (marks := rows.marks).codes is None:
        return rows
    posteriors = describe_rows(rows.cells, mixture, posteriors=True, labels=rows.labels, marks=marks).posteriors
    first, *uniforms = row_uniforms(key, rows.streams, 1 + marks.codes.shape[1])
    components, drawn = picked(posteriors, first), marks.codes.copy()
    for own, table, chances in zip(drawn.T, level_tables(mixture), uniforms, strict=True):
        lacking = own == NO_LEVEL
        own[lacking] = picked(table[components[lacking]], chances[lacking])
    return rows._replace(marks=replace(marks, codes=drawn))


def picked(odds: Floats, uniforms: Floats) -> Integers:
    """One of each row's `odds`."""
    cumulative = odds.cumsum(axis=1)
    return np.asarray((cumulative[:, :-1] < (uniforms * cumulative[:, -1])[:, None]).sum(axis=1))


def bias_of_tables(encoding: Encoding, remedy: str) -> str | None:
    if not encoding.levels or len(encoding.levels) + len(encoding.numeric) < 2:
        return None
    return (
        f"This model takes column {listed(encoding.labels[j] for j in encoding.levels)} to be independent of the "
        "others within a component. So its draws weaken their associations, and pooled estimates of those are biased. "
        f"{remedy}"
    )
