"""Seconds per EM iteration: ours on rows with 20% of cells missing, scikit-learn's on the same rows complete.

python benchmarks/iteration.py
"""

import warnings

import numpy as np
from common import hardware, make_rows, per_iteration
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture

import distmmcem as dm


def compare(n_rows: int, n_columns: int, n_components: int) -> None:
    complete, incomplete, truth = make_rows(n_rows, n_columns, n_components)
    start = {"weights_init": truth.weights, "means_init": truth.means + 0.5}
    identities = np.stack([np.eye(n_columns)] * n_components)

    def theirs(n_iter: int) -> int:
        model = GaussianMixture(
            n_components, precisions_init=identities, init_params="random_from_data", tol=0, max_iter=n_iter, **start
        )
        return model.fit(complete).n_iter_

    reference = per_iteration(theirs, 1, 4)
    print(f"\n{n_rows:,} x {n_columns}, G={n_components}, VVV\n  {'scikit-learn':<14}{reference:8.3f} s")
    for method in ("exact", "mmcem2", "mmcem1"):

        def ours(n_iter: int, method: str = method) -> int:
            model = dm.GaussianMixture(
                n_components,
                covariances_init=identities,
                method=method,
                patience=n_iter,
                max_iter=n_iter,
                n_warmup=n_iter,
                random_state=0,
                progress=False,
                **start,
            )
            return model.fit(incomplete).n_iter_

        ours(1)  # compiles
        taken = per_iteration(ours, 2, 22)
        print(f"  {method:<14}{taken:8.3f} s {reference / taken:6.1f} times as fast")


if __name__ == "__main__":
    warnings.simplefilter("ignore", ConvergenceWarning)
    print(hardware())
    compare(2_000_000, 10, 5)
