"""The report: one page that loads nothing and runs nothing. The findings come first, and the parameters last."""

import re
from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from distmmcem import __version__
from distmmcem.analysis.clusters.directions import coordinates, features
from distmmcem.analysis.clusters.indices import by_components
from distmmcem.analysis.clusters.maps import Map
from distmmcem.analysis.clusters.profile import columns_of_levels, hardly_observed
from distmmcem.analysis.clusters.samples import EvenSample
from distmmcem.analysis.clusters.unusual import LEVEL
from distmmcem.common.arrays import Floats
from distmmcem.errors import counted, figure
from distmmcem.model.parameters import Parameters
from distmmcem.report import charts, cluster_charts, curve_charts, grid_charts, html
from distmmcem.report.abridged import few_of_a_kind
from distmmcem.report.findings import Findings
from distmmcem.report.html import Block, Fold, Heading, Picture, Table, Text
from distmmcem.report.inspection import Inspection
from distmmcem.report.stretches import Naming
from distmmcem.report.study import Study, heading
from distmmcem.report.summary import Summary, as_frame, entropy_curve, leaders

_MOST_CORRELATED = 12  # columns, of which a page's width holds a table
_MOST_PROFILED = 12
_TABLED_PLACES = 25  # along an order
_RAREST_PATTERN = 0.005  # of the rows. If none is commoner, the chart shows a few rows at random
MAPPED_ROWS = 4_000


def render_page(
    source: str,
    findings: Findings,
    summary: Summary,
    inspection: Inspection,
    sample: EvenSample,
    study: Study,
    grid: Map | None,
) -> str:
    """The `sample` is for the map."""
    summary = _renamed(summary, findings.naming, inspection.names)
    posteriors = findings.clusters.posteriors(sample.cells, sample.marks)
    blocks = [
        *_findings(findings, summary),
        *_on_grid(findings, grid),
        *_profiles(findings),
        *study.of_left_out(),
        *study.of_others(),
        *_selection(findings),
        *_classification(findings, sample, posteriors),
        *_holes(findings, inspection),
        *_map(findings, sample, posteriors, inspection),
        *_unusual(findings),
        *_parameters(findings, summary),
        Text([f"Made by distmmcem {__version__}."], "note"),
    ]
    return html.render_page(f"Clusters in {source}", blocks)


def _renamed(summary: Summary, naming: Naming, labels: list[str]) -> Summary:
    """A note's remedy needs the column's own label, so that is kept unless it is a count that stands for a date."""
    if not (naming.dates or naming.orders):
        return summary
    notes = [
        re.sub(r"(?<=')[^'\s]+(?=')", lambda label: naming.dates.get(label[0], label[0]), note)
        for note in summary["notes"]
    ]
    return Summary(summary, columns=list(map(naming.name, labels)), notes=notes)


def _findings(findings: Findings, summary: Summary) -> Iterator[Block]:
    yield Text([findings.headline()], "lead")
    yield Text([" ".join(findings.overview())])
    if summary["degenerate"]:
        yield Text(["The fit is degenerate: a component collapsed or is empty."], "warning")
    if not summary["converged"]:
        yield Text([f"The fit did not converge in {counted(summary['n_iter'], 'iteration')}."], "warning")
    cards = [
        html.Card(findings.title(label), charts.colour(label), findings.marks(label), findings.sureness(label))
        for label in findings.clusters.labels.tolist()
    ]
    yield html.Cards(cards)
    if remarks := list(findings.remarks()):
        yield Text([" ".join(remarks)], "note")
    if summary["notes"]:
        yield Heading("Notes", findings.key() * any("omponent" in note for note in summary["notes"]))
        yield html.Bullets(few_of_a_kind(summary["notes"]))


def _on_grid(findings: Findings, grid: Map | None) -> Iterator[Block]:
    if grid is not None and len(findings.clusters.labels) > 1:
        blank = " A blank place has no value." * bool(np.isnan(grid.values).any())
        yield Heading("Where the clusters lie", f"Each place has its most probable cluster.{blank}")
        yield Picture.of("The grid", partial(grid_charts.draw_grid, found=grid, labels=findings.clusters.labels), 4.2)


def _profiles(findings: Findings) -> Iterator[Block]:
    if findings.naming.orders:
        yield from _curves(findings)
    if len(findings.clusters.labels) > 1:
        yield from _dots(findings)
    yield Fold("Each cluster's means, in the columns' own units", list(_tabled(findings, "mean")))
    yield Fold("Each cluster's standard deviations", list(_tabled(findings, "spread")))


def _curves(findings: Findings) -> Iterator[Block]:
    profile, orders = findings.charted, findings.naming.orders
    shown = curve_charts.most_telling(orders, profile)
    caption = "A line is a cluster's mean, and its band one standard deviation to either side."
    if curve_charts.rests_on_model(profile)[findings.naming.are_ordered(profile["column"])].any():
        caption += " A dotted line rests on the model: that cluster has hardly any exact values there."
    if len(shown) < len(orders):
        caption += f" These are the {len(shown)} of {len(orders)} variables that tell the clusters apart best."
    yield Heading("Each cluster's curve", caption)
    for order in shown:
        draw = partial(curve_charts.draw_panels, profile=profile, order=order)
        yield Picture.of("Curves", draw, curve_charts.height(profile, order))


def _dots(findings: Findings) -> Iterator[Block]:
    """For the columns that are in no order."""
    naming, n_clusters = findings.naming, len(findings.clusters.labels)
    profile = findings.charted.loc[findings.supported.index[~naming.are_ordered(findings.supported["column"])]]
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
    yield Heading(f"What {'else ' * bool(naming.orders)}marks each cluster", caption)
    yield Picture.of("Profiles", lambda axes: cluster_charts.draw_profiles(axes, shown), height)


def _tabled(findings: Findings, name: str) -> Iterator[Block]:
    """A figure that rests on no values is left out."""
    profile, naming, weak = findings.profile, findings.naming, hardly_observed(findings.profile)
    texts = profile[name].map(figure, na_action="ignore")
    if (errors := profile.get(f"{name}_standard_error")) is not None:
        texts += errors.map(lambda each: f" ({figure(each, 2)})")
        yield Text(["With standard errors in brackets, from 100 refits to resampled rows."], "note")
    if weak.any():
        yield Text(["A dash stands where the cluster has hardly any exact values."], "note")
    table = _by_cluster(findings, texts.mask(weak, "\N{EN DASH}")).rename(index=str)
    for order in curve_charts.most_telling(naming.orders, profile):
        count = len(order.columns)
        places = np.linspace(0, count - 1, count if count <= 2 * _TABLED_PLACES else _TABLED_PLACES).round().astype(int)
        if len(places) < count:
            yield Text([f"At {len(places)} of the {count:,} columns."], "note")
        yield Table.of(table.loc[[order.columns[j] for j in places]].rename(index=naming.name))
    if len(others := table[~naming.are_ordered(table.index)]):
        yield Table.of(others.rename(index=naming.name))


def _selection(findings: Findings) -> Iterator[Block]:
    if (selection := findings.clusters.fit.selection) is not None:
        table, gaussian = as_frame(selection), findings.clusters.fit.n_numeric > 0
        yield Heading(
            "Model selection", "A line for each shape of component. " * gaussian + "Degenerate fits are left out."
        )
        yield Picture.of(
            "Model selection", lambda axes: charts.draw_criterion(axes, table, selection.criterion, gaussian)
        )
        indices = leaders(by_components(table).reset_index(), len(table)).drop(columns="model")
        yield Fold("The chosen shape's fit indices, by number of components", [Table.of(indices.set_index("G"))])
        best = leaders(table).drop(columns=["n_rows", "n_starts", "n_reached"], errors="ignore")
        yield Fold("The best models", [Table.of(best.set_index("model"))])
    if findings.clusters.is_merged:
        curve, count = entropy_curve(findings.merge), findings.merge.n_clusters
        caption = "The two clusters that overlap most were joined, step by step. The dark bars are the steps that were "
        yield Heading("From components to clusters", f"{caption}taken, and the line is the usual limit.")
        yield Picture.of("Merging", lambda axes: cluster_charts.draw_overlaps(axes, curve, count), 2.4)
        steps = curve.rename(columns={"n_clusters": "clusters", "joined": "components joined next"})
        yield Fold("The steps", [Table.of(steps.set_index("clusters"), "{:,.2f}".format)])


def _classification(findings: Findings, sample: EvenSample, posteriors: Floats) -> Iterator[Block]:
    if len(labels := findings.clusters.labels) == 1:
        return
    table = findings.classification[labels.tolist()].rename(index=heading, columns=heading)
    yield Heading("How sure the labels are", "For the rows assigned to a cluster, their mean chance of being in each.")
    yield Table.of(table.rename_axis(index="assigned to"), "{:.3f}".format, table)
    picture = Picture.of("Uncertainty", lambda axes: charts.draw_uncertainty(axes, posteriors, sample.incomplete))
    yield Fold("How likely a row's label is to be wrong", [picture])


def _holes(findings: Findings, inspection: Inspection) -> Iterator[Block]:
    encoding, naming = findings.clusters.fit.encoding, findings.naming
    missing = 1 - _by_cluster(findings, findings.profile["observed"])
    missing = missing.rename(index=columns_of_levels(encoding)).rename(index=str)
    missing, title = missing[~missing.index.duplicated()], f"Missing {'and censored ' * encoding.censors}values"
    if (missing := missing[missing.max(axis=1) > 1e-9]).empty:
        yield Heading(title, "There are none" + " in the rows that have any value" * bool(findings.n_empty) + ".")
        return
    alone = missing[~naming.are_ordered(missing.index)].rename(index=naming.name)
    shown = alone.iloc[np.argsort(alone.min(axis=1) - alone.max(axis=1), kind="stable")[:_MOST_PROFILED]]
    has_curves, uneven = len(alone) < len(missing), ", with the most uneven first" * (len(alone) == len(missing))
    if n_holed := int(np.count_nonzero(inspection.missing_shares)):
        caption = (
            f"{inspection.missing_shares.mean():.1%} of the cells are missing, in {counted(n_holed, 'column')}. "
            f"These are the shares in each cluster{', together with the cells past a limit' * encoding.censors}"
            f"{uneven}. A mean rests on the model where much is missing."
        )
    else:
        caption = f"No cell is missing. These are the shares past a limit in each cluster{uneven}."
    yield Heading(title, caption)
    if has_curves:
        yield Text([" ".join(findings.holes())])
        for order in curve_charts.most_telling(naming.orders, findings.profile):
            yield Picture.of(title, partial(curve_charts.draw_missing_curves, profile=findings.charted, order=order), 3)
    if len(shown):
        yield Table.of(shown, lambda share: "<1%" if 1e-9 < share < 0.005 else f"{abs(share):.0%}", shown)
    if n_holed:
        yield Fold("Which go missing together", [_patterns(inspection, naming)])


def _patterns(inspection: Inspection, naming: Naming) -> Block:
    patterns, shares = inspection.patterns(12)
    if shares[0] < _RAREST_PATTERN:
        return Text([f"No pattern of missing columns is shared by {_RAREST_PATTERN:.1%} of the rows."])
    names = list(map(naming.name, inspection.names))
    return Picture.of(
        "Patterns", lambda axes: charts.draw_patterns(axes, names, inspection.missing_shares, patterns, shares)
    )


def _map(findings: Findings, sample: EvenSample, posteriors: Floats, inspection: Inspection) -> Iterator[Block]:
    clusters = findings.clusters
    rows, names = features(clusters, sample.cells, sample.marks)
    is_seen = findings.is_seen
    in_table = dict(zip(map(str, clusters.fit.encoding.labels), inspection.names, strict=True))
    names = [in_table.get(name, name) if name.isdigit() else name for name in names]  # the model may have had no names
    labels, incomplete = clusters.labels[posteriors.argmax(axis=1)], sample.incomplete
    hollow = incomplete if incomplete.mean() < 0.5 else np.zeros_like(incomplete)
    places, names = coordinates(clusters, rows, is_seen), np.array(names)[is_seen].tolist()
    drawn = places, labels, hollow, rows[:, is_seen], names, findings.naming
    which = "The rows" if len(rows) == inspection.overview.n_rows else f"A sample of {len(rows):,} rows"
    along = "best separate the clusters" if len(clusters.groups) > 1 else "have the most variance"
    caption = f"{which}, on the two directions that {along}. An axis names a column only if it follows that closely."
    if hollow.any():
        caption += f" Hollow rows have holes{' or cells past a limit' * clusters.fit.encoding.censors}."
    yield Heading("A map of the rows", caption if places.shape[1] > 1 else f"{which}, by cluster.")
    yield Picture.of("Map", lambda axes: cluster_charts.draw_map(axes, *drawn), 4.6)


def _unusual(findings: Findings) -> Iterator[Block]:
    if (found := findings.unusual) is None or not found.n_tested:
        return
    caption = (
        f"{found.n_below:,} of the {found.n_tested:,} rows lie further out than the model allows at the {LEVEL:.1%} "
        f"level, where chance would give about {LEVEL * found.n_tested:,.{int(found.n_tested < 10 / LEVEL)}f}."
    )
    if not found.rows:
        yield Heading("Unusual rows", caption)
        return
    caption += " These are the furthest, counted from 0, each with the cell that fits the rest of its row worst."
    shown = pd.DataFrame(found.rows)
    columns = {
        "row": shown["position"].map("{:,}".format),
        "p-value": ["<1e-15" if p < 1e-15 else f"{p:.1g}" for p in shown["pvalue"]],
        "column": shown["column"].map(findings.naming.name),
        "value": shown["value"].map(partial(figure, digits=6)),
        "standard deviations off": shown["residual"].map("{:+,.1f}".format),
    }
    yield Heading("Unusual rows", caption)
    yield Table.of(pd.DataFrame(columns).set_index("row"))


def _parameters(findings: Findings, summary: Summary) -> Iterator[Block]:
    names, parameters = summary.names, findings.clusters.fit.parameters
    weak = findings.profile.loc[hardly_observed(findings.profile), ["column", "cluster"]].query("cluster >= 0")
    unseen = [(findings.naming.name(name), g) for name, k in weak.values for g in findings.clusters.groups[k]]
    dashes = " A dash stands where a component has hardly any exact values. Its correlations there mean little."
    yield Heading("The model", findings.key() + dashes * bool(unseen))
    yield Text(summary.facts(), "note")
    yield Fold("The components' weights and means", summary.as_blocks(unseen))
    if len(names) > _MOST_CORRELATED:
        yield Text(["The correlations are too many to show; the model file has them."], "note")
    elif len(names) > 1:
        yield _correlations(parameters, names)


def _correlations(parameters: Parameters, names: list[str]) -> Fold:
    spreads, covariances = np.sqrt(parameters.column_variances), parameters.of_columns(slice(None)).covariances
    tables = [
        Table.of(
            pd.DataFrame(each / np.outer(own, own), pd.Index(names, name=f"component {g}"), names), "{:z.2f}".format
        )
        for g, (each, own) in enumerate(zip(covariances, spreads, strict=True))
    ]
    return Fold("The components' correlations", tables)


def _by_cluster(findings: Findings, values: pd.Series) -> pd.DataFrame:
    """`values` go with the profile's rows."""
    labels = findings.clusters.labels
    columns = findings.profile["column"].to_numpy()[:: len(labels)]
    return pd.DataFrame(values.to_numpy().reshape(-1, len(labels)), columns, list(map(heading, labels)))
