"""A Fit as a JSON file, and back. docs/formats.md describes it; every released version must stay readable."""

import math
from dataclasses import asdict
from typing import Any

from distmmcem.fitting.fit import Fit
from distmmcem.fitting.settings import Settings, checked_array, checked_covariances, checked_weights
from distmmcem.io.documents import Format
from distmmcem.io.staging import PathLike
from distmmcem.model.criteria import Score
from distmmcem.model.values import Parameters

FORMAT = Format("model", 1, "Restore it from a copy, or fit the model again.")


def write_model(path: PathLike, fit: Fit, options: dict[str, Any]) -> None:
    """`options` are the estimator's arguments that the settings do not hold as they were given."""
    body = {
        "columns": fit.columns,
        # JSON has no infinity.
        "missing_values": [
            code if isinstance(code, str) or math.isfinite(code) else str(code) for code in fit.missing_values
        ],
        **({"source": fit.names_used} if fit.names_used else {}),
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
        **({"selection": fit.selection} if fit.selection else {}),
    }
    FORMAT.write(path, body)


def read_model(path: PathLike) -> tuple[Fit, dict[str, Any]]:
    """The fit, and the estimator's arguments."""
    with FORMAT.read(path) as document:
        n_columns = len(document["means"][0])
        settings = Settings.of(document["settings"], n_columns)
        weights = checked_weights("weights", document["weights"], settings.n_components)
        means = checked_array("means", document["means"], (settings.n_components, n_columns))
        covariances = checked_covariances("covariances", document["covariances"], settings.n_components, n_columns)
        columns, facts = document["columns"], document["fit"]
        if weights is None or means is None or covariances is None or (columns and len(columns) != n_columns):
            raise ValueError("the parameters are missing or do not match the columns")
        fit = Fit(
            settings,
            int(facts["seed"]),
            tuple(columns) if columns else None,
            tuple(float(code) if code in ("inf", "-inf") else code for code in document["missing_values"]),
            dict(document.get("source", {})),
            Parameters(weights, means, covariances),
            Score(float(facts["n_rows"]), float(facts["log_likelihood"]), float(facts["doubt"])),
            tuple(map(float, facts["history"])),
            bool(facts["converged"]),
            bool(facts["degenerate"]),
            str(facts["memory"]),
            document.get("selection"),
        )
        starts = {name: getattr(settings, name) for name in ("weights_init", "means_init", "covariances_init")}
        return fit, document["settings"] | starts
