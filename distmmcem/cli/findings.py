"""The commands that read clusters: `profile`, `merge`, `outcomes`, `stability` and `test`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from distmmcem.cli import cluster, data, options
from distmmcem.errors import printable

if TYPE_CHECKING:
    import pandas as pd

    from distmmcem.analysis.clusters.grouping import Clusters
    from distmmcem.analysis.clusters.merged_file import Merge
    from distmmcem.engine.rows import Rows

_reading = options.together(options.as_json, data.reading, options.progress, cluster.options)
_with_model = options.together(
    click.argument("model"), click.argument("source", metavar="DATA"), options.weights, _reading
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
@_with_model
def profile(as_json: bool, **given: Any) -> None:
    """Print each cluster's size, and each column's mean and spread in it, the most telling column first.

    \b
    Example:
      distmmcem profile model.json data.csv
    """
    from distmmcem.analysis.clusters.profile import profile

    with _opened(given) as (clusters, rows, _):
        found = profile(clusters, rows)
    print_table(found, as_json)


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
    with _opened(given) as (clusters, rows, _):
        if n_clusters and n_clusters > (most := len(clusters.fit.parameters.means)):
            raise click.UsageError(f"--clusters is {n_clusters}, but the model has only {most} component(s).")
        merged = MergedMixture(Merge.of(clusters.fit, rows, n_clusters))
    if output is not None:
        merged.save(output)
    facts = {"n_clusters": merged.n_clusters, "groups": merged.groups, "curve": _records(merged.curve)}
    click.echo(json.dumps(facts) if as_json else repr(merged))


@click.command()
@options.listing("--of", "names", metavar="A,B", required=True, help="Columns of DATA that were not fitted.")
@_with_model
def outcomes(names: str, as_json: bool, **given: Any) -> None:
    """Print the means of other columns by cluster, corrected for misclassification, with a test.

    \b
    Example:
      distmmcem outcomes model.json data.csv --of age,income
    """
    from distmmcem.analysis.clusters.outcomes import outcomes, reading_outcomes

    with _opened(given) as (clusters, rows, where):
        with reading_outcomes():
            others = where.others(options.split_list(names) or [])
        found = outcomes(clusters, rows, others)
    print_table(found, as_json)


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

    with _opened(given) as (clusters, rows, _):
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
def _opened(given: options.Given) -> Iterator[tuple["Clusters", "Rows", data.Data]]:
    machines, clusters = cluster.ClusterChoice.take(given), SavedModel.read(given["model"]).clusters
    with options.showing_progress(given):
        where = data.Data.take(given["source"], given)
        rows = where.weighted(where.for_model(clusters.fit), given["weights"], keep=True)
        with machines.connected():
            yield clusters, rows, where


def _records(frame: "pd.DataFrame") -> object:
    return frame.astype(object).where(frame.notna(), None).to_dict("records")


def print_table(frame: "pd.DataFrame", as_json: bool) -> None:
    import json

    shown = frame.map(lambda value: printable(value) if isinstance(value, str) else value)
    click.echo(json.dumps(_records(frame)) if as_json else shown.to_string(index=False, float_format="{:.4g}".format))
