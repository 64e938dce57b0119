"""An Ensemble as the attributes of the automatic imputer, and back. Files and pickles hold its document."""

import inspect

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator

from distmmcem.common.arrays import Json, Source
from distmmcem.errors import listed
from distmmcem.imputation.ensemble import Ensemble
from distmmcem.imputation.imputer_file import IMPUTER, OWN_OPTIONS, ensemble_from_json, ensemble_to_json, write_imputer
from distmmcem.io.places.addresses import PathLike

ENSEMBLE, _DOCUMENT = "_ensemble", "_imputer_document"
PLACES = "_places_in"
"""The attribute that says where the fitted columns stood in the frame that `fit` was given."""
_TAKEN = {"n_components", "bounds", "categorical", "scales", "censored"}
_TAKEN |= {"weight_kind", "effort", "progress", "random_state", *OWN_OPTIONS}
_ALWAYS = {"method": "exact", "memory": "stream", "n_factors": "auto"}  # what it does anyway


def require_no_settings(imputer: BaseEstimator, labels: Source) -> None:
    require_no_labels(labels)
    defaults = {name: each.default for name, each in inspect.signature(type(imputer)).parameters.items()}
    changed = [
        name
        for name, value in imputer.get_params().items()
        if name not in _TAKEN and repr(value) not in (repr(defaults[name]), repr(_ALWAYS.get(name, defaults[name])))
    ]
    if changed:
        raise ValueError(
            f"The automatic imputer chooses its own mixtures, and takes no {listed(changed)}. Leave that at its "
            "default, or give a number as n_components."
        )


def require_no_labels(labels: Source) -> None:
    if labels is not None:
        raise ValueError(
            "labels name the components of one mixture, and the automatic imputer has many. Add the classes to the "
            "table as columns of 0 and 1, or give a number as n_components."
        )


def adopt(imputer: BaseEstimator, ensemble: Ensemble) -> None:
    """In place of all that an earlier fit left."""
    state = vars(imputer)
    for name in [name for name in state if name.endswith("_") or name in ("_fit", PLACES)]:
        del state[name]
    state[ENSEMBLE] = ensemble
    state["errors_"] = pd.Series(ensemble.errors.copy(), ensemble.columns and list(ensemble.columns), name="error")
    state["notes_"] = list(ensemble.notes)
    state.update(n_features_in_=ensemble.n_columns, n_passes_=ensemble.n_passes, n_iter_=ensemble.n_passes)
    if ensemble.columns is not None:
        state["feature_names_in_"] = np.array(ensemble.columns, object)


def forget(imputer: BaseEstimator) -> None:
    for name in (ENSEMBLE, "errors_"):
        vars(imputer).pop(name, None)


def save(imputer: BaseEstimator, path: PathLike) -> None:
    ensemble = vars(imputer)[ENSEMBLE]
    seed = None if imputer.random_state is None else ensemble.seed
    write_imputer(path, ensemble, imputer.bounds, imputer.get_params() | {"random_state": seed}, imputer.indicated_)


def pickled(state: Json) -> Json:
    if ENSEMBLE not in state:
        return state
    plain = {name: value for name, value in state.items() if name not in (ENSEMBLE, "errors_")}
    return plain | {_DOCUMENT: IMPUTER.stamped(ensemble_to_json(state[ENSEMBLE]))}


def unpickled(state: Json) -> Json:
    if _DOCUMENT not in state:
        return state
    IMPUTER.require_readable(state[_DOCUMENT], "This pickle")
    adopt(holder := BaseEstimator(), ensemble_from_json(state[_DOCUMENT]))
    if PLACES in state:
        vars(holder).pop("feature_names_in_", None)
    return dict(vars(holder)) | {name: value for name, value in state.items() if name != _DOCUMENT}
