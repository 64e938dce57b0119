"""What `GaussianMixture.merge` returns."""

import pandas as pd

from distmmcem.analysis.clusters.grouping import Clusters
from distmmcem.analysis.clusters.merged_file import MERGED, Merge
from distmmcem.common.arrays import Json, Source
from distmmcem.interface.cluster_methods import ClusterMethods
from distmmcem.io.places.addresses import PathLike, Storage
from distmmcem.report import html
from distmmcem.report.summary import describe_merge, entropy_curve


class MergedMixture(ClusterMethods):
    """A mixture whose components are joined into clusters. Any noise keeps its label, -1."""

    def __init__(self, merge: Merge, progress: bool | str = "auto") -> None:
        self._merge, self.progress = merge, progress

    @property
    def n_clusters(self) -> int:
        return self._merge.n_clusters

    @property
    def groups(self) -> list[list[int]]:
        """The components of each cluster."""
        return list(map(list, self._merge.clusters.groups))

    @property
    def curve(self) -> pd.DataFrame:
        """For each `n_clusters`, the `entropy`, the two that are `joined` next, their `overlap` and its `limit`."""
        return entropy_curve(self._merge)

    def predict(self, X: Source) -> Source:
        """Each row's most probable cluster, (n,)."""
        with self._reading(X, None) as (clusters, rows):
            return clusters.prediction(rows.table).labels()

    def predict_proba(self, X: Source) -> Source:
        """The sums of the components' posteriors, (n, n_clusters), with one more column for any noise."""
        with self._reading(X, None) as (clusters, rows):
            return clusters.prediction(rows.table).posteriors()

    def save(self, path: PathLike, storage_options: Storage = None) -> None:
        """Write it to a JSON file, atomically, which `load` and the commands read."""
        MERGED.write(path, self._merge.as_json(), storage_options)

    def __repr__(self) -> str:
        curve = self.curve.to_string(index=False, float_format="{:,.2f}".format, na_rep="")
        return "\n".join([*describe_merge(self._merge), "", curve])

    def _repr_html_(self) -> str:
        curve = html.Table.of(self.curve.set_index("n_clusters"), "{:,.2f}".format)
        return html.render(html.Text(describe_merge(self._merge)), curve)

    def __getstate__(self) -> Json:
        return {"document": MERGED.stamped(self._merge.as_json()), "progress": self.progress}

    def __setstate__(self, state: Json) -> None:
        MERGED.require_readable(state["document"], "This pickle")
        self._merge, self.progress = Merge.from_json(state["document"]), state["progress"]

    def _clusters(self) -> Clusters:
        return self._merge.clusters
