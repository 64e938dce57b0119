"""The imputers that ours is compared with.

They take long and do not depend on this package, so their results are kept in the folder that PEER_CACHE names, if any.
"""

import os
import tempfile
import warnings
from collections.abc import Sequence

import miceforest
import numpy as np
import pandas as pd
from joblib import Memory
from r_tools import run_r
from sklearn.ensemble import RandomForestRegressor
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer

PEERS = ("Iterative", "KNN", "forest")
cached = Memory(os.environ.get("PEER_CACHE"), verbose=0).cache


def fill(name: str, rows: np.ndarray, n_jobs: int = 1) -> np.ndarray:
    warnings.simplefilter("ignore")
    forest = RandomForestRegressor(50, max_features="sqrt", n_jobs=n_jobs, random_state=0)
    peers = IterativeImputer(random_state=0), KNNImputer(n_neighbors=10), IterativeImputer(forest, max_iter=4)
    return peers[PEERS.index(name)].fit_transform(rows)


def mice_copies(
    tables: Sequence[pd.DataFrame], n_copies: int, categorical: Sequence[str] = (), ordered: Sequence[str] = ()
) -> list[list[pd.DataFrame]]:
    """By its defaults: predictive mean matching, and logistic, multinomial or proportional odds regressions."""
    kinds = [
        f"x${name} <- factor(x${name}, ordered = {int(name in ordered)} == 1);" for name in [*categorical, *ordered]
    ]
    with tempfile.NamedTemporaryFile() as given, tempfile.NamedTemporaryFile() as made:
        pd.concat(tables, keys=range(len(tables)), names=["table"]).droplevel(1).to_csv(given.name, na_rep="NA")
        run_r(
            f"all <- read.csv('{given.name}'); out <- lapply(split(all[-1], all$table), function(x) {{ {''.join(kinds)}"
            f"fit <- suppressWarnings(mice::mice(x, m = {n_copies}, printFlag = FALSE, seed = 1, nnet.MaxNWts = 1e4));"
            "mice::complete(fit, 'long')[names(x)] });"
            f"write.csv(do.call(rbind, out), '{made.name}', row.names = FALSE)"
        )
        long = pd.read_csv(made.name).astype(tables[0].dtypes)
    copies = [copy.reset_index(drop=True) for _, copy in long.groupby(long.index // len(tables[0]))]
    return [copies[first : first + n_copies] for first in range(0, len(copies), n_copies)]


def miceforest_copies(rows: np.ndarray, n_copies: int) -> np.ndarray:
    """By its defaults, in five rounds: boosted trees in chained equations, with mean matching."""
    warnings.simplefilter("ignore")
    kernel = miceforest.ImputationKernel(pd.DataFrame(rows).add_prefix("x"), num_datasets=n_copies, random_state=0)
    kernel.mice(5)
    return np.stack([kernel.complete_data(k).to_numpy() for k in range(n_copies)])
