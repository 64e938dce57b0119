"""Arrays that have an entry for each numeric column. Users see the constant columns in them, and a mixture does not."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from distmmcem.common.arrays import Json
from distmmcem.model.encoding import Encoding

_ARRAYS: dict[str, tuple[int, float | None]] = {
    **dict.fromkeys(["means", "means_init", "mean"], (1, None)),
    **dict.fromkeys(["covariances", "covariances_init", "scale"], (2, 0.0)),
    **dict.fromkeys(["resolution", "noise_variances"], (1, 0.0)),
    "missing_rates": (1, np.nan),
}
"""By name: how many of the last axes go over the columns, and what a constant column has there if not its value."""


def with_constants(named: Json, encoding: Encoding) -> Json:
    """Estimates, attributes or options of a mixture, with the constant columns in their places."""
    return _converted(named, encoding, widen=True)


def without_constants(named: Json, encoding: Encoding) -> Json:
    """The inverse. An array that lacks those columns already stays as it is."""
    return _converted(named, encoding, widen=False)


def _converted(named: Json, encoding: Encoding, widen: bool) -> Json:
    numeric = [j for j in range(len(encoding.labels)) if j not in encoding.all_levels] if encoding.constants else []
    if len(numeric) <= len(encoding.numeric):
        return dict(named)
    kept, found = np.searchsorted(numeric, encoding.numeric), dict(named)
    values = [encoding.constants[j].value if j in encoding.constants else 0.0 for j in numeric]
    if isinstance(named.get("prior"), Mapping):
        found["prior"] = _converted(named["prior"], encoding, widen)
    if widen and named.get("loadings") is not None:
        found["loadings"] = np.zeros((len(numeric), named["loadings"].shape[1]))
        found["loadings"][kept] = named["loadings"]
    for name in named.keys() & _ARRAYS.keys():
        (n_axes, fill), shape = _ARRAYS[name], np.shape(named[name])
        if shape[-n_axes:] != (len(kept) if widen else len(numeric),) * n_axes:
            continue
        varying: Any = (..., *np.ix_(*[kept] * n_axes))
        if widen:
            found[name] = np.full(shape[:-n_axes] + (len(numeric),) * n_axes, values if fill is None else fill)
            found[name][varying] = named[name]
        else:
            found[name] = np.asarray(named[name])[varying]
    return found
