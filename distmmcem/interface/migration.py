"""The pickles of the releases, as pickles are now: the arguments, the plain attributes and one document.

Those of release 0.1.0 held its inner objects, which are read only as bags of their old fields. Where a class is gone, a
stand-in answers to its name. `Settings` and `Score` still have theirs; should one move, add it to `_GONE`. The package
imports this file, so nothing slow may be imported at its top.
"""

import math
import sys
from types import ModuleType
from typing import Any

_GONE = {
    "distmmcem.fitting.result": ["Fit"],
    "distmmcem.model.values": ["Parameters", "Noise"],
    "distmmcem.model.prior": ["Prior"],
    "distmmcem.model.replicates": ["Bootstrap"],
}

Fields = dict[str, Any]
"""Of an object of the release, or of the document."""


class _StandIn:
    pass


class _BootstrapStandIn:
    """Users hold this one, so it turns into today's class. It keeps the old fields for `_document`."""

    def __setstate__(self, state: Fields) -> None:
        import numpy as np

        from distmmcem.bootstrap import Bootstrap

        each = [_lists(parameters) for parameters in state["_fits"]]
        replicates = {name: np.array([lists[name] for lists in each]) for name in each[0] if name != "noise"}
        if "noise" in each[0]:
            replicates["noise_weight"] = np.array([lists["noise"]["weight"] for lists in each])
        vars(self).update(vars(Bootstrap(replicates)), **state)
        self.__class__ = Bootstrap  # type: ignore[assignment]


def provide_old_names() -> None:
    for name, classes in _GONE.items():
        module = sys.modules[name] = ModuleType(name, "Names in the pickles of release 0.1.0.")
        vars(module).update({each: _BootstrapStandIn if each == "Bootstrap" else _StandIn for each in classes})


def upgraded(state: Fields) -> Fields:
    """An estimator's pickled state, as it is pickled today."""
    state = dict(state)
    if isinstance(state.get("_fit"), _StandIn):
        state["_document"] = _document(dict(vars(state.pop("_fit"))))
    constants, levels, columns = (state.pop(name, None) for name in ("_constants", "_constant_levels", "_columns"))
    if constants:
        state["_document"] = _with_constants(state["_document"], constants, levels or {}, columns)
    return state


def _with_constants(document: Fields, values: dict[int, float], levels: dict[int, object], columns: Any) -> Fields:
    """The imputers of both releases kept their constant columns beside a document that knew only the others."""
    n_columns = len(document["means"][0]) + len(document.get("levels", ())) + len(values)
    kept = [j for j in range(n_columns) if j not in values]
    known = {j: None if math.isnan(value) else value for j, value in sorted(values.items())}

    def widened(own: list[object], fill: Any) -> list[object]:
        return [fill(j) if j in known else own[kept.index(j)] for j in range(n_columns)]

    document = document | {
        "columns": columns,
        "constants": [{"column": j, "value": value, "levels": levels.get(j, ())} for j, value in known.items()],
        "levels": [each | {"column": kept[each["column"]]} for each in document.get("levels", ())],
    }
    if (observed := document.get("observed")) is not None:
        fills = {"lowest": known.get, "highest": known.get, "steps": lambda _: 0}
        document["observed"] = {name: widened(observed[name], fill) for name, fill in fills.items()}
        if "open_ends" in observed:
            document["observed"]["open_ends"] = [widened(side, lambda _: False) for side in observed["open_ends"]]
    return document


def _document(fit: Fields) -> Fields:
    bootstrap = fit["bootstrap"] and vars(fit["bootstrap"])
    optional = {
        "source": fit["names_used"],
        "prior": fit["prior"] and _lists(fit["prior"]),
        "labeled_rows": fit["labelled"],
        "classes": fit["classes"],
        "selection": fit["selection"],
        "bootstrap": bootstrap and {**bootstrap["_facts"], "replicates": list(map(_lists, bootstrap["_fits"]))},
    }
    return {
        "format": "distmmcem-model",
        "version": 1,
        "columns": fit["columns"],
        "missing_values": fit["missing_values"],
        "settings": vars(fit["settings"]),
        "fit": {name: fit[name] for name in ("seed", "converged", "degenerate", "memory", "history")}
        | vars(fit["score"]),
        **_lists(fit["parameters"]),
        **{name: part for name, part in optional.items() if part},
    }


def _lists(value: Any) -> Any:
    if isinstance(value, _StandIn):
        return {name: _lists(part) for name, part in vars(value).items() if part is not None}
    return value.tolist() if hasattr(value, "tolist") else value
