"""A Fit as the document in a model file or a pickle, and back.

docs/reference/formats.md describes it. Every released version must stay readable. The terms write their own keys.
"""

from dataclasses import replace

from distmmcem.common.arrays import Json
from distmmcem.engine.extent import Extent
from distmmcem.fitting.fit import Comparison, Fit, Replicates
from distmmcem.fitting.settings import PAPER_WARM_UP, Settings
from distmmcem.io.codes import as_codes, code_to_json, codes_in, column_codes_to_json
from distmmcem.io.documents import Format
from distmmcem.model.criteria import Score
from distmmcem.model.domain import Domain
from distmmcem.model.validation import checked_array, checked_gaussians, checked_weights


def _version_of_model(body: Json) -> int:
    """The lowest whose reader would neither refuse it nor misread it."""
    if {"constants", "effort", "least_variances", "n_factors", "robust"} & {*body, *body["settings"]}:
        return 3
    newer = {"steps", "weak_prior", "repeated_holes", "resolution", "weight_kind", "fixed", "column_codes"}
    newer |= {"categorical", "levels", "scales", "censored", "limits"}
    return 2 if newer & {*body, *body["settings"]} or not body["fit"]["history"] else 1


MODEL = Format("model", 3, "Restore it from a copy, or fit the model again.", _version_of_model)
CLASSIFIER = Format("classifier", 3, MODEL.remedy, lambda body: max(map(_version_of_model, body["mixtures"])))


def fit_to_json(fit: Fit, options: Json) -> Json:
    """`options` are the estimator's arguments that the settings do not hold as they were given."""
    family, auto_warmup = fit.family, fit.settings.n_warmup == "auto"
    optional = {
        "auto_warmup": auto_warmup,  # a reader of version 1 takes only a number in the settings
        "source": fit.names_used,
        "column_codes": column_codes_to_json(fit.missing_values),
        **family.stored(),
        "observed": fit.domain and fit.domain.as_json(),
        "missing_shares": None if fit.missing_shares is None else fit.missing_shares.tolist(),
        "extent": fit.extent and fit.extent.as_json(),
        "updates": fit.n_updates and {"count": fit.n_updates, "ancestor": fit.ancestor},
        "classes": fit.classes,
        "notes": fit.notes,
        "selection": fit.selection and fit.selection._asdict(),
        "bootstrap": fit.bootstrap
        and {
            "seed": fit.bootstrap.seed,
            "method": fit.bootstrap.method,
            "n_replicates": fit.bootstrap.n_replicates,
            "replicates": list(map(family.as_lists, fit.bootstrap.parameters)),
        },
    }
    return {
        "columns": fit.columns,
        "missing_values": list(map(code_to_json, codes_in(fit.missing_values))),
        "settings": fit.settings.as_json() | options | ({"n_warmup": PAPER_WARM_UP} if auto_warmup else {}),
        "fit": {
            "seed": fit.seed,
            **fit.score.as_json(),
            "converged": fit.converged,
            "degenerate": fit.degenerate,
            "memory": fit.memory,
            "history": fit.history,
            **({} if fit.n_passes is None else {"n_passes": fit.n_passes}),
        },
        **family.as_lists(fit.parameters),
        **{name: part for name, part in optional.items() if part},
    }


def arguments_in(document: Json) -> Json:
    """The estimator's."""
    return dict(document["settings"]) | ({"n_warmup": "auto"} if document.get("auto_warmup") else {})


def fit_from_json(document: Json) -> Fit:
    settings = Settings.of(arguments_in(document), len(document["means"][0]))
    family = settings.family.restored(document)
    columns, facts = document["columns"], document["fit"]
    n_columns = len(document["means"][0]) + len(document.get("levels", ())) + len(document.get("constants", ()))
    selection, bootstrap = document.get("selection"), document.get("bootstrap")
    shares, updates = document.get("missing_shares"), document.get("updates", {})
    if bootstrap is not None:
        replicates = tuple(map(family.from_lists, bootstrap["replicates"]))
        bootstrap = Replicates(bootstrap["seed"], bootstrap["method"], bootstrap["n_replicates"], replicates)
    return Fit(
        replace(settings, family=family),
        int(facts["seed"]),
        tuple(columns) if columns else None,
        as_codes([*document["missing_values"], dict(document.get("column_codes", {}))]),
        dict(document.get("source", {})),
        family.from_lists(document),
        Score.from_json(facts),
        tuple(map(float, facts["history"])),
        bool(facts["converged"]),
        bool(facts["degenerate"]),
        str(facts["memory"]),
        tuple(document.get("classes", ())),
        selection and Comparison(selection["criterion"], selection["table"]),
        bootstrap,
        tuple(map(str, document.get("notes", ()))),
        int(facts["n_passes"]) if "n_passes" in facts else None,
        Domain.from_json(document["observed"], n_columns) if "observed" in document else None,
        None if shares is None else checked_array("missing_shares", shares, (n_columns,)),
        Extent.from_json(document["extent"]) if "extent" in document else None,
        int(updates.get("count", 0)),
        updates.get("ancestor"),
    )


def checked_fit(document: Json) -> Fit:
    """From a file, which anyone may have written. The kernels check no bounds, so every shape is checked here."""
    fit = fit_from_json(document)
    family, n_columns = fit.family, len(document["means"][0])
    size, n_all = family.n_components, family.n_all
    if fit.columns and len(fit.columns) != fit.n_columns:
        raise ValueError("the parameters do not match the columns")
    if "column_scales" in document and fit.encoding.scales is None:
        raise ValueError("the scales do not match the settings")
    for parameters in (fit.parameters, *(fit.bootstrap.parameters if fit.bootstrap else ())):
        checked_weights("weights", parameters.proportions, n_all)
        checked_gaussians(parameters, size, n_columns)
        if (parameters.factors and len(parameters.factors.basis)) != (family.factors and family.factors.count):
            raise ValueError("the factors do not match the settings")
        for name, width in family.table_widths(n_columns).items():
            if abs(checked_array(name, parameters.tables[name], (n_all, width)) - 0.5).max(initial=0) > 0.5 + 1e-9:
                raise ValueError(f"{name} are not probabilities")
    return fit
