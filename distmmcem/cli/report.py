"""The command `report`."""

import os
from typing import TYPE_CHECKING, Any

import click

from distmmcem.cli import cluster, data, options
from distmmcem.cli.findings import SavedModel
from distmmcem.cli.wording import in_flags

if TYPE_CHECKING:
    import pandas as pd

    from distmmcem.analysis.clusters.grouping import Clusters
    from distmmcem.analysis.overview import Overview
    from distmmcem.engine.rows import Rows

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
def report(paths: tuple[str, ...], output: str, overwrite: bool, refits: int | None, **given: Any) -> None:
    """Write one self-contained page on the clusters in DATA.

    Without MODEL, one is chosen by BIC, and its components are joined where they overlap. A table with many
    bad cells, or with few rows for its columns, gets a robust model on factors.

    \b
    Examples:
      distmmcem report data.csv -o report.html --seed 0
      distmmcem report model.json data.csv -o report.html
    """
    from distmmcem.analysis.clusters.merged_file import Merge
    from distmmcem.analysis.clusters.profile import profile
    from distmmcem.analysis.clusters.samples import EvenSample
    from distmmcem.analysis.clusters.unusual import unusual_rows
    from distmmcem.common.progress import current_progress
    from distmmcem.errors import needs_extra
    from distmmcem.io.places.addresses import without_secrets
    from distmmcem.io.places.claims import claim_output
    from distmmcem.io.places.targets import write_text
    from distmmcem.report.findings import Findings
    from distmmcem.report.inspection import Inspection
    from distmmcem.report.page import MAPPED_ROWS, render_page
    from distmmcem.report.stretches import Naming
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
        table = where.numeric(to_fit=True) if saved is None else where.for_model(saved.clusters.fit)
        rows = where.weighted(table, given["weights"], keep=saved is not None)
        with machines.connected():
            rows = rows if saved else rows._replace(table=where.fittable(rows.table))
            inspection = Inspection.of(rows.table)
            saved = saved or _chosen(rows, inspection.overview, given)
            clusters, fit = saved.clusters, saved.clusters.fit
            count = _REFITS * (model is None and fit.n_columns <= _MOST_REFITTED_COLUMNS) if refits is None else refits
            seed = fit.seed if given["random_state"] is None else given["random_state"]
            firm = _stability(clusters, rows, count, seed) if count and len(clusters.groups) > 1 else None
            sample = EvenSample.of(fit, rows._replace(weights=None), MAPPED_ROWS)
            naming = Naming.of(rows.table, fit.encoding, lambda: inspection.overview.sample.cells)
            merge = saved.merge or Merge.of(fit, rows)
            findings = Findings(clusters, profile(clusters, rows), merge, firm, naming, unusual_rows(clusters, rows))
        current_progress().stage("Drawing")
        name = os.path.basename(without_secrets(source).rstrip("/"))
        write_text(output, render_page(name, findings, in_flags(Summary.of(fit)), inspection, sample))
    click.echo(f"{findings.headline()} Wrote {without_secrets(output)}.", err=True)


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
