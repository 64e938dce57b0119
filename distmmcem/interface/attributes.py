"""A Fit as the attributes of an estimator, and back. Files and pickles hold the document that this gives."""

import inspect
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from sklearn.utils.validation import check_is_fitted

from distmmcem.analysis.bootstrap import replicated_estimates
from distmmcem.analysis.notes import Note, find_notes
from distmmcem.analysis.update_notes import OPENING, update_notes
from distmmcem.bootstrap import Bootstrap
from distmmcem.common.arrays import Floats, Json, Source, is_a
from distmmcem.engine.rows import Rows
from distmmcem.errors import DegenerateFitWarning, counted, warn
from distmmcem.fitting.fit import Fit
from distmmcem.fitting.model_file import MODEL, fit_from_json, fit_to_json
from distmmcem.fitting.update import Updated
from distmmcem.interface.automatic import ENSEMBLE, PLACES
from distmmcem.interface.migration import upgraded
from distmmcem.io.options import name_of
from distmmcem.io.table.table import Table
from distmmcem.model.covariance import ALIASES, MODELS
from distmmcem.model.factors.covariance import general_twin
from distmmcem.model.in_place import with_constants, without_constants
from distmmcem.model.terms.categorical import TABLE
from distmmcem.search.outcome import Outcome

_FIT, _DOCUMENT, _COVARIANCES = "_fit", "_document", "covariances_"


class Covariances:
    """`covariances_`. It is the fit's own array, taken when it is asked for, unless a user has set another."""

    def __get__(self, estimator: BaseEstimator | None, owner: type) -> Floats:
        state = {} if estimator is None else vars(estimator)
        if _COVARIANCES in state:
            return cast(Floats, state[_COVARIANCES])
        if _FIT not in state:
            raise AttributeError(f"{owner.__name__!r} object has no attribute {_COVARIANCES!r}")
        parameters = state[_FIT].parameters
        own = (parameters if parameters.factors is None else parameters.of_columns(slice(None))).covariances
        shown: Floats = _shown(estimator, state[_FIT], {"covariances": own})["covariances"]
        if shown is not parameters.covariances:
            shown.setflags(write=False)  # a change to this copy would be lost
        return shown

    def __set__(self, estimator: BaseEstimator, covariances: Floats) -> None:
        vars(estimator)[_COVARIANCES] = covariances


def adopt(estimator: BaseEstimator, fit: Fit) -> None:
    for name in ("feature_names_in_", PLACES, _COVARIANCES):
        vars(estimator).pop(name, None)
    vars(estimator).update(_attributes(estimator, fit))


def describe_input(estimator: BaseEstimator, X: Source) -> None:
    """As scikit-learn has it: by all the columns of a frame, fitted or not, and by name only if all are text."""
    if isinstance(X, Table) or not hasattr(type(X), "columns") or is_a(X, "dask.dataframe", "Series"):
        return
    columns = (
        X.collect_schema().names() if hasattr(X, "collect_schema") else list(getattr(X, "column_names", X.columns))
    )
    state, fitted = vars(estimator), list(getattr(estimator, "feature_names_in_", map(str, columns)))
    places = {name_of(column): place for place, column in enumerate(columns)}
    state |= {"n_features_in_": len(columns), PLACES: [places[name] for name in fitted]}
    state.pop("feature_names_in_", None)
    if all(isinstance(column, str) for column in columns):
        state["feature_names_in_"] = np.array(columns, object)


def adopt_again(estimator: BaseEstimator, fit: Fit) -> None:
    """A fit to the same columns: with its replicates, or after an update."""
    vars(estimator).pop(_COVARIANCES, None)
    vars(estimator).update(
        {name: value for name, value in _attributes(estimator, fit).items() if "feature" not in name}
    )


def adopt_outcome(estimator: BaseEstimator, outcome: Outcome) -> list[Note]:
    """The notes are returned to be warned of, once the estimator is whole: a warning may be an error."""
    notes = find_notes(outcome)
    adopt(estimator, replace(outcome.fit, notes=tuple(note.text for note in notes)))
    return [*notes, *_unsound(outcome)]


def adopt_update(estimator: BaseEstimator, old: Fit, updated: Updated, rows: Rows) -> list[Note]:
    """As `adopt_outcome`. The first fit's notes stay."""
    notes = update_notes(old, updated, rows)
    texts = (*(text for text in old.notes if not text.startswith(OPENING)), *(note.text for note in notes))
    adopt_again(estimator, replace(updated.fit, notes=texts))
    return [*notes, *_unconverged(updated.fit)]


def warn_of(notes: Iterable[Note]) -> None:
    for text, category in dict.fromkeys(notes):
        if category is not None:
            warn(text, category)


def fit_of(estimator: BaseEstimator) -> Fit:
    """With the parameters as the attributes now have them: a user may have changed those of a fitted model."""
    check_is_fitted(estimator)
    state = vars(estimator)
    if ENSEMBLE in state:
        raise ValueError("The automatic imputer averages many mixtures, and this needs one. Use select_model for that.")
    if _FIT not in state:
        raise NotFittedError(
            "Setting means_ and the like by hand does not make a model. Use "
            "GaussianMixture.from_parameters(weights, means, covariances), or call fit."
        )
    fit: Fit = state[_FIT]
    state = state | {f"{TABLE}_": np.hstack(list(frames.values()))} if (frames := state.get(f"{TABLE}_")) else state
    fitted = fit.family.estimates(fit.parameters)
    now = {name: np.asarray(state.get(f"{name}_", own), np.float64) for name, own in fitted.items()}
    now = without_constants(now, fit.encoding)
    if not np.array_equal(now.get("degrees_of_freedom", ()), fitted.get("degrees_of_freedom", ())):
        raise ValueError("degrees_of_freedom_ is estimated, and cannot be set. Fit the model again.")
    if fit.parameters.factors is not None:
        _require_unchanged(state, fitted, now)
    size, n_columns = len(now["weights"]), fit.n_numeric
    shapes = {"means": (size, n_columns), "covariances": (size, n_columns, n_columns)}
    shapes |= {name: (size, table.shape[1]) for name, table in fit.parameters.tables.items()}
    for name, shape in shapes.items():
        if name in now and now[name].shape != shape:  # the kernels check no bounds
            raise ValueError(
                f"{name}_ has shape {now[name].shape}, but {size} weights and {n_columns} columns need {shape}. "
                "GaussianMixture.from_parameters makes a model from given parameters."
            )
    return replace(fit, parameters=fit.family.with_estimates(fit.parameters, now))


def _require_unchanged(state: Json, fitted: Json, now: Json) -> None:
    reach = 1e-9 * np.sqrt(fitted["noise_variances"])  # another machine has other round-off
    same = (
        now[name].shape == fitted[name].shape and np.allclose(now[name], fitted[name], 1e-9, reach)
        for name in ("means", "noise_variances")
    )
    if _COVARIANCES in state or not all(same):
        raise ValueError(
            "The means and covariances of a mixture on factors follow from its loadings, and cannot be set. "
            "GaussianMixture.from_parameters makes a model from given parameters."
        )


def document_of(estimator: BaseEstimator) -> Json:
    """For the model file."""
    fit = fit_of(estimator)
    options: Json = {"random_state": None if estimator.random_state is None else fit.seed}
    asked = MODELS.get(ALIASES.get(estimator.covariance_type, estimator.covariance_type))
    if asked and (general_twin(asked) if fit.family.factors else asked) is fit.family.covariance:
        options["covariance_type"] = estimator.covariance_type
    return fit_to_json(fit, options)


def pickled(state: Json) -> Json:
    """The arguments and the plain attributes as they are, and the versioned document in place of all inner values."""
    if _FIT not in state:
        return state
    plain = {name: value for name, value in state.items() if not isinstance(value, Fit | Bootstrap)}
    plain.pop(f"{TABLE}_", None)  # pandas' pickles do not last
    return plain | {_DOCUMENT: MODEL.stamped(fit_to_json(state[_FIT], {}))}


def unpickled(estimator: BaseEstimator, state: Json) -> Json:
    """Arguments and attributes that are newer than the pickle get their defaults."""
    arguments = inspect.signature(type(estimator)).parameters.values()
    plain = {each.name: each.default for each in arguments if each.default is not each.empty} | upgraded(state)
    if (document := plain.pop(_DOCUMENT, None)) is None:
        return plain
    MODEL.require_readable(document, "This pickle")
    fit = fit_from_json(document)
    if np.array_equal(plain.get(_COVARIANCES, ()), fit.parameters.covariances):  # the releases pickled it always
        del plain[_COVARIANCES]
    derived = _attributes(estimator, fit)
    if PLACES in plain:
        derived.pop("feature_names_in_", None)
    return derived | plain


def _unsound(outcome: Outcome) -> Iterator[Note]:
    if (fit := outcome.fit).degenerate:
        yield Note(
            "The fit is degenerate: a component is empty, or has collapsed onto tied, collinear or too few rows "
            "and is held at a floor, so the likelihood and BIC mean nothing. Use prior='default', fewer "
            "components or a more constrained covariance_type, or remove collinear columns and lone outliers.",
            DegenerateFitWarning,
        )
    if not outcome.fit_cut_short:
        yield from _unconverged(fit)


def _unconverged(fit: Fit) -> Iterator[Note]:
    if not fit.converged:
        text = f"The fit did not converge in {counted(len(fit.history), 'iteration')}. Raise max_iter or tol."
        yield Note(text, ConvergenceWarning)


def _category_probabilities(fit: Fit) -> dict[str | int, pd.DataFrame]:
    encoding, index = fit.encoding, pd.RangeIndex(len(fit.parameters.means), name="component")
    return {
        encoding.labels[j]: pd.DataFrame(fit.parameters.of_gaussians()[TABLE][:, own].copy(), index, encoding.levels[j])
        for j, own in encoding.level_slices.items()
    }


def _shown(estimator: BaseEstimator, fit: Fit, named: Json) -> Json:
    """With any constant columns in their places, except in an imputer, whose mixture is known to lack them."""
    return dict(named) if hasattr(estimator, "transform") else with_constants(named, fit.encoding)


def _attributes(estimator: BaseEstimator, fit: Fit) -> Json:
    encoding, scales, of_family = fit.encoding, fit.encoding.scales, fit.family.attributes(fit.parameters)
    of_family.pop("covariances", None)
    return {
        _FIT: fit,
        **{f"{name}_": value for name, value in _shown(estimator, fit, of_family).items()},
        "bootstrap_": fit.bootstrap and Bootstrap(_shown(estimator, fit, replicated_estimates(fit))),
        f"{TABLE}_": _category_probabilities(fit),
        "scales_": {}
        if scales is None
        else {
            label: name for label, name in zip(encoding.numeric_labels, scales.names, strict=True) if name != "linear"
        },
        "n_features_in_": fit.n_columns,
        "n_parameters_": fit.n_parameters,
        "log_likelihood_": math.nan if fit.is_given else fit.score.log_likelihood,
        "bic_": fit.score.bic(fit.n_parameters),
        "history_": np.array(fit.history),
        "n_iter_": len(fit.history),
        "n_passes_": fit.n_passes,
        "converged_": fit.converged,
        "degenerate_": fit.degenerate,
        "memory_": fit.memory,
        "notes_": list(fit.notes),
        **({} if fit.columns is None else {"feature_names_in_": np.array(fit.columns, object)}),
    }
