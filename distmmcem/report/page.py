"""The HTML report: one page that loads nothing and runs nothing."""

import base64
import io
import warnings
from dataclasses import dataclass
from html import escape
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from distmmcem import __version__
from distmmcem.report.charts import colour
from distmmcem.report.summary import Summary

if TYPE_CHECKING:  # matplotlib is an extra
    from matplotlib.figure import Figure

_MOST_TABLED_COLUMNS = 40
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; max-width: 60rem; margin: 2rem auto; padding: 0 1rem; }
h1 { font-size: 1.6rem; margin-bottom: 0; overflow-wrap: anywhere; }
h2 { font-size: 1.2rem; margin: 2.2rem 0 .3rem; border-bottom: 1px solid #ddd; }
p { margin: .4rem 0; } .note { color: #666; } img { max-width: 100%; }
.warning { background: #fff3cd; border-left: 4px solid #e69f00; padding: .5rem .8rem; }
.wide { overflow-x: auto; } summary { cursor: pointer; margin: .3rem 0; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: .5rem 0; }
th, td { padding: .2rem .7rem; text-align: right; border-bottom: 1px solid #eee; white-space: nowrap; }
tbody th { text-align: left; font-weight: normal; } thead th { border-bottom: 1px solid #999; }
"""


@dataclass(frozen=True, eq=False)
class Picture:
    title: str
    caption: str
    figure: "Figure"


def render_page(source: str, summary: Summary, pictures: list[Picture], ranking: pd.DataFrame | None) -> str:
    body = [f"<h1>Gaussian mixture for {escape(source)}</h1>", *_facts(summary), *_parameters(summary)]
    for picture in pictures:
        body += [f"<h2>{picture.title}</h2><p class='note'>{picture.caption}</p>", _image(picture)]
    if ranking is not None:
        body += [
            "<h2>The best models</h2>",
            _table(ranking.head(10).drop(columns=["aic", "n_parameters"]), index=False, float_format="{:,.2f}"),
        ]
    return (
        "<!DOCTYPE html>\n<html lang='en'><head><meta charset='utf-8'>"
        "<meta name='viewport' content='width=device-width, initial-scale=1'>"
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"<title>Gaussian mixture for {escape(source)}</title><style>{_STYLE}</style></head><body>\n"
        + "\n".join(body)
        + f"\n<p class='note'>Made by distmmcem {__version__}.</p></body></html>\n"
    )


def _facts(summary: Summary) -> list[str]:
    if not summary["n_iter"]:
        return [f"<p class='note'>{summary['n_components']} component(s), given and not fitted.</p>"]
    parts = [
        f"<p class='note'>Model {escape(summary['covariance_type'])} with {summary['n_components']} component(s), "
        f"fitted to {round(summary['n_rows'], 1):,} rows by {escape(summary['method'])} with seed "
        f"{summary['seed']}.</p>",
        *(f"<p class='note'>{escape(remark)}.</p>" for remark in summary.remarks()),
    ]
    if summary["degenerate"]:
        parts.append("<p class='warning'>The fit is degenerate: a component collapsed or is empty.</p>")
    if not summary["converged"]:
        parts.append(f"<p class='warning'>The fit did not converge in {summary['n_iter']} iteration(s).</p>")
    figures = {"log-likelihood": "log_likelihood", "BIC": "bic", "ICL": "icl", "AIC": "aic"}
    facts = {label: f"{summary[key]:,.2f}" for label, key in figures.items()}
    facts |= {"parameters": summary["n_parameters"], "iterations": summary["n_iter"]}
    notes = [f"<p class='warning'>{escape(note)}</p>" for note in summary["notes"]]
    return [*parts, _table(pd.DataFrame([facts]), index=False), *["<h2>Notes</h2>"] * bool(notes), *notes]


def _parameters(summary: Summary) -> list[str]:
    names = summary.names
    components = [f"component {g}" for g in range(summary["n_components"])]
    covariances = np.array(summary["covariances"])
    spreads = np.sqrt(covariances.diagonal(0, 1, 2))
    parts = ["<h2>Weights and means</h2>", _table(summary.table(summary).set_axis(components, axis=1))]
    if bootstrap := summary.get("bootstrap"):
        errors = summary.table(bootstrap["standard_errors"]).set_axis(components, axis=1)
        parts += [f"<h2>Their standard errors, from {bootstrap['n_replicates']} replicates</h2>", _table(errors)]
    parts += ["<h2>Standard deviations and correlations</h2>", _table(pd.DataFrame(spreads.T, names, components))]
    if len(names) > _MOST_TABLED_COLUMNS:
        return [*parts, "<p class='note'>The correlations are too many to show; the model file has them.</p>"]
    for g, component in enumerate(components):
        correlations = pd.DataFrame(covariances[g] / np.outer(spreads[g], spreads[g]), names, names)
        heading = f"<summary><span style='color:{colour(g)}'>&#9679;</span> Correlations in {component}</summary>"
        parts.append(f"<details>{heading}{_table(correlations, float_format='{:.2f}')}</details>")
    return parts


def _table(frame: pd.DataFrame, index: bool = True, float_format: str = "{:.5g}") -> str:
    return (
        f"<div class='wide'>{frame.to_html(border=0, escape=True, index=index, float_format=float_format.format)}</div>"
    )


def _image(picture: Picture) -> str:
    png = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the tables have the names in full
        picture.figure.savefig(png, format="png", dpi=110)
    return f"<img alt='{picture.title}' src='data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}'>"
