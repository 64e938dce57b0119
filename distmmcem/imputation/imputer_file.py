"""An Ensemble as the document in an imputer file or a pickle, and back. docs/reference/formats.md describes it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from distmmcem.common.arrays import Json
from distmmcem.common.options import defaults_of
from distmmcem.imputation.bounds import Bounds, bounds_to_json
from distmmcem.imputation.calibration import Calibration
from distmmcem.imputation.ensemble import Ensemble
from distmmcem.imputation.logits import Logits
from distmmcem.imputation.ordered import orders_in
from distmmcem.imputation.predictors import Predictor
from distmmcem.imputation.relations import Relations
from distmmcem.imputation.views import View
from distmmcem.io.codes import as_codes, code_to_json, codes_in, column_codes_to_json
from distmmcem.io.documents import Format
from distmmcem.io.places.addresses import PathLike
from distmmcem.model.domain import Domain
from distmmcem.model.encoding import Encoding
from distmmcem.model.family import term_defaults
from distmmcem.model.parameters import Parameters
from distmmcem.model.terms.categorical import TABLE, Categorical
from distmmcem.model.terms.censored import Censored
from distmmcem.model.terms.scaled import Scaled
from distmmcem.model.validation import checked_array, checked_gaussians, checked_weights

OWN_OPTIONS: Json = {"ordered": None, "add_indicator": False, "keep_empty_features": False}
"""The imputer's arguments that a mixture lacks, beside `bounds`, with their defaults."""
_SINCE_2 = {"effort", "factors", "logits", "experts", "relations", *OWN_OPTIONS}


def _version_of(body: Json) -> int:
    parts = [body, body.get("settings", {}), *body["members"], *body["replicates"]]
    return 1 + any(_SINCE_2 & each.keys() for each in parts)


IMPUTER = Format(
    "imputer",
    2,
    "Restore it from a copy, or fit the imputer again.",
    _version_of,
)


def write_imputer(
    path: PathLike, ensemble: Ensemble, bounds: Bounds, options: Json, indicated: Sequence[int] = ()
) -> None:
    """`options` are the estimator's other arguments, and `indicated` the columns that get an indicator."""
    terms = (kind.from_options(term_defaults() | options, 0) for kind in (Categorical, Scaled, Censored))
    settings = {"bounds": bounds_to_json(bounds), **{name: options[name] for name in ("weight_kind", "random_state")}}
    given = OWN_OPTIONS | options | {"ordered": orders_in(options.get("ordered")) or None}
    settings |= {
        name: given[name] for name, default in (defaults_of("effort") | OWN_OPTIONS).items() if given[name] != default
    }
    settings |= {name: value for term in terms if term for name, value in term.options().items()}
    IMPUTER.write(
        path, {"settings": settings, **ensemble_to_json(ensemble)} | ({"indicated": indicated} if indicated else {})
    )


def settings_in(document: Json) -> Json:
    """The estimator's arguments."""
    settings = dict(document["settings"])
    if isinstance(settings["bounds"], list):
        settings["bounds"] = {column: (low, high) for column, low, high in settings["bounds"]}
    return settings


def ensemble_to_json(ensemble: Ensemble) -> Json:
    def stored(predictor: Predictor) -> Json:
        return {
            "scales": ensemble.views.index(predictor.view),
            **predictor.parameters.as_lists(),
            **({"logits": predictor.logits.as_json()} if predictor.logits else {}),
            **({"experts": [each.as_lists() for each in predictor.experts]} if predictor.experts else {}),
        }

    encoding = ensemble.encoding
    return {
        "columns": ensemble.columns,
        "missing_values": list(map(code_to_json, codes_in(ensemble.missing_values))),
        "column_codes": column_codes_to_json(ensemble.missing_values),
        "source": ensemble.names_used,
        **(Categorical(None, encoding.levels).stored() if encoding.levels else {}),
        **Censored(None, encoding.limits).stored(),
        "fit": {"seed": ensemble.seed, "n_passes": ensemble.n_passes},
        "observed": ensemble.domain.as_json(),
        "errors": [None if np.isnan(error) else error for error in ensemble.errors.tolist()],
        "notes": ensemble.notes,
        "scales": [each.as_json() for each in ensemble.views],
        "members": list(map(stored, ensemble.members)),
        "shares": ensemble.shares.tolist(),
        "replicates": list(map(stored, ensemble.replicates)),
        "calibrations": {str(j): each.as_json() for j, each in ensemble.calibrations.items()},
        **({"relations": ensemble.relations.as_json()} if ensemble.relations else {}),
    }


def ensemble_from_json(document: Json) -> Ensemble:
    """The kernels check no bounds, so every shape is checked here."""
    columns, errors = document["columns"], np.array(document["errors"], float)
    domain = Domain.from_json(document["observed"], len(errors))
    numeric = document | {"means": [[0.0] * (len(errors) - len(document.get("levels", ())))]}  # as a model file has
    categorical, censored = Categorical(None).restored(numeric), Censored(None).restored(numeric)
    encoding = Encoding(tuple(columns or range(len(errors))))
    for term in filter(None, (categorical, censored)):
        encoding = term.encoded(encoding)
    n_varying = int(np.count_nonzero((domain.lowest < domain.highest)[encoding.numeric]))
    views = [View.from_json(each, n_varying, encoding.levels) for each in document["scales"]]
    calibrations = {int(j): Calibration.from_json(each) for j, each in document["calibrations"].items()}
    if (columns and len(columns) != len(errors)) or not set(calibrations) <= set(range(n_varying)):
        raise ValueError("the parameters do not match the columns")

    def mixture(part: Json, view: View) -> Parameters:
        size = len(part["weights"])
        own = checked_gaussians(Parameters.from_lists(part), size, n_varying + view.n_scores)
        tables = {TABLE: checked_array(TABLE, part[TABLE], (size, categorical.table_width(0)))} if categorical else {}
        return replace(own, proportions=checked_weights("weights", part["weights"], size), tables=tables)

    def predictor(part: Json) -> Predictor:
        view = views[range(len(views)).index(part["scales"])]
        pairs = zip(part["experts"], part["weights"], strict=True) if "experts" in part else ()
        found = Predictor(view, mixture(part, view), None, tuple(mixture(each, view) for each, _ in pairs))
        logits = Logits.from_json(part["logits"], found.n_features, view.scores) if "logits" in part else None
        return replace(found, logits=logits)

    members = list(map(predictor, document["members"]))
    return Ensemble(
        tuple(columns) if columns else None,
        as_codes([*document["missing_values"], dict(document["column_codes"])]),
        dict(document["source"]),
        encoding,
        int(document["fit"]["seed"]),
        int(document["fit"]["n_passes"]),
        domain,
        errors,
        views,
        members,
        np.array(document["shares"], float).reshape(len(members), n_varying + len(encoding.levels)),
        list(map(predictor, document["replicates"])),
        calibrations,
        Relations.from_json(document["relations"], len(errors)) if "relations" in document else None,
        tuple(map(str, document["notes"])),
    )
