"""A fit in a few lines."""

import textwrap
from collections.abc import Iterable
from functools import partial
from itertools import pairwise, starmap

import numpy as np
import pandas as pd

from distmmcem.analysis.bootstrap import highest_level, percentile_intervals, replicated_estimates, standard_errors
from distmmcem.analysis.clusters.merged_file import Merge
from distmmcem.analysis.clusters.merging import Level
from distmmcem.analysis.clusters.profile import feature_labels
from distmmcem.common.arrays import Json
from distmmcem.errors import counted, figure, printable
from distmmcem.fitting.fit import Comparison, Fit
from distmmcem.model import terms
from distmmcem.model.criteria import CRITERIA
from distmmcem.model.encoding import Encoding
from distmmcem.model.family import term_defaults
from distmmcem.model.scales import Scales
from distmmcem.model.terms.categorical import TABLE
from distmmcem.model.terms.constant import constants_in
from distmmcem.model.terms.robust import TAILS
from distmmcem.model.terms.scaled import scaled_labels
from distmmcem.report import html
from distmmcem.report.abridged import few_of_a_kind, first_rows

_HEADINGS = {
    "covariance_type": "model",
    "n_components": "G",
    "n_factors": "q",
    "n_parameters": "df",
    "smallest_share": "smallest",
}


class Summary(Json):
    """A dictionary of plain values, ready for `json.dumps`, that prints as a table."""

    @classmethod
    def of(cls, fit: Fit) -> "Summary":
        settings, score, n_parameters = fit.settings, fit.score, fit.n_parameters
        n_components, n_columns = len(fit.parameters.means), fit.n_columns
        options = term_defaults() | fit.family.options()
        optional = {**fit.family.stored(), "classes": list(fit.classes), "bootstrap": fit.bootstrap and _bootstrap(fit)}
        summary = cls(
            covariance_type=settings.covariance_type,
            n_components=n_components,
            method=settings.method,
            missingness=options["missingness"],
            equal_weights=options["equal_weights"],
            n_rows=_count(score.n_rows),
            n_columns=n_columns,
            columns=fit.columns and list(fit.columns),
            log_likelihood=score.log_likelihood,
            n_parameters=n_parameters,
            bic=score.bic(n_parameters),
            aic=score.aic(n_parameters),
            icl=score.icl(n_parameters),
            n_iter=len(fit.history),
            n_passes=fit.n_passes,
            converged=fit.converged,
            degenerate=fit.degenerate,
            seed=fit.seed,
            memory=fit.memory,
            notes=list(fit.notes),
            **fit.family.as_lists(fit.parameters),
            **{name: part for name, part in optional.items() if part},
        )
        if fit.family.factors:
            summary["n_factors"] = fit.family.factors.count
        for name, value in fit.family.options().items():
            summary.setdefault(name, value)
        if settings.weight_kind != "frequency":
            summary["weight_kind"] = settings.weight_kind
        if fit.is_given:
            summary.update(dict.fromkeys(["log_likelihood", *CRITERIA]))
        return summary

    @property
    def names(self) -> list[str]:
        """Of the numeric columns, on their scales."""
        return list(map(str, scaled_labels(self._encoding)))

    @property
    def _encoding(self) -> Encoding:
        levels = {each["column"]: each["values"] for each in self.get("levels", ())}
        scales = self.get("column_scales") and Scales.from_json(self["column_scales"], len(self["means"][0]))
        labels = tuple(self["columns"] or [f"column {j}" for j in range(self["n_columns"])])
        return Encoding(labels, levels, None, scales, constants=constants_in(self))

    def remarks(self) -> list[str]:
        """A line for each option that goes beyond a plain mixture."""
        survey = ["Survey weights: the number of rows is Kish's effective one"] * ("weight_kind" in self)
        return [*(remark for kind in terms.TERMS if (remark := kind.remark(self))), *survey]

    def table(self, values: Json) -> pd.DataFrame:
        """Weights, means and the terms' tables, with a column for each component."""
        nouns = {"means": "mean"} | {
            name: noun for kind in terms.TERMS for name, noun in kind.tables.items() if noun and name in values
        }
        rows = [values["weights"], *(row for name in nouns for row in np.transpose(values[name]))]
        names = dict.fromkeys(nouns, self.names) | {TABLE: feature_labels(self._encoding)[len(self.names) :]}
        labels = ["weight", *(f"{noun} of {each}" for name, noun in nouns.items() for each in names[name])]
        return pd.DataFrame(rows, labels).rename_axis(columns="component")

    def facts(self) -> list[str]:
        if not self["n_iter"]:
            return [f"Gaussian mixture of {counted(self['n_components'], 'given component')}"]
        outcome = "Converged" if self["converged"] else "NOT CONVERGED"
        passes = f" and {self['n_passes']} passes over the data" if self.get("n_passes") else ""
        kind = (
            f"{'Student t' if TAILS in self else 'Gaussian'} mixture {self['covariance_type']}"
            if self.names
            else "Latent class model"
        )
        return [
            f"{kind} with {counted(self['n_components'], 'component')}, fitted to "
            f"{round(self['n_rows'], 1):,} rows x {counted(self['n_columns'], 'column')}",
            f"{outcome} after {counted(self['n_iter'], 'iteration')} of {self['method']}{passes}, seed {self['seed']}, "
            f"memory {self['memory']}",
            *(["DEGENERATE: a component collapsed or is empty; the criteria mean nothing"] * self["degenerate"]),
            *self.remarks(),
            f"log-likelihood {self['log_likelihood']:,.3f}, {self['n_parameters']} parameters",
            f"BIC {self['bic']:,.3f}, ICL {self['icl']:,.3f}, AIC {self['aic']:,.3f} (lower is better)",
        ]

    def __repr__(self) -> str:
        lines = [*self.facts(), "", _as_text(self.table(self), 6)]
        if bootstrap := self.get("bootstrap"):
            errors = _as_text(self.table(bootstrap["standard_errors"]), 3)
            lines += ["", f"Standard errors from {bootstrap['n_replicates']} bootstrap replicates", errors]
        if notes := self.get("notes"):
            wrap = textwrap.TextWrapper(110, "- ", "  ", break_long_words=False, break_on_hyphens=False).fill
            lines += ["", "Notes", *(wrap(printable(note)) for note in few_of_a_kind(notes))]
        return "\n".join(lines)

    def as_html(self) -> str:
        return html.render(
            html.Text(self.facts()), *self.as_blocks(), html.Bullets(few_of_a_kind(self.get("notes", ())))
        )

    def as_blocks(self, unseen: Iterable[tuple[str, int]] = ()) -> list[html.Block]:
        """A dash stands for the mean of each `unseen` column and component."""
        table = self.table(self).astype(object)
        for name, component in unseen:
            table.loc[table.index == f"mean of {name}", table.columns[component]] = "\N{EN DASH}"
        blocks: list[html.Block] = [html.Table.of(table, partial(figure, digits=5))]
        if bootstrap := self.get("bootstrap"):
            blocks.append(html.Text([f"Their standard errors, from {bootstrap['n_replicates']} bootstrap replicates"]))
            blocks.append(html.Table.of(self.table(bootstrap["standard_errors"]), partial(figure, digits=3)))
        return blocks

    _repr_html_ = as_html


class ClassifierSummary(Json):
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


def as_frame(selection: Comparison) -> pd.DataFrame:
    """A file of release 0.1.0 lacks the last three figures."""
    table, figures = pd.DataFrame(selection.table), ["log_likelihood", *CRITERIA, "sabic", "entropy", "smallest_share"]
    kinds = dict.fromkeys(figures, "float64") | {"n_factors": "Int64"}
    return table.astype({name: kind for name, kind in kinds.items() if name in table})


def title_of(table: pd.DataFrame, criterion: str) -> str:
    return f"The best of {len(table)} models by {criterion.upper()} (lower is better)"


def leaders(table: pd.DataFrame, count: int = 10) -> pd.DataFrame:
    """The first rows as text, with short headings and the status last."""
    shown = table.head(count)[[*table.columns.drop("status"), "status"]].copy()
    for name in shown.select_dtypes(float):
        style = {"entropy": "{:.3f}", "smallest_share": "{:.1%}"}.get(str(name), "{:.2f}")
        shown[name] = shown[name].map(style.format, na_action="ignore").fillna("")
    return shown.rename(columns=_HEADINGS)


def describe_leaders(table: pd.DataFrame, criterion: str) -> str:
    return f"{title_of(table, criterion)}:\n{leaders(table).to_string(index=False)}"


def entropy_curve(merge: Merge) -> pd.DataFrame:
    def joined(level: Level, following: Level) -> str:
        return " and ".join("+".join(map(str, group)) for group in level.groups if group not in following.groups)

    return pd.DataFrame(
        {
            "n_clusters": [len(level.groups) for level in merge.levels],
            "entropy": [level.entropy for level in merge.levels],
            "overlap": np.array([level.overlap for level in merge.levels], float),
            "limit": [*(level.limit for level in merge.levels[:-1]), np.nan],
            "joined": [*starmap(joined, pairwise(merge.levels)), ""],
        }
    )


def describe_merge(merge: Merge) -> tuple[str, str]:
    """What was done, and how to read the curve."""
    groups = ", ".join("+".join(map(str, group)) for group in merge.clusters.groups)
    return (
        f"{counted(len(merge.levels), 'component')} in {counted(merge.n_clusters, 'cluster')}: {groups}",
        "The next two to be joined are separate if their overlap is below the limit",
    )


def _bootstrap(fit: Fit) -> Json:
    replicates = replicated_estimates(fit)
    parts = {"standard_errors": standard_errors(replicates), "intervals": percentile_intervals(replicates, 0.95)}
    lists = {part: {name: each.tolist() for name, each in values.items()} for part, values in parts.items()}
    count = len(replicates["weights"])
    return {"n_replicates": count, "level": 0.95, "level_reached": min(0.95, highest_level(count)), **lists}


def _count(weight: float) -> float:
    return int(weight) if weight.is_integer() else weight


def _as_text(table: pd.DataFrame, digits: int) -> str:
    shown, remark = first_rows(table)
    text = shown.rename(index=printable).to_string(float_format=f"{{:.{digits}g}}".format, line_width=110)
    return "\n".join([text, *remark])
