"""The methods that read clusters, which a mixture and a merged mixture share."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd

from distmmcem.analysis.clusters.grouping import Clusters
from distmmcem.analysis.clusters.outcomes import outcomes, reading_outcomes
from distmmcem.analysis.clusters.profile import profile
from distmmcem.analysis.clusters.stability import stability
from distmmcem.common.arrays import Source
from distmmcem.common.seeds import RandomState, resolve_seed
from distmmcem.common.validation import whole_number
from distmmcem.engine.rows import Rows
from distmmcem.interface.arguments import rows_of, table_for, table_to_fit
from distmmcem.io.table.table import Table
from distmmcem.report.progress import showing_progress


class ClusterMethods(ABC):
    progress: bool | str

    @abstractmethod
    def _clusters(self) -> Clusters: ...

    def profile(self, X: Source, *, sample_weight: Source = None) -> pd.DataFrame:
        """A row for each `column` and `cluster`. The columns that tell the clusters apart best come first.

        A cluster has its `size` in rows, its `share`, and its `certainty`: the mean posterior of the rows assigned to
        it. A column has its `mean`, its `spread` (standard deviation) and its `observed` share there, and the first
        two again in standard deviations of the whole column, as `scaled_mean` and `scaled_spread`. `separation` is the
        share of its variance that lies between the clusters. A level counts as a column of 0 and 1, and a censored cell
        as not observed.

        >>> import distmmcem as dm
        >>> X = np.random.default_rng(0).normal([[0, 0], [0, 8]] * 200)
        >>> dm.GaussianMixture(2, random_state=0).fit(X).profile(X)[["column", "share", "separation"]].round(1)
          column  share  separation
        0      1    0.5         0.9
        1      1    0.5         0.9
        2      0    0.5         0.0
        3      0    0.5         0.0
        """
        with self._reading(X, sample_weight) as (clusters, rows):
            return profile(clusters, rows)

    def outcomes(self, X: Source, Y: Source, *, sample_weight: Source = None) -> pd.DataFrame:
        """The `mean` of each `outcome` in each `cluster`, corrected for misclassification by the BCH method.

        `Y` has one or more columns that were not fitted, with a row for each of `X`, and may have holes. A 0/1 column
        gives proportions. The `standard_error` includes that of the fit, and the `p_value` is that of the Wald test
        that an outcome has one mean in all clusters.

        >>> import distmmcem as dm
        >>> X, y = np.random.default_rng(0).normal([[0], [8]] * 200), [10, 20] * 200
        >>> dm.GaussianMixture(2, random_state=0).fit(X).outcomes(X, y)["mean"].round(1).tolist()
        [10.0, 20.0]
        """
        with self._reading(X, sample_weight) as (clusters, rows):
            return outcomes(clusters, rows, _outcomes_table(X, Y, rows.table.shape[0]))

    def stability(
        self,
        X: Source,
        n_replicates: int = 20,
        *,
        sample_weight: Source = None,
        labels: Source = None,
        random_state: RandomState = None,
    ) -> "pd.Series[float]":
        """Each cluster's mean Jaccard index with the most similar one in new searches on halves of the rows.

        Above 0.85 a cluster is firm, and below 0.6 it is not to be trusted. The rows are drawn from at most 20,000, so
        on a longer table the figures are on the low side. The default seed is the fit's.

        >>> import distmmcem as dm
        >>> X = np.random.default_rng(0).normal([[0], [12]] * 100)
        >>> dm.GaussianMixture(2, random_state=0).fit(X).stability(X, 3).tolist()
        [1.0, 1.0]
        """
        count, seed = whole_number("n_replicates", n_replicates, 1), resolve_seed(random_state)
        with self._reading(X, sample_weight, labels) as (clusters, rows):
            return stability(clusters, rows, count, clusters.fit.seed if seed is None else seed)

    @contextmanager
    def _reading(self, X: Source, sample_weight: Source, labels: Source = None) -> Iterator[tuple[Clusters, Rows]]:
        clusters = self._clusters()
        with showing_progress(self.progress):
            yield clusters, rows_of(table_for(clusters.fit, X, type(self).__name__), sample_weight, labels)


def clusters_of(model: ClusterMethods) -> Clusters:
    return model._clusters()  # noqa: SLF001


def _outcomes_table(X: Source, Y: Source, n_rows: int) -> Table:
    labelled = isinstance(X, pd.DataFrame) and isinstance(Y, pd.DataFrame | pd.Series)
    if labelled and len(X) == len(Y) and not X.index.equals(Y.index) and X.index.isin(Y.index).all():
        raise ValueError("Y has the rows of X in another order, and rows are matched by position. Pass Y.loc[X.index].")
    if hasattr(Y, "to_frame") and getattr(Y, "ndim", 1) == 1:
        Y = Y.to_frame()
    elif getattr(Y, "ndim", None) == 1 or (isinstance(Y, list | tuple) and np.ndim(Y) == 1):
        Y = (Y.data if hasattr(Y, "coords") else np.asarray(Y) if isinstance(Y, list | tuple) else Y)[:, None]
    with reading_outcomes():
        table = table_to_fit(Y)
    if table.shape[0] != n_rows:
        raise ValueError(f"Y has {table.shape[0]:,} rows and X has {n_rows:,}. Give a row of outcomes for each row.")
    return table
