"""A Fit as a JSON file, and back. docs/formats.md describes it; every released version must stay readable."""

import math
from dataclasses import asdict
from typing import Any

import numpy as np

from distmmcem.fitting.options import checked_array, checked_covariances, checked_weights
from distmmcem.fitting.result import Fit
from distmmcem.fitting.settings import Settings
from distmmcem.io.documents import Format
from distmmcem.model.criteria import Score
from distmmcem.model.prior import Prior
from distmmcem.model.replicates import Bootstrap
from distmmcem.model.values import Parameters

MODEL = Format("model", 1, "Restore it from a copy, or fit the model again.")
CLASSIFIER = Format("classifier", 1, MODEL.remedy)


def fit_to_json(fit: Fit, options: dict[str, Any]) -> dict[str, Any]:
    """`options` are the estimator's arguments that the settings do not hold as they were given."""
    bootstrap = fit.bootstrap
    optional = {
        "source": fit.names_used,
        "prior": fit.prior and fit.prior.as_lists(),
        "labeled_rows": fit.labelled,
        "classes": fit.classes,
        "selection": fit.selection,
        "bootstrap": bootstrap and {**bootstrap._facts, "replicates": [each.as_lists() for each in bootstrap._fits]},
    }
    return {
        "columns": fit.columns,
        # JSON has no infinity.
        "missing_values": [
            code if isinstance(code, str) or math.isfinite(code) else str(code) for code in fit.missing_values
        ],
        "settings": fit.settings.as_json() | options,
        "fit": {
            "seed": fit.seed,
            **asdict(fit.score),
            "converged": fit.converged,
            "degenerate": fit.degenerate,
            "memory": fit.memory,
            "history": fit.history,
        },
        **fit.parameters.as_lists(),
        **{name: part for name, part in optional.items() if part},
    }


def fit_from_json(document: dict[str, Any]) -> tuple[Fit, dict[str, Any]]:
    """The fit, and the estimator's arguments."""
    n_columns = len(document["means"][0])
    settings = Settings.of(document["settings"], n_columns)
    columns, facts = document["columns"], document["fit"]
    if columns and len(columns) != n_columns:
        raise ValueError("the parameters do not match the columns")
    prior, bootstrap = document.get("prior"), document.get("bootstrap")
    if prior is not None:
        prior = Prior(prior["shrinkage"], np.array(prior["mean"], float), prior["dof"], np.array(prior["scale"], float))
    if bootstrap is not None:
        bootstrap = Bootstrap(
            [_parameters(each, settings, n_columns) for each in bootstrap.pop("replicates")], bootstrap
        )
    fit = Fit(
        settings,
        int(facts["seed"]),
        tuple(columns) if columns else None,
        tuple(float(code) if code in ("inf", "-inf") else code for code in document["missing_values"]),
        dict(document.get("source", {})),
        _parameters(document, settings, n_columns),
        Score.from_json(facts),
        tuple(map(float, facts["history"])),
        bool(facts["converged"]),
        bool(facts["degenerate"]),
        str(facts["memory"]),
        prior,
        tuple(map(float, document.get("labeled_rows", ()))),
        tuple(document.get("classes", ())),
        document.get("selection"),
        bootstrap,
    )
    starts = {name: getattr(settings, name) for name in ("weights_init", "means_init", "covariances_init")}
    return fit, document["settings"] | starts


def _parameters(lists: dict[str, Any], settings: Settings, n_columns: int) -> Parameters:
    """The kernels check no bounds, so every shape is checked here."""
    parameters, size = Parameters.from_lists(lists), settings.n_components
    noise, rates = parameters.noise, parameters.all_rates
    if (noise is not None) != settings.noise or (rates is None) != (settings.missingness == "ignorable"):
        raise ValueError("the parameters do not match the settings")
    checked_weights("weights", parameters.all_weights, size + settings.noise)
    checked_array("means", parameters.means, (size, n_columns))
    checked_covariances("covariances", parameters.covariances, size, n_columns)
    checked_array("missing_rates", rates, (size + settings.noise, n_columns))
    checked_array("box", noise and noise.box, (2, n_columns))
    return parameters
