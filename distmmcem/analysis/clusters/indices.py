"""The fit indices of one covariance model by the number of components, as a paper lists them."""

import pandas as pd

from distmmcem.errors import listed
from distmmcem.model.covariance import ALIASES

_SHOWN = [
    "covariance_type",
    "log_likelihood",
    "n_parameters",
    "aic",
    "bic",
    "sabic",
    "icl",
    "entropy",
    "smallest_share",
]


def by_components(table: pd.DataFrame, covariance_type: str | None = None) -> pd.DataFrame:
    """From a selection's `table`. In all else that it compares, the models are like the best one."""
    wanted = (
        table["covariance_type"].iloc[0] if covariance_type is None else ALIASES.get(covariance_type, covariance_type)
    )
    if wanted not in (names := sorted(set(table["covariance_type"]))):
        raise ValueError(f"The selection has no model {covariance_type!r}. Choose from {listed(names, 14)}.")
    own = like_the_best(table)
    own = own[own["covariance_type"] == wanted].sort_values("n_components").set_index("n_components")
    return own[[*(name for name in _SHOWN if name in own), "status"]]


def like_the_best(table: pd.DataFrame) -> pd.DataFrame:
    """The rows with the first one's kind of missingness and number of factors."""
    for kind in {"missingness", "n_factors"} & set(table):
        table = table[table[kind].astype(str).fillna("") == table[kind].astype(str).fillna("").iloc[0]]
    return table
