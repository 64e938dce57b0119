"""The command `report`."""

import os
import warnings
from typing import TYPE_CHECKING, Any

import click

from distmmcem.cli import cluster, data, options
from distmmcem.cli.findings import SavedModel, named_columns
from distmmcem.cli.wording import in_flags

if TYPE_CHECKING:
    import pandas as pd

    from distmmcem.analysis.clusters.grouping import Clusters
    from distmmcem.analysis.overview import Overview
    from distmmcem.engine.rows import Rows
    from distmmcem.io.table.table import Table
    from distmmcem.report.findings import Findings
    from distmmcem.report.inspection import Inspection

_FOR_SELECTION = (
    "n_components",
    "weight_kind",
    "columns",
    "exclude",
    "save",
    "effort",
    "memory",
    "n_factors",
    "robust",
    *options.COLUMN_KINDS,
)
_REFITS, _MOST_REFITTED_COLUMNS = 10, 40  # on wider tables one refit can take minutes


@click.command()
@click.argument("paths", metavar="[MODEL] DATA", nargs=-1, required=True)
@click.option("-o", "--output", metavar="FILE", required=True, help="The HTML page to write.")
@click.option(
    "--refits",
    type=click.IntRange(0),
    metavar="N",
    help="Searches on resampled rows, for the clusters' stability. "
    f"[default: {_REFITS}, but 0 with MODEL or over {_MOST_REFITTED_COLUMNS} columns]",
)
@options.sizes("Without MODEL: the numbers of components to try. [default: 1-9]")
@click.option("--save", metavar="FILE", help="Without MODEL: write the chosen model here, for `predict`.")
@options.listing("--covariates", metavar="A,B", help="Columns to regress the cluster on. They are not fitted.")
@options.listing("--outcomes", metavar="A,B", help="Columns to compare the clusters in. They are not fitted.")
@options.listing("--coded", metavar="A,B", help="Those covariates and outcomes whose numbers stand for categories.")
@click.option(
    "--standard-errors", is_flag=True, help="Give the clusters' means and deviations theirs, from 100 refits."
)
@options.factors
@options.robust
@options.effort
@options.flag("memory")
@options.seed
@options.weights
@options.weight_kind
@options.overwrite
@data.columns
@options.column_kinds
@data.reading
@options.progress
@cluster.options
def report(
    paths: tuple[str, ...],
    output: str,
    overwrite: bool,
    covariates: str | None,
    outcomes: str | None,
    coded: str | None,
    **given: Any,
) -> None:
    """Write one self-contained page on the clusters in DATA.

    Without MODEL, one is chosen by BIC, and its components are joined where they overlap. A table with many
    bad cells, or with few rows for its columns, gets a robust model on factors.

    \b
    Examples:
      distmmcem report data.csv -o report.html --seed 0
      distmmcem report model.json data.csv -o report.html --covariates age,sex --outcomes income
    """
    from distmmcem.analysis.clusters.maps import map_of
    from distmmcem.analysis.clusters.samples import EvenSample
    from distmmcem.common.progress import current_progress
    from distmmcem.errors import needs_extra
    from distmmcem.io.places.addresses import without_secrets
    from distmmcem.io.places.claims import claim_output
    from distmmcem.io.places.targets import write_text
    from distmmcem.report.inspection import Inspection
    from distmmcem.report.page import MAPPED_ROWS, render_page
    from distmmcem.report.study import Study
    from distmmcem.report.summary import Summary

    with needs_extra("plot", "The report"):
        import matplotlib  # noqa: F401
    model, source = options.model_and_data(paths)
    if model is not None and any(given[name] for name in _FOR_SELECTION):
        raise click.UsageError(
            "-g, --save, --factors, --robust, --effort, --memory, --weight-kind, --columns, --exclude, "
            "--categorical, --scales and --censored are for a new model, not for MODEL."
        )
    machines = cluster.ClusterChoice.take(given)
    claim_output(output, overwrite, source, model, folder=False)
    if given["save"] is not None:
        claim_output(given["save"], overwrite, source, output, folder=False)
    saved = None if model is None else SavedModel.read(model)
    with options.showing_progress(given):
        where = data.Data.take(source, given)
        spared = options.split_list(",".join(filter(None, [covariates, outcomes]))) or []
        table = where.numeric(spared, to_fit=True) if saved is None else where.for_model(saved.clusters.fit)
        rows = where.weighted(table, given["weights"], keep=saved is not None)
        named = [names and named_columns(table, names, coded) for names in (covariates, outcomes)]
        with machines.connected():
            rows = rows if saved else rows._replace(table=where.fittable(rows.table))
            inspection = Inspection.of(rows.table)
            findings = _findings(saved or _chosen(rows, inspection.overview, given), rows, inspection, given, not saved)
            clusters, fit = findings.clusters, findings.clusters.fit
            study = Study.of(
                clusters, rows, *_left_out(rows.table, given["weights"]), named[0] or None, named[1] or None
            )
            plain = rows._replace(weights=None)
            sample = findings.sample if rows.weights is None else EvenSample.of(fit, plain, MAPPED_ROWS)
            grid = map_of(clusters, rows.table, "label") if rows.table.layout.gridded else None
        current_progress().stage("Drawing")
        name = os.path.basename(without_secrets(source).rstrip("/"))
        write_text(output, render_page(name, findings, in_flags(Summary.of(fit)), inspection, sample, study, grid))
    click.echo(f"{findings.headline()} Wrote {without_secrets(output)}.", err=True)


def _findings(
    saved: SavedModel, rows: "Rows", inspection: "Inspection", given: options.Given, is_new: bool
) -> "Findings":
    from distmmcem.analysis.clusters.classification import classification_table
    from distmmcem.analysis.clusters.merged_file import Merge
    from distmmcem.analysis.clusters.profile import profile, with_standard_errors
    from distmmcem.analysis.clusters.samples import EvenSample
    from distmmcem.analysis.clusters.unusual import unusual_rows
    from distmmcem.report.findings import Findings
    from distmmcem.report.page import MAPPED_ROWS
    from distmmcem.report.stretches import Naming

    clusters, fit, table = saved.clusters, saved.clusters.fit, rows.table
    count = (
        _REFITS * (is_new and fit.n_columns <= _MOST_REFITTED_COLUMNS) if given["refits"] is None else given["refits"]
    )
    seed = fit.seed if given["random_state"] is None else given["random_state"]
    found, classified = profile(clusters, rows), classification_table(clusters, rows)
    is_plain = rows.weights is None and not table.layout.gridded
    return Findings(
        clusters,
        with_standard_errors(found, clusters, rows) if given["standard_errors"] else found,
        classified,
        saved.merge or Merge.of(fit, rows),
        EvenSample.of(fit, rows, MAPPED_ROWS),
        _stability(clusters, rows, count, seed) if count and len(clusters.groups) > 1 else None,
        Naming.of(table, fit.encoding, lambda: inspection.overview.sample.cells),
        unusual_rows(clusters, rows),
        (table.shape[0] - int(classified["n_rows"].sum())) * is_plain,
    )


def _left_out(table: "Table", weights: str | None) -> tuple[list[str], "Table | None"]:
    """The source's other columns, and a table that has those of them which are categories."""
    from distmmcem.interface.external import other_columns

    used = {*map(str, table.labels), *getattr(table.layout, "index", ()), weights}
    names = [name for name in getattr(table.layout, "names", ()) if name not in used]
    try:
        with warnings.catch_warnings(action="ignore"):  # they would be of columns that nobody asked for
            return names, other_columns(table, names, "auto")
    except ValueError:  # there are none, or they cannot be read as categories
        return names, None


def _stability(clusters: "Clusters", rows: "Rows", count: int, seed: int) -> "pd.Series[float] | None":
    """The page is worth having without it."""
    from distmmcem.analysis.clusters.stability import stability
    from distmmcem.errors import DataWarning, warn

    try:
        return stability(clusters, rows, count, seed)
    except ValueError as error:
        warn(f"The page says nothing of stability. {error}", DataWarning)
        return None


def _chosen(rows: "Rows", overview: "Overview", given: options.Given) -> SavedModel:
    """Components that all overlap are kept apart, as segments."""
    from distmmcem.analysis.clusters.grouping import Clusters
    from distmmcem.analysis.clusters.merged_file import MERGED, Merge
    from distmmcem.cli.suited import suited
    from distmmcem.interface.attributes import fit_of
    from distmmcem.selection import select_model

    names = ["n_components", "n_factors", "robust", "weight_kind", "effort", "memory", "random_state"]
    names += options.COLUMN_KINDS
    chosen = options.given({name: given[name] for name in names})
    if not {"n_factors", "robust", "scales", "censored"} & set(chosen) and (found := suited(overview, rows.encoding)):
        chosen |= {"n_factors": ["auto"], "robust": found.kind}
        click.echo(f"{found.reason}, on a few factors. --factors auto keeps the Gaussian models.", err=True)
    best = select_model(rows.table, sample_weight=rows.weights, **chosen).best
    merge = Merge.of(fit_of(best), rows)
    saved = SavedModel(merge.clusters if merge.n_clusters > 1 else Clusters.of(merge.fit), merge)
    if given["save"] is not None and saved.clusters.is_merged:
        MERGED.write(given["save"], merge.as_json())
    elif given["save"] is not None:
        best.save(given["save"])
    return saved
