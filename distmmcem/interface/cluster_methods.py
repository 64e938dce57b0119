"""The methods that read clusters, which a mixture and a merged mixture share."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np  # noqa: F401 (for the examples)
import pandas as pd

from distmmcem.analysis.clusters.classification import classification_table
from distmmcem.analysis.clusters.grouping import Clusters
from distmmcem.analysis.clusters.membership import membership
from distmmcem.analysis.clusters.outcomes import outcomes
from distmmcem.analysis.clusters.profile import profile, with_standard_errors
from distmmcem.analysis.clusters.stability import stability
from distmmcem.common.arrays import Source
from distmmcem.common.seeds import RandomState, resolve_seed
from distmmcem.common.validation import flag, whole_number
from distmmcem.engine.rows import Rows
from distmmcem.interface.arguments import Columns, rows_of, table_for
from distmmcem.interface.external import external_table
from distmmcem.report.progress import showing_progress


class ClusterMethods(ABC):
    progress: bool | str

    @abstractmethod
    def _clusters(self) -> Clusters: ...

    def profile(self, X: Source, *, sample_weight: Source = None, standard_errors: bool = False) -> pd.DataFrame:
        """A row for each `column` and `cluster`. The columns that tell the clusters apart best come first.

        A cluster has its `size` in rows, its `share`, and its `certainty`: the mean posterior of the rows assigned to
        it. A column has its `mean`, its `spread` (standard deviation) and its `observed` share there, and the first
        two again in standard deviations of the whole column, as `scaled_mean` and `scaled_spread`. `separation` is the
        share of its variance that lies between the clusters. A level counts as a column of 0 and 1, and a censored cell
        as not observed.

        With `standard_errors`, the share, the mean and the spread get theirs, as `mean_standard_error` and so on. They
        come from 100 refits to resampled rows, so `X` should be the table that was fitted.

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
            found = profile(clusters, rows)
            return with_standard_errors(found, clusters, rows) if flag("standard_errors", standard_errors) else found

    def classification_table(self, X: Source, *, sample_weight: Source = None) -> pd.DataFrame:
        """For the rows that are assigned to each cluster: their mean posterior of each, their `n_rows` and `share`.

        The diagonal says how sure the labels are. Rows with nothing observed are left out.

        >>> import distmmcem as dm
        >>> X = np.random.default_rng(0).normal([[0], [4]] * 200)
        >>> dm.GaussianMixture(2, random_state=0).fit(X).classification_table(X)[[0, 1]].round(1).values
        array([[1., 0.],
               [0., 1.]])
        """
        with self._reading(X, sample_weight) as (clusters, rows):
            return classification_table(clusters, rows)

    def outcomes(
        self,
        X: Source,
        Y: Source,
        *,
        sample_weight: Source = None,
        categorical: Columns = None,
        contrasts: bool = False,
    ) -> pd.DataFrame:
        """The `mean` of each `outcome` in each `cluster`, corrected for misclassification by the BCH method.

        `Y` has columns that were not fitted, with a row for each of `X`, or is a list of their names in `X`. It may
        have holes, and each outcome rests on the `n_rows` that have it. Text, and the columns named in `categorical`,
        give the share of each level. The `standard_error` includes that of the fit. The `statistic`, `df` and `p_value`
        are of the Wald test that all clusters are alike in an outcome. `differs_from` lists the clusters from which one
        differs at 5%, by Holm's adjustment for the number of pairs.

        With `contrasts`, the result has those pairs instead: the `difference` of each `cluster` from an `other`, its
        `standard_error`, and the adjusted `p_value`.

        >>> import distmmcem as dm
        >>> X, y = np.random.default_rng(0).normal([[0], [8]] * 200), [10, 20] * 200
        >>> dm.GaussianMixture(2, random_state=0).fit(X).outcomes(X, y)["mean"].round(1).tolist()
        [10.0, 20.0]
        """
        with self._reading(X, sample_weight) as (clusters, rows):
            found = outcomes(clusters, rows, external_table("Y", X, rows.table, Y, categorical))
        return found.contrasts if flag("contrasts", contrasts) else found.means

    def membership(
        self, X: Source, Z: Source, *, sample_weight: Source = None, categorical: Columns = None, reference: int = 0
    ) -> pd.DataFrame:
        """How covariates go with the cluster: a multinomial logistic regression, corrected for misclassification.

        This is the three-step method of Vermunt (2010). `Z` is given as `Y` is to `outcomes`. A category's first level
        is its baseline. Rows that lack a covariate are left out, and `n_rows` says how many were used.

        Each `covariate` and `cluster` has the `coefficient` of its log odds against the `reference` cluster, with a
        `standard_error` that includes the fit's, and a `p_value`. The `odds_ratio`'s 95% interval is `low` to `high`.

        >>> import distmmcem as dm
        >>> generator = np.random.default_rng(0)
        >>> z = generator.normal(size=(5000, 1))
        >>> X = generator.normal(3 * (z + generator.logistic(size=z.shape) > 0))
        >>> dm.GaussianMixture(2, random_state=0).fit(X).membership(X, z)["coefficient"].round().tolist()[1]
        1.0
        """
        with self._reading(X, sample_weight) as (clusters, rows):
            baseline = whole_number("reference", reference, 0, len(clusters.groups) - 1)
            return membership(clusters, rows, external_table("Z", X, rows.table, Z, categorical), baseline)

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
    if not isinstance(model, ClusterMethods):
        raise TypeError(
            f"The first argument must be a fitted mixture, such as a selection's .best, not a {type(model).__name__}."
        )
    return model._clusters()  # noqa: SLF001
