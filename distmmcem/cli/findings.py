"""The commands that read clusters, and print a table."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from distmmcem.cli import cluster, data, options
from distmmcem.common.names import name_or_position
from distmmcem.errors import counted, figure, printable

if TYPE_CHECKING:
    import pandas as pd

    from distmmcem.analysis.clusters.grouping import Clusters
    from distmmcem.analysis.clusters.merged_file import Merge
    from distmmcem.engine.rows import Rows
    from distmmcem.io.table.table import Table

_reading = options.together(options.as_json, data.reading, options.progress, cluster.options)
_with_model = options.together(
    click.argument("model"), click.argument("source", metavar="DATA"), options.weights, _reading
)
_as_categories = options.listing(
    "--categorical", "coded", metavar="A,B", help="Those of the columns whose numbers are codes for categories."
)


class SavedModel(NamedTuple):
    clusters: "Clusters"
    merge: "Merge | None" = None

    @classmethod
    def read(cls, path: str) -> "SavedModel":
        """A mixture, a merged one, or a classifier whose classes are its components."""
        from distmmcem.analysis.clusters.grouping import Clusters
        from distmmcem.analysis.clusters.merged_file import MERGED, Merge
        from distmmcem.fitting.model_file import CLASSIFIER, MODEL, checked_fit

        if MERGED.matches(path):
            with MERGED.read(path) as document:
                merge = Merge.from_json(document)
            return cls(merge.clusters, merge)
        if not CLASSIFIER.matches(path):
            with MODEL.read(path) as document:
                return cls(Clusters.of(checked_fit(document)))
        with CLASSIFIER.read(path) as document:
            fits, classes = list(map(checked_fit, document["mixtures"])), tuple(map(str, document["classes"]))
        if len(fits) > 1:
            raise ValueError(f"{path} has a mixture for each class, and this needs one. Fit a class with `select`.")
        return cls(Clusters.of(replace(fits[0], classes=classes)))


@click.command()
@click.option("--standard-errors", is_flag=True, help="Add those of the shares, means and spreads, from 100 refits.")
@_with_model
def profile(standard_errors: bool, as_json: bool, **given: Any) -> None:
    """Print each cluster's size, and each column's mean and spread in it, the most telling column first.

    \b
    Example:
      distmmcem profile model.json data.csv
    """
    from distmmcem.analysis.clusters.profile import profile, with_standard_errors

    with _opened(given) as (clusters, rows):
        found = profile(clusters, rows)
        found = with_standard_errors(found, clusters, rows) if standard_errors else found
    print_table(found, as_json)


@click.command()
@_with_model
def classification(as_json: bool, **given: Any) -> None:
    """Print the classification table: the mean posteriors of the rows that are assigned to each cluster.

    \b
    Example:
      distmmcem classification model.json data.csv
    """
    from distmmcem.analysis.clusters.classification import classification_table

    with _opened(given) as (clusters, rows):
        found = classification_table(clusters, rows)
    print_table(found.rename_axis(columns=None).reset_index(), as_json)


@click.command()
@click.argument("model")
@click.argument("source", metavar="[DATA]", default="")
@click.option("--covariance", metavar="MODEL", help="The covariance model to list. [default: the best one's]")
@click.option("--replicates", type=click.IntRange(1), default=199, show_default=True, help="Simulated tables.")
@_reading
def indices(model: str, source: str, covariance: str | None, replicates: int, as_json: bool, **given: Any) -> None:
    """Print the fit indices by number of components, from the selection that chose MODEL.

    With DATA, each also gets the p-value of the bootstrap likelihood-ratio test against one component fewer.

    \b
    Example:
      distmmcem indices model.json data.csv
    """
    from distmmcem.selection import indices_of

    machines, fit = cluster.ClusterChoice.take(given), SavedModel.read(model).clusters.fit
    with options.showing_progress(given), machines.connected():
        table = data.Data.take(source, given).for_model(fit) if source else None
        found = indices_of(fit, covariance, table, replicates)
    print_table(found.reset_index(), as_json)


@click.command()
@click.option("--clusters", "n_clusters", type=click.IntRange(1), help="How many. [default: until none overlap]")
@click.option("-o", "--output", metavar="FILE", help="Write the merged model here, to serve as MODEL.")
@options.overwrite
@_with_model
def merge(n_clusters: int | None, output: str | None, overwrite: bool, as_json: bool, **given: Any) -> None:
    """Join MODEL's components into clusters by entropy, and print the steps.

    \b
    Example:
      distmmcem merge model.json data.csv -o merged.json
    """
    import json

    from distmmcem.analysis.clusters.merged_file import Merge
    from distmmcem.io.places.claims import claim_output
    from distmmcem.merged import MergedMixture

    if output is not None:
        claim_output(output, overwrite, given["source"], given["model"], folder=False)
    with _opened(given) as (clusters, rows):
        if n_clusters and n_clusters > (most := len(clusters.fit.parameters.means)):
            raise click.UsageError(f"--clusters is {n_clusters}, but the model has only {counted(most, 'component')}.")
        merged = MergedMixture(Merge.of(clusters.fit, rows, n_clusters))
    if output is not None:
        merged.save(output)
    facts = {"n_clusters": merged.n_clusters, "groups": merged.groups, "curve": _records(merged.curve)}
    click.echo(json.dumps(facts) if as_json else repr(merged))


@click.command()
@options.listing("--of", "names", metavar="A,B", required=True, help="Columns of DATA that were not fitted.")
@_as_categories
@click.option(
    "--contrasts", is_flag=True, help="Print the differences between pairs of clusters, with Holm's p-values."
)
@_with_model
def outcomes(names: str, coded: str | None, contrasts: bool, as_json: bool, **given: Any) -> None:
    """Print the means or the shares of other columns by cluster, corrected for misclassification, with a test.

    \b
    Example:
      distmmcem outcomes model.json data.csv --of income,region
    """
    from distmmcem.analysis.clusters.outcomes import outcomes

    with _opened(given) as (clusters, rows):
        found = outcomes(clusters, rows, named_columns(rows.table, names, coded))
    print_table(found.contrasts if contrasts else found.means, as_json)


@click.command()
@options.listing("--on", "names", metavar="A,B", required=True, help="The covariates: columns of DATA.")
@_as_categories
@click.option("--reference", type=click.IntRange(0), default=0, show_default=True, help="The cluster to compare with.")
@_with_model
def membership(names: str, coded: str | None, reference: int, as_json: bool, **given: Any) -> None:
    """Regress the cluster on covariates, corrected for misclassification, and print the odds ratios.

    \b
    Example:
      distmmcem membership model.json data.csv --on age,sex
    """
    from distmmcem.analysis.clusters.membership import membership
    from distmmcem.common.validation import whole_number

    with _opened(given) as (clusters, rows):
        whole_number("--reference", reference, 0, len(clusters.groups) - 1)
        found = membership(clusters, rows, named_columns(rows.table, names, coded), reference)
    print_table(found, as_json)


def named_columns(fitted: "Table", names: str, coded: str | None) -> "Table":
    from distmmcem.interface.external import other_columns

    wanted, categories = (list(map(name_or_position, options.split_list(each) or ())) for each in (names, coded))
    return other_columns(fitted, wanted, [name for name in categories if name in wanted])


@click.command()
@click.option("--replicates", type=click.IntRange(1), default=20, show_default=True, help="The number of refits.")
@click.option("--labels", metavar="COLUMN", help="Known components, if the fit had them.")
@click.option("--seed", type=click.IntRange(0), help="For the resampling. [default: the fit's]")
@_with_model
def stability(replicates: int, labels: str | None, seed: int | None, as_json: bool, **given: Any) -> None:
    """Print how well each cluster comes back from resampled rows: above 0.85 is firm, and below 0.6 is not.

    \b
    Example:
      distmmcem stability model.json data.csv
    """
    from distmmcem.analysis.clusters.stability import stability
    from distmmcem.cli.labels import known_components

    with _opened(given) as (clusters, rows):
        if labels is not None:
            rows = rows._replace(labels=known_components(rows.table, labels, clusters.fit.classes))
        found = stability(clusters, rows, replicates, clusters.fit.seed if seed is None else seed)
    print_table(found.reset_index(), as_json)


@click.command("test")
@click.argument("source", metavar="DATA")
@options.sizes("Each is tested against one more. [default: 1-5]")
@options.covariance
@options.effort
@click.option("--replicates", "n_replicates", type=click.IntRange(1), help="Simulated tables. [default: 199]")
@options.seed
@data.columns
@_reading
def likelihood_ratio(source: str, as_json: bool, **given: Any) -> None:
    """Test the number of components in DATA by the bootstrap likelihood-ratio test.

    \b
    Example:
      distmmcem test data.csv -g 1-4 --covariance EEE --seed 0
    """
    from distmmcem.selection import likelihood_ratio_test

    machines = cluster.ClusterChoice.take(given)
    with options.showing_progress(given):
        where = data.Data.take(source, given)
        table = where.numeric(to_fit=True)
        with machines.connected():
            found = likelihood_ratio_test(where.fittable(table), **options.given(given))
    print_table(found, as_json)


@contextmanager
def _opened(given: options.Given) -> Iterator[tuple["Clusters", "Rows"]]:
    machines, clusters = cluster.ClusterChoice.take(given), SavedModel.read(given["model"]).clusters
    with options.showing_progress(given):
        where = data.Data.take(given["source"], given)
        rows = where.weighted(where.for_model(clusters.fit), given["weights"], keep=True)
        with machines.connected():
            yield clusters, rows


def _records(frame: "pd.DataFrame") -> object:
    return frame.astype(object).where(frame.notna() & ~frame.isin([float("inf")]), None).to_dict("records")


def print_table(frame: "pd.DataFrame", as_json: bool) -> None:
    import json

    shown = frame.map(lambda value: printable(value) if isinstance(value, str) else value)
    if "p_value" in shown:
        shown["p_value"] = frame["p_value"].map("{:.2g}".format, na_action="ignore")
    for name in {"log_likelihood", "aic", "bic", "sabic", "icl"} & set(shown):  # their differences matter
        shown[name] = frame[name].map("{:,.2f}".format, na_action="ignore")
    shown = (
        shown.astype(object)
        .where(frame.notna(), "")
        .map(lambda each: figure(each) if isinstance(each, float) else each)
    )
    click.echo(json.dumps(_records(frame)) if as_json else shown.to_string(index=False))
