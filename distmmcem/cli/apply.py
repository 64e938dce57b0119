"""The commands `predict` and `convert`, and what they share with `impute`."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from distmmcem.cli import cluster, data, options
from distmmcem.cli.findings import SavedModel

if TYPE_CHECKING:
    from distmmcem.analysis.prediction import Prediction
    from distmmcem.io.write.results import Output

output = click.option("-o", "--output", required=True, help="A name that ends in .zarr, .nc, .parquet or .csv.")
common = options.together(options.overwrite, data.reading, options.progress, cluster.options)


def keep(text: str) -> Callable[[options.Command], options.Command]:
    return options.listing("--keep", metavar="A,B", help=f"Columns of DATA to carry along, such as an id. {text}")


@click.command()
@click.argument("model")
@click.argument("source", metavar="DATA")
@output
@click.option("--outliers", is_flag=True, help="Add each row's outlier p-value.")
@click.option("--residuals", is_flag=True, help="Add each cell's distance from the rest of its row.")
@keep("An index and coordinates always are.")
@common
def predict(model: str, source: str, outliers: bool, residuals: bool, **rest: Any) -> None:
    """Write each row's label, posteriors, uncertainty and log density.

    \b
    Examples:
      distmmcem predict model.json data.csv -o labels.csv --keep id
      distmmcem predict model.json data.zarr -o labels.zarr --workers 4
      distmmcem predict model.json ocean.nc -o labels.nc
    """
    from distmmcem.analysis import exports

    export = partial(exports.predictions, pvalues=outliers, residuals=residuals)
    _export(source, model, rest, lambda where, kept: export(prediction(model, where), kept))


@click.command()
@click.argument("source", metavar="DATA")
@click.argument("target", metavar="[OUTPUT]", required=False)
@click.option("-o", "--output", help="The same as OUTPUT.")
@data.columns
@options.categorical
@keep("An index and coordinates always are.")
@common
def convert(source: str, target: str | None, **rest: Any) -> None:
    """Copy the numeric columns of DATA, and any categorical ones, to a Zarr store with good chunks.

    \b
    Examples:
      distmmcem convert big.csv.gz big.zarr --missing-values -999 --keep id
      distmmcem convert ocean.nc -o ocean.zarr --feature-dim depth
    """
    from distmmcem.analysis import exports

    if (target is None) == (rest["output"] is None):
        raise click.UsageError("Name the output once, such as data.zarr.")
    rest["output"] = target or rest["output"]
    export = partial(exports.conversion, own_variables=is_netcdf(rest["output"]))
    _export(source, None, rest, lambda where, kept: export(where.numeric(kept or ()), kept))


def is_netcdf(path: str) -> bool:
    return path.lower().endswith(".nc")


def prediction(model: str, where: data.Data) -> "Prediction":
    import numpy as np

    from distmmcem.analysis.prediction import Prediction
    from distmmcem.fitting.model_file import CLASSIFIER

    if CLASSIFIER.matches(model):  # only then is scikit-learn imported, which takes a second
        from distmmcem.classifier import classification
        from distmmcem.interface.attributes import fit_of
        from distmmcem.loading import load

        classifier = load(model)
        return classification(classifier, where.for_model(fit_of(classifier.mixtures_[0])))
    clusters = SavedModel.read(model).clusters
    fit, table = clusters.fit, where.for_model(clusters.fit)
    if clusters.is_merged:
        return clusters.prediction(table)
    found = Prediction.of(fit, table)
    if not fit.classes:
        return found
    others = [f"component {g}" if g >= 0 else "noise" for g in found.group_labels[len(fit.classes) :]]
    return replace(found, group_labels=np.array([*fit.classes, *others]))


def claimed_output(given: options.Given, *inputs: str | None) -> str:
    from distmmcem.io.places.claims import claim_output
    from distmmcem.io.write.writers import find_writer

    find_writer(path := given["output"])
    claim_output(path, given["overwrite"], *inputs, folder=path.rstrip("/").lower().endswith(".zarr"))
    return str(path)


def _export(
    source: str, model: str | None, given: options.Given, make: Callable[[data.Data, list[str] | None], "Output"]
) -> None:
    from distmmcem.io.write.writers import write_output

    path, machines = claimed_output(given, source, model), cluster.ClusterChoice.take(given)
    with options.showing_progress(given):
        made = make(data.Data.take(source, given), options.split_list(given["keep"]))
        with machines.connected():
            write_output(path, made)
    click.echo(f"Wrote {made.table.shape[0]:,} rows to {path}.", err=True)
