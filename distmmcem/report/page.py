"""The HTML report: one page that loads nothing and runs nothing. The findings come first, and the parameters last."""

import base64
import io
import re
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from html import escape
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from distmmcem import __version__
from distmmcem.analysis.clusters.directions import coordinates, features
from distmmcem.analysis.clusters.profile import columns_of_levels, hardly_observed
from distmmcem.analysis.clusters.samples import EvenSample
from distmmcem.analysis.clusters.unusual import LEVEL
from distmmcem.model.parameters import Parameters
from distmmcem.report import charts, cluster_charts, curve_charts, html
from distmmcem.report.abridged import few_of_a_kind
from distmmcem.report.findings import Findings
from distmmcem.report.inspection import Inspection
from distmmcem.report.stretches import Naming
from distmmcem.report.summary import Summary, as_frame, entropy_curve, leaders

if TYPE_CHECKING:  # matplotlib is an extra
    from matplotlib.axes import Axes

_MOST_TABLED_COLUMNS = 40
_MOST_PROFILED = 12
_TABLED_PLACES = 25  # along an order
_RAREST_PATTERN = 0.005  # of the rows. If none is commoner, the chart shows a few rows at random
MAPPED_ROWS = 4_000
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #222; max-width: 48rem; margin: 2rem auto; padding: 0 1rem; }
h1, p, li, h3 { overflow-wrap: anywhere; } h1 { font-size: 1.7rem; margin-bottom: .3rem; }
h2 { font-size: 1.25rem; margin: 2.4rem 0 .4rem; border-bottom: 1px solid #ddd; }
p { margin: .4rem 0; } .lead { font-size: 1.25rem; font-weight: 600; } .note { color: #666; font-size: .9rem; }
img { width: 100%; max-width: 40rem; } ul { padding-left: 1.2rem; } li { margin: .3rem 0; }
.cards { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(19rem, 100%), 1fr)); gap: .7rem; }
.cards { margin-top: 1rem; } .card { border-left: 5px solid; background: #f7f7f7; padding: .5rem .8rem; }
.card h3 { font-size: 1rem; margin: 0; } .card p { font-size: .9rem; margin: .25rem 0 0; }
.warning { background: #fff3cd; border-left: 4px solid #e69f00; padding: .5rem .8rem; }
.wide { overflow-x: auto; } summary { cursor: pointer; margin: .3rem 0; }
table { border-collapse: collapse; font-size: .85rem; font-variant-numeric: tabular-nums; margin: .5rem 0; }
th, td { padding: .2rem .5rem; text-align: right; border-bottom: 1px solid #eee; white-space: nowrap; }
tbody th { text-align: left; font-weight: normal; } thead th { border-bottom: 1px solid #999; }
"""


def render_page(source: str, findings: Findings, summary: Summary, inspection: Inspection, sample: EvenSample) -> str:
    """The `sample` is for the map."""
    summary = _renamed(summary, findings.naming, inspection.names)
    body = [
        f"<h1>Clusters in {escape(source)}</h1>",
        *_findings(findings, summary),
        *_profiles(findings),
        *_selection(findings),
        *_holes(findings, inspection),
        *_map(findings, sample, inspection),
        *_unusual(findings),
        *_parameters(summary, findings.clusters.fit.parameters),
        html.lines([f"Made by distmmcem {__version__}."], "note"),
    ]
    return (
        "<!DOCTYPE html>\n<html lang='en'><head><meta charset='utf-8'>"
        "<meta name='viewport' content='width=device-width, initial-scale=1'>"
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f"<title>Clusters in {escape(source)}</title><style>{_STYLE}</style></head><body>\n"
        + "\n".join(body)
        + "\n</body></html>\n"
    )


def _renamed(summary: Summary, naming: Naming, labels: list[str]) -> Summary:
    """A note's remedy needs the column's own label, so that is kept unless it is a count that stands for a date."""
    if not (naming.dates or naming.orders):
        return summary
    notes = [
        re.sub(r"(?<=')[^'\s]+(?=')", lambda label: naming.dates.get(label[0], label[0]), note)
        for note in summary["notes"]
    ]
    return Summary(summary, columns=list(map(naming.name, labels)), notes=notes)


def _findings(findings: Findings, summary: Summary) -> Iterator[str]:
    yield html.lines([findings.headline()], "lead")
    yield html.lines([" ".join(findings.overview())])
    if summary["degenerate"]:
        yield html.lines(["The fit is degenerate: a component collapsed or is empty."], "warning")
    if not summary["converged"]:
        yield html.lines([f"The fit did not converge in {summary['n_iter']} iteration(s)."], "warning")
    yield "<div class='cards'>"
    sizes = findings.sizes
    for label, size, share in zip(sizes.index, sizes["size"], sizes["share"], strict=True):
        title = f"{findings.name(label)}: {share:.{0 if share >= 0.02 else 1}%}, {size:,.0f} rows"
        texts = html.lines([findings.marks(label)]) + html.lines([findings.sureness(label)], "note")
        yield f"<div class='card' style='border-color:{charts.colour(label)}'><h3>{escape(title)}</h3>{texts}</div>"
    yield "</div>"
    if findings.naming.orders and len(findings.clusters.groups) > 1:
        yield html.lines(["A figure for a stretch is the average over its columns."], "note")
    if summary["notes"]:
        yield "<h2>Notes</h2>" + html.bullets(few_of_a_kind(summary["notes"]))


def _profiles(findings: Findings) -> Iterator[str]:
    if findings.naming.orders:
        yield from _curves(findings)
    if len(findings.sizes) > 1:
        yield from _dots(findings)
    yield _folded("Each cluster's means, in the columns' own units", "".join(_means(findings)))


def _curves(findings: Findings) -> Iterator[str]:
    profile, orders = findings.profile, findings.naming.orders
    shown = curve_charts.most_telling(orders, profile)
    caption = "A line is a cluster's mean, and its band one standard deviation to either side."
    if curve_charts.rests_on_model(profile)[findings.naming.are_ordered(profile["column"])].any():
        caption += " A dotted line rests on the model: that cluster has hardly any exact values there."
    if len(shown) < len(orders):
        caption += f" These are the {len(shown)} of {len(orders)} variables that tell the clusters apart best."
    yield _heading("Each cluster's curve", caption)
    for order in shown:
        draw = partial(curve_charts.draw_panels, profile=profile, order=order)
        yield _image("Curves", draw, curve_charts.height(profile, order))


def _dots(findings: Findings) -> Iterator[str]:
    """For the columns that are in no order."""
    naming, n_clusters = findings.naming, len(findings.sizes)
    profile = findings.supported[~naming.are_ordered(findings.supported["column"])]
    if profile.empty or (naming.orders and not profile["separation"].any()):
        return
    shown, n_columns = profile.head(_MOST_PROFILED * n_clusters), len(profile) // n_clusters
    shown = shown.assign(column=shown["column"].map(naming.name))
    kinds = "other " * bool(naming.orders) + "columns" + " and levels" * bool(findings.clusters.fit.encoding.levels)
    which = f"The {_MOST_PROFILED} of {n_columns:,} {kinds}" if len(shown) < len(profile) else f"The {kinds}"
    caption = (
        f"{which} that tell the clusters apart best come first. A dot is a mean, and a bar one standard deviation."
    )
    if hardly_observed(shown).any():
        caption += " A hollow dot rests on the model: that cluster has hardly any exact values there."
    height = cluster_charts.profile_height(len(shown) // n_clusters, n_clusters)
    yield _heading(f"What {'else ' * bool(naming.orders)}marks each cluster", caption)
    yield _image("Profiles", lambda axes: cluster_charts.draw_profiles(axes, shown), height)


def _means(findings: Findings) -> Iterator[str]:
    means, naming = _by_cluster(findings, "mean").rename(index=str), findings.naming
    for order in curve_charts.most_telling(naming.orders, findings.profile):
        count = len(order.columns)
        places = np.linspace(0, count - 1, count if count <= 2 * _TABLED_PLACES else _TABLED_PLACES).round().astype(int)
        if len(places) < count:
            yield html.lines([f"At {len(places)} of the {count:,} columns."], "note")
        yield html.table(means.loc[[order.columns[j] for j in places]].rename(index=naming.name), "{:.4g}")
    if len(others := means[~naming.are_ordered(means.index)]):
        yield html.table(others.rename(index=naming.name), "{:.4g}")


def _selection(findings: Findings) -> Iterator[str]:
    if (selection := findings.clusters.fit.selection) is not None:
        table, gaussian = as_frame(selection), findings.clusters.fit.n_numeric > 0
        caption = "A line for each shape of component. " * gaussian + "Degenerate fits are left out."
        yield _heading("Model selection", caption)
        yield _image("Model selection", lambda axes: charts.draw_criterion(axes, table, selection.criterion, gaussian))
        yield _folded("The best models", html.table(leaders(table), index=False))
    if findings.merge.n_clusters < len(curve := entropy_curve(findings.merge)):
        caption = "The two clusters that overlap most are joined, for as long as their bar is above the line."
        yield _heading("From components to clusters", caption)
        yield _image("Merging", lambda axes: cluster_charts.draw_overlaps(axes, curve, findings.merge.n_clusters), 2.4)
        yield _folded("The steps", html.table(curve, "{:,.2f}", index=False))


def _holes(findings: Findings, inspection: Inspection) -> Iterator[str]:
    encoding, naming = findings.clusters.fit.encoding, findings.naming
    missing = 1 - _by_cluster(findings, "observed").rename(index=columns_of_levels(encoding)).rename(index=str)
    missing, title = missing[~missing.index.duplicated()], f"Missing {'and censored ' * encoding.censors}values"
    if (missing := missing[missing.max(axis=1) > 1e-9]).empty:
        yield _heading(title, "There are none.")
        return
    alone = missing[~naming.are_ordered(missing.index)].rename(index=naming.name)
    shown = alone.iloc[np.argsort(alone.min(axis=1) - alone.max(axis=1), kind="stable")[:_MOST_PROFILED]]
    has_curves, uneven = len(alone) < len(missing), ", with the most uneven first" * (len(alone) == len(missing))
    if n_holed := np.count_nonzero(inspection.missing_shares):
        caption = (
            f"{inspection.missing_shares.mean():.1%} of the cells are missing, in {n_holed:,} column(s). "
            f"These are the shares in each cluster{', together with the cells past a limit' * encoding.censors}"
            f"{uneven}. A mean rests on the model where much is missing."
        )
    else:
        caption = f"No cell is missing. These are the shares past a limit in each cluster{uneven}."
    yield _heading(title, caption)
    if has_curves:
        yield html.lines([" ".join(findings.holes())])
        for order in curve_charts.most_telling(naming.orders, findings.profile):
            yield _image(title, partial(curve_charts.draw_missing_curves, profile=findings.profile, order=order), 3.0)
    if len(shown):
        yield html.shaded(shown)
    if n_holed:
        yield _folded("Which go missing together", _patterns(inspection, naming))


def _patterns(inspection: Inspection, naming: Naming) -> str:
    patterns, shares = inspection.patterns(12)
    if shares[0] < _RAREST_PATTERN:
        return html.lines([f"No pattern of missing columns is shared by {_RAREST_PATTERN:.1%} of the rows."])
    names = list(map(naming.name, inspection.names))
    return _image(
        "Patterns", lambda axes: charts.draw_patterns(axes, names, inspection.missing_shares, patterns, shares)
    )


def _map(findings: Findings, sample: EvenSample, inspection: Inspection) -> Iterator[str]:
    clusters, posteriors = findings.clusters, findings.clusters.posteriors(sample.cells, sample.marks)
    rows, names = features(clusters, sample.cells, sample.marks)
    in_table = dict(zip(map(str, clusters.fit.encoding.labels), inspection.names, strict=True))
    names = [in_table.get(name, name) if name.isdigit() else name for name in names]  # the model may have had no names
    labels, incomplete = clusters.labels[posteriors.argmax(axis=1)], sample.incomplete
    hollow = incomplete if incomplete.mean() < 0.8 else np.zeros_like(incomplete)
    drawn = coordinates(clusters, rows), labels, hollow, rows, names, findings.naming
    which = "The rows" if len(rows) == inspection.overview.n_rows else f"A sample of {len(rows):,} rows"
    along = "best separate the clusters" if len(clusters.groups) > 1 else "have the most variance"
    caption = f"{which}, on the two directions that {along}." if rows.shape[1] > 1 else f"{which}, by cluster."
    if hollow.any() and rows.shape[1] > 1:
        caption += f" Hollow ones have holes{' or cells past a limit' * clusters.fit.encoding.censors}."
    yield _heading("A map of the rows", caption)
    yield _image("Map", lambda axes: cluster_charts.draw_map(axes, *drawn), 5.0)
    if posteriors.shape[1] > 1:
        picture = _image("Uncertainty", lambda axes: charts.draw_uncertainty(axes, posteriors, incomplete))
        yield _folded("How likely a row's label is to be wrong", picture)


def _unusual(findings: Findings) -> Iterator[str]:
    if (found := findings.unusual) is None or not found.n_tested:
        return
    caption = (
        f"{found.n_below:,} of the {found.n_tested:,} rows lie further out than the model allows at the {LEVEL:.1%} "
        f"level, where chance would give about {LEVEL * found.n_tested:,.{int(found.n_tested < 10 / LEVEL)}f}."
    )
    if not found.rows:
        yield _heading("Unusual rows", caption)
        return
    caption += " These are the furthest, counted from 0, each with the cell that fits the rest of its row worst."
    shown = pd.DataFrame(found.rows)
    columns = {
        "row": shown["position"].map("{:,}".format),
        "p-value": ["<1e-15" if p < 1e-15 else f"{p:.1g}" for p in shown["pvalue"]],
        "column": shown["column"].map(findings.naming.name),
        "value": shown["value"].map("{:,.6g}".format),
        "standard deviations off": shown["residual"].map("{:+,.1f}".format),
    }
    yield _heading("Unusual rows", caption) + html.table(pd.DataFrame(columns), index=False)


def _parameters(summary: Summary, parameters: Parameters) -> Iterator[str]:
    names = summary.names
    yield "<h2>The model</h2>" + html.lines(summary.facts(), "note")
    yield _folded("Weights and means", summary.tables_as_html())
    if not names:
        return
    spreads = np.sqrt(parameters.column_variances)
    yield _folded("Standard deviations", html.table(pd.DataFrame(spreads.T, names).rename_axis(columns="component")))
    if len(names) > _MOST_TABLED_COLUMNS:
        yield html.lines(["The correlations are too many to show; the model file has them."], "note")
        return
    tables = [
        html.lines([f"Component {g}"]) + html.table(pd.DataFrame(each / np.outer(own, own), names, names), "{:.2f}")
        for g, (each, own) in enumerate(zip(parameters.of_columns(slice(None)).covariances, spreads, strict=True))
    ]
    yield _folded("Correlations", "".join(tables))


def _by_cluster(findings: Findings, name: str) -> pd.DataFrame:
    labels = findings.clusters.labels
    values, columns = findings.profile[name].to_numpy(), findings.profile["column"].to_numpy()[:: len(labels)]
    headings = pd.Index(["noise" if label < 0 else str(label) for label in labels], name="cluster")
    return pd.DataFrame(values.reshape(-1, len(labels)), columns, headings)


def _heading(title: str, caption: str) -> str:
    return f"<h2>{title}</h2>{html.lines([caption], 'note')}"


def _folded(title: str, contents: str) -> str:
    return f"<details><summary>{title}</summary>{contents}</details>"


def _image(title: str, draw: Callable[["Axes"], object], height: float = 3.8) -> str:
    """Where matplotlib's font lacks a letter of a column's name, the browser draws the text, with its own fonts."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    figure, picture, kind = Figure((6, height), layout="constrained"), io.BytesIO(), "png"
    draw(figure.subplots())
    with warnings.catch_warnings(record=True, action="always") as caught, rc_context({"svg.fonttype": "none"}):
        figure.savefig(picture, format="png", dpi=160)
        if any("missing from" in str(each.message) for each in caught):
            picture, kind = io.BytesIO(), "svg+xml"
            figure.savefig(picture, format="svg", metadata={"Date": None})
    return f"<img alt='{title}' src='data:image/{kind};base64,{base64.b64encode(picture.getvalue()).decode()}'>"
