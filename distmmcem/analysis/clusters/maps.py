"""Results on the grid that the rows lie on, for every so many of its cells."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from distmmcem.analysis.clusters.grouping import Clusters
from distmmcem.analysis.outliers import outlier_pvalues
from distmmcem.analysis.prediction import finite_block
from distmmcem.common.arrays import Floats
from distmmcem.common.progress import current_progress
from distmmcem.engine.batches import Block
from distmmcem.engine.rows import Rows
from distmmcem.io.table.table import Coordinate, Table

KINDS = ("label", "certainty", "outlier_pvalue")
_MOST_PLACES, _MOST_CELLS = 250_000, 25_000_000  # of the map, and of the table's rows at those places


class Map(NamedTuple):
    what: str
    values: Floats  # (down, across), with NaN where nothing is observed
    down: Coordinate
    across: Coordinate
    others: list[Coordinate]  # any dimensions before those two, of which it shows the first step


def map_of(clusters: Clusters, table: Table, what: str) -> Map:
    """It reads the rows of one plane of the grid."""
    if len(axes := table.layout.row_axes()) < 2:
        raise ValueError(
            "These rows lie on no grid, so there is no map to draw. Pass a store or an xarray object with two "
            "dimensions beside that of the columns, or use plot_pairs."
        )
    *others, down, across = axes
    shape, most = (len(down.values), len(across.values)), min(_MOST_PLACES, _MOST_CELLS // table.shape[1])
    step = math.ceil(math.sqrt(math.prod(shape) / most))
    current_progress().stage("Mapping")
    rows = Rows(table.only_rows(range(math.prod(shape))), model_encoding=clusters.fit.encoding)
    with rows.blocks(models_holes=False) as blocks:
        job = partial(_of_block, clusters, what, shape[1], step)
        values = np.concatenate(blocks.map(job, 4 * clusters.mixture.n_bytes).merge())
    down, across = (each._replace(values=each.values[::step]) for each in (down, across))
    return Map(what, values.reshape(len(down.values), len(across.values)), down, across, others)


def _of_block(clusters: Clusters, what: str, width: int, step: int, block: Block) -> list[Floats]:
    down, across = np.divmod(block.first_row + np.arange(len(block.cells)), width)
    chosen = (down % step == 0) & (across % step == 0)
    own = Block(block.cells[chosen], block.weights[chosen], 0, marks=block.marks[chosen])
    cells, *_, marks = finite_block(tuple(clusters.fit.encoding.numeric_labels), own)
    if what == "outlier_pvalue":
        values = outlier_pvalues(clusters.mixture, cells, marks)
    else:
        posteriors = clusters.posteriors(cells, marks)
        values = posteriors.max(axis=1) if what == "certainty" else clusters.labels[posteriors.argmax(axis=1)]
    return [np.where(np.isnan(cells).all(axis=1) & ~np.asarray(marks.has_level), np.nan, values)]
