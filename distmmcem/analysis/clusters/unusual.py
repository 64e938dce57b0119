"""The rows that the model explains worst, and the cell of each that is furthest from the rest of it, in one pass."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from distmmcem.analysis.clusters.grouping import Clusters
from distmmcem.analysis.outliers import outlier_pvalues, residuals
from distmmcem.common.progress import current_progress
from distmmcem.engine.batches import Block
from distmmcem.engine.rows import Rows
from distmmcem.kernels.factors.evidence import AnyMixture
from distmmcem.model.encoding import Encoding

LEVEL = 0.001
_MOST, _CANDIDATES = 10, 50


class UnusualRow(NamedTuple):
    pvalue: float
    position: int
    column: str | int
    value: float  # as it was recorded
    residual: float


@dataclass(frozen=True)
class Unusual:
    rows: list[UnusualRow]  # the worst of those below the `LEVEL`
    n_below: int
    n_tested: int

    def __add__(self, other: "Unusual") -> "Unusual":
        return Unusual(_worst(self.rows + other.rows), self.n_below + other.n_below, self.n_tested + other.n_tested)


def unusual_rows(clusters: Clusters, rows: Rows) -> Unusual:
    current_progress().stage("Testing the rows")
    rows = rows._replace(model_encoding=clusters.fit.encoding)
    with rows.blocks(models_holes=False) as blocks:
        return blocks.map(partial(_of_block, clusters.mixture, rows.encoding), clusters.mixture.n_bytes).merge()


def _of_block(mixture: AnyMixture, encoding: Encoding, block: Block) -> Unusual:
    exact = ~(np.isnan(block.cells) | block.marks.censored)
    tested = np.flatnonzero((block.weights > 0) & exact.any(axis=1))
    pvalues = outlier_pvalues(mixture, block.cells[tested], block.marks[tested])
    below = np.count_nonzero(pvalues < LEVEL)
    order = np.argsort(pvalues, kind="stable")[: min(below, max(_CANDIDATES, np.count_nonzero(pvalues == 0)))]
    cells = block.cells[tested[order]]
    apart, values = residuals(mixture, cells, block.marks[tested[order]]), encoding.decode(cells)[:, encoding.numeric]
    found = [
        UnusualRow(pvalues[k], block.first_row + tested[k], encoding.numeric_labels[j], values[i, j], apart[i, j])
        for i, (k, j) in enumerate(zip(order, np.nanargmax(np.abs(apart), axis=1) if len(order) else (), strict=True))
    ]
    return Unusual(_worst(found), int(below), len(tested))


def _worst(rows: list[UnusualRow]) -> list[UnusualRow]:
    return sorted(rows, key=lambda row: (row.pvalue, -abs(row.residual), row.position))[:_MOST]
