"""A fit in a few lines."""

from typing import Any

import numpy as np
import pandas as pd

from distmmcem.errors import printable
from distmmcem.fitting.result import Fit
from distmmcem.model.replicates import Bootstrap


class Summary(dict[str, Any]):
    """A dictionary of plain values, ready for `json.dumps`, that prints as a table."""

    @classmethod
    def of(cls, fit: Fit) -> "Summary":
        settings, score, n_parameters = fit.settings, fit.score, fit.n_parameters
        n_components, n_columns = fit.parameters.means.shape
        optional = {
            "prior": fit.prior and fit.prior.as_lists(),
            "labeled_rows": list(map(_count, fit.labelled)),
            "classes": list(fit.classes),
            "bootstrap": fit.bootstrap and _bootstrap(fit.bootstrap),
        }
        return cls(
            covariance_type=settings.covariance_type,
            n_components=n_components,
            method=settings.method,
            missingness=settings.missingness,
            equal_weights=settings.equal_weights,
            n_rows=_count(score.n_rows),
            n_columns=n_columns,
            columns=fit.columns and list(fit.columns),
            log_likelihood=score.log_likelihood,
            n_parameters=n_parameters,
            bic=score.bic(n_parameters),
            aic=score.aic(n_parameters),
            icl=score.icl(n_parameters),
            n_iter=len(fit.history),
            converged=fit.converged,
            degenerate=fit.degenerate,
            seed=fit.seed,
            memory=fit.memory,
            **fit.parameters.as_lists(),
            **{name: part for name, part in optional.items() if part},
        )

    @property
    def names(self) -> list[str]:
        return list(self["columns"] or [f"column {j}" for j in range(self["n_columns"])])

    def remarks(self) -> list[str]:
        """A line for each option that goes beyond a plain mixture."""
        lines = []
        if self["missingness"] != "ignorable":
            lines.append(
                f"Missingness {self['missingness']}: the criteria include the holes, unlike an ignorable fit's"
            )
        if "labeled_rows" in self:
            named = ", ".join(f"{g} is {printable(name)}" for g, name in enumerate(self.get("classes", ())))
            lines.append(f"{sum(self['labeled_rows']):,} rows have a known label" + (f": {named}" if named else ""))
        if "prior" in self:
            lines.append("With a conjugate prior: these are posterior modes")
        if "noise" in self:
            lines.append(f"Uniform noise (label -1) has weight {self['noise']['weight']:.4g}")
        if self["equal_weights"]:
            lines.append("The components have equal weights")
        return lines

    def table(self, values: dict[str, Any]) -> pd.DataFrame:
        """Weights, means and rates, with a column for each component."""
        rows = [values["weights"], *np.transpose(values["means"]), *np.transpose(values.get("missing_rates", []))]
        labels = ["weight", *(f"{what} of {name}" for what in ("mean", "missing rate") for name in self.names)]
        return pd.DataFrame(rows, labels[: len(rows)]).rename_axis(columns="component")

    def __repr__(self) -> str:
        outcome = "Converged" if self["converged"] else "NOT CONVERGED"
        lines = [
            f"Gaussian mixture {self['covariance_type']} with {self['n_components']} component(s), fitted to "
            f"{self['n_rows']:,} rows x {self['n_columns']} column(s)",
            f"{outcome} after {self['n_iter']} iteration(s) of {self['method']}, seed {self['seed']}, "
            f"memory {self['memory']}",
            *(["DEGENERATE: a component collapsed or is empty; the criteria mean nothing"] * self["degenerate"]),
            *self.remarks(),
            f"log-likelihood {self['log_likelihood']:,.3f}, {self['n_parameters']} parameters",
            f"BIC {self['bic']:,.3f}, ICL {self['icl']:,.3f}, AIC {self['aic']:,.3f} (lower is better)",
            "",
            _as_text(self.table(self), 6),
        ]
        if bootstrap := self.get("bootstrap"):
            errors = _as_text(self.table(bootstrap["standard_errors"]), 3)
            lines += ["", f"Standard errors from {bootstrap['n_replicates']} bootstrap replicates", errors]
        return "\n".join(lines)


class ClassifierSummary(dict[str, Any]):
    """The same for a classifier."""

    def __repr__(self) -> str:
        names, mixtures = [printable(str(name)) for name in self["classes"]], self["mixtures"]
        weights = ", ".join(f"{name} ({weight:.3g})" for name, weight in zip(names, self["class_weights"], strict=True))
        head = (
            f"Classifier of {len(names)} classes: {weights}\n"
            f"log-likelihood {self['log_likelihood']:,.3f}, {self['n_parameters']} parameters, BIC {self['bic']:,.3f}"
        )
        titles = [f"Class {name}" for name in names] if len(mixtures) == len(names) else ["The classes, in that order"]
        return "\n\n".join([head, *(f"{title}:\n{each}" for title, each in zip(titles, mixtures, strict=True))])


def _bootstrap(bootstrap: Bootstrap) -> dict[str, Any]:
    parts = {"standard_errors": bootstrap.standard_errors, "intervals": bootstrap.intervals(0.95)}
    lists = {part: {name: each.tolist() for name, each in values.items()} for part, values in parts.items()}
    return {"n_replicates": len(bootstrap), "level": 0.95, **lists}


def _count(weight: float) -> float:
    return int(weight) if weight.is_integer() else weight


def _as_text(table: pd.DataFrame, digits: int) -> str:
    return table.rename(index=printable).to_string(float_format=f"{{:.{digits}g}}".format, line_width=110)
