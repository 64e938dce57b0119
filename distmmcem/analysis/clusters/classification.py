"""The rows by their most probable cluster: how sure that is, and how it goes with other columns' levels."""

from functools import partial

import numpy as np
import pandas as pd

from distmmcem.analysis.clusters.external import External
from distmmcem.analysis.clusters.grouping import Clusters, Piece, require_rows
from distmmcem.common.arrays import Floats
from distmmcem.common.progress import current_progress
from distmmcem.engine.rows import Rows
from distmmcem.io.table.table import Table


def classification_table(clusters: Clusters, rows: Rows) -> pd.DataFrame:
    current_progress().stage("Classifying the rows")
    crossed, counts = clusters.total(rows, partial(_crossed, clusters.fit.settings.weight_kind == "survey"))
    require_rows(crossed.sum())
    sizes = crossed.sum(axis=1, keepdims=True)
    table = pd.DataFrame(crossed / np.where(sizes > 0, sizes, np.nan), pd.Index(clusters.labels, name="assigned"))
    table.columns = pd.Index(clusters.labels, name="cluster")
    return table.assign(n_rows=np.rint(counts).astype(np.int64), share=sizes[:, 0] / sizes.sum())


def cross_tables(clusters: Clusters, rows: Rows, others: Table) -> dict[str, pd.DataFrame]:
    """For each of the `others`, which are categorical: the rows at each level and cluster."""
    external, survey = External(tuple(others.labels), others.levels), clusters.fit.settings.weight_kind == "survey"
    counts = clusters.total(rows, partial(_by_level, external, survey), others.cells)
    return {
        str(label): pd.DataFrame(own, list(map(str, others.levels[j])), clusters.labels)
        for j, (label, own) in enumerate(zip(others.labels, counts, strict=True))
    }


def _crossed(survey: bool, piece: Piece) -> tuple[Floats, Floats]:
    return piece.assigned.T @ piece.posteriors, piece.counts(survey) @ (piece.assigned > 0)


def _by_level(external: External, survey: bool, piece: Piece) -> tuple[Floats, ...]:
    assigned = (piece.assigned > 0) * piece.counts(survey)[:, None]
    return tuple(np.nan_to_num(each).T @ assigned for each in external.features(piece.beside))
